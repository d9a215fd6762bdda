"""One field's equation out of several, with the other fields as its coefficients."""

import functools
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxfem.problem.boundary import named_by
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.problem import Problem
from jaxfem.problem.regions import for_each_region
from jaxfem.problem.users_forms import taken_by
from jaxfem.results.integrals import fields_at
from jaxfem.spaces.fields import by_field, finest
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficients, Sampled
from jaxfem.terms.conditions import Flux, Neumann, listed_conditions
from jaxfem.terms.pointwise import as_seen, map_points
from jaxfem.terms.sampling import Sampler


def each_field_alone(
    V: Mapping[str, Space],
    u: Any,
    problem: Problem,
    form: Any,
    facets: Any,
    coefficients: Coefficients | None,
    f: Any,
    bcs: Any,
) -> dict[str, dict[str, Any]]:
    """For each field that has an F, the arguments from `form` to `bcs` of its own equation."""
    assert isinstance(problem.terms[0], WeakForm)
    loads, conditions = by_field(V, f, "f"), by_field(V, bcs, "bcs")

    def solution(order: int, name: str, points: QuadraturePoints) -> Array:
        return fields_at(V, u, points)[order][name]

    def coefficient(name: str, points: QuadraturePoints) -> Array:
        return Sampler(finest(V), points, averaged=True, any_numbers=True)(
            (coefficients or {})[name], f"coefficient {name!r}", None, elsewhere=1.0
        )

    def inflow(condition: Flux, points: QuadraturePoints) -> Array:
        (values, _, x, _), normal = fields_at(V, u, points), as_seen(cell_geometry(finest(V), points).normal)
        named = {name: coefficient(name, points) for name in named_by(condition, coefficients or {})}
        return map_points(
            lambda point, named: condition.function(*point, **named), "the Flux", (values, x, normal), named
        )

    def own_form(function: Any, name: str, value: Array, slope: Array, /, *point: Array, **named: Array) -> Any:
        values, slopes = ({key: named.pop(f"{order} of {key}") for key in V} for order in range(2))
        parts = function(values | {name: value}, slopes | {name: slope}, *point, **taken_by(function, named))
        entries = (part.get(name) if isinstance(part, Mapping) else None for part in parts)
        return tuple(0.0 if entry is None else entry for entry in entries)

    def own_conditions(name: str) -> Any:
        own: dict[str, list[Any]] = OrderedDict()
        for part, given in listed_conditions(V[name], conditions.get(name)):
            known = Neumann(Sampled(functools.partial(inflow, given))) if isinstance(given, Flux) else given  # type: ignore[arg-type]
            own.setdefault(part, []).append(known)
        return None if bcs is None else own

    known = {
        f"{order} of {name}": Sampled(functools.partial(solution, order, name)) for name in V for order in range(2)
    }
    taken = [name for function in (form, *(facets or {}).values()) for name in taken_by(function, coefficients or {})]
    known |= {name: Sampled(functools.partial(coefficient, name)) for name in taken}
    return {
        name: {
            "form": for_each_region(form, lambda own, name=name: functools.partial(own_form, own, name)),
            "facets": {part: functools.partial(own_form, own, name) for part, own in (facets or {}).items()},
            "coefficients": known,
            "f": loads.get(name),
            "bcs": own_conditions(name),
        }
        for k, name in enumerate(sorted(V))
        if k in problem.terms[0].given()[1]
    }
