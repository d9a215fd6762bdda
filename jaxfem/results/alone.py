"""One field's equation out of several, with the other fields as its coefficients."""

import functools
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxfem.problem.forms import WeakForm
from jaxfem.problem.problem import Problem
from jaxfem.results.integrals import fields_at
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space
from jaxfem.spaces.stack import by_field, finest
from jaxfem.terms.coefficients import Coefficients, Sampled
from jaxfem.terms.conditions import Flux, Neumann, listed_conditions
from jaxfem.terms.pointwise import as_seen, map_points
from jaxfem.terms.sampling import Sampler


def each_field_alone(
    V: Mapping[str, Space], u: Any, problem: Problem, form: Any, coefficients: Coefficients | None, f: Any, bcs: Any
) -> dict[str, dict[str, Any]]:
    """For each field that has an F, the arguments `form`, `coefficients`, `f` and `bcs` of its own equation."""
    assert isinstance(problem.terms[0], WeakForm)
    loads, conditions = by_field(V, f, "f"), by_field(V, bcs, "bcs")

    def solution(order: int, name: str, points: QuadraturePoints) -> Array:
        return fields_at(V, u, points)[order][name]

    def coefficient(name: str, points: QuadraturePoints) -> Array:
        return Sampler(finest(V), points, averaged=True)((coefficients or {})[name], f"coefficient {name!r}", None)

    def inflow(condition: Flux, points: QuadraturePoints) -> Array:
        values, _, x, _ = fields_at(V, u, points)
        return map_points(condition.function, "the Flux", values, x, as_seen(cell_geometry(finest(V), points).normal))

    def own_form(name: str, value: Array, slope: Array, x: Array, /, **named: Array) -> tuple[Any, Array]:
        values, slopes = ({key: named.pop(f"{order} of {key}") for key in V} for order in range(2))
        sources, fluxes = form(values | {name: value}, slopes | {name: slope}, x, **named)
        source = sources.get(name) if isinstance(sources, Mapping) else None
        return 0.0 if source is None else source, fluxes[name]

    def own_conditions(name: str) -> Any:
        own: dict[str, list[Any]] = OrderedDict()
        for part, given in listed_conditions(V[name], conditions.get(name)):
            known = Neumann(Sampled(functools.partial(inflow, given))) if isinstance(given, Flux) else given  # type: ignore[arg-type]
            own.setdefault(part, []).append(known)
        return None if bcs is None else own

    known = {
        f"{order} of {name}": Sampled(functools.partial(solution, order, name)) for name in V for order in range(2)
    }
    known |= {name: Sampled(functools.partial(coefficient, name)) for name in coefficients or {}}
    return {
        name: {
            "form": functools.partial(own_form, name),
            "coefficients": known,
            "f": loads.get(name),
            "bcs": own_conditions(name),
        }
        for name in sorted(problem.terms[0].given(problem.V)[1])
    }
