"""What each natural condition adds to the weak form. Dirichlet values and electrodes are constraints instead."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.checks import is_number, require_pointwise
from jaxfem.base.drivers import xp
from jaxfem.base.tracing import is_traced, nan_unless
from jaxfem.base.warn import warn
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.facets import NORMAL
from jaxfem.problem.forms import by_side
from jaxfem.problem.loads import Source
from jaxfem.problem.term import Domain, Load, Term, faces
from jaxfem.problem.users_forms import weak_form
from jaxfem.reference.discontinuous import Discontinuous
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.fields import Solved
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficients
from jaxfem.terms.conditions import Condition, Contact, Dirichlet, Electrode, Flux, Robin
from jaxfem.terms.pointwise import as_seen
from jaxfem.terms.sampling import Sampler
from jaxfem.terms.sides import warn_of_side


def boundary_terms(
    V: Solved,
    W: Space,
    rule: Quadrature,
    conditions: list[tuple[str, Condition]],
    coefficients: Coefficients | None,
    name: str | None = None,
) -> tuple[list[Term], list[Load]]:
    """W is the space of the field that has these conditions. With a dict of spaces, `name` is that field's."""
    stated = [_stated(V, W, rule, part, condition, coefficients or {}, name) for part, condition in conditions]
    return [term for terms, _ in stated for term in terms], [load for _, loads in stated for load in loads]


def named_by(condition: Condition, coefficients: Coefficients, defaults: bool = False) -> dict[str, Any]:
    """The coefficients that a `Flux` names after u, x and n: those with no default, or else those with one."""
    if not isinstance(condition, Flux) or not coefficients:
        return {}
    try:
        own = list(inspect.signature(condition.function).parameters.values())[3:]
    except (TypeError, ValueError):
        return {}
    names = [each.name for each in own if (each.default is not each.empty) == defaults]
    return {name: value for name, value in coefficients.items() if name in names}


def _stated(
    V: Solved, W: Space, rule: Quadrature, part: str, condition: Condition, coefficients: Coefficients, name: str | None
) -> tuple[list[Term], list[Load]]:
    if isinstance(condition, Dirichlet):
        return [], []
    where = f"on {part!r}" + ("" if name is None else f" for {name!r}")
    _require_fit(W, part, condition, where, alone=name is None)
    if isinstance(condition, Electrode):
        return [], []
    domain = Domain(rule, part, 2) if isinstance(condition, Contact) else faces(W, rule, part)
    sample = Sampler(W, points := domain.points(W), part=part)

    def own(value: Any) -> Any:
        return value if name is None else value[name]

    def term(outflow: Any, what: str, named: dict[str, Array]) -> Any:
        def form(u: Any, du: Any, x: Array, /, **named: Array) -> Any:
            found = outflow(u, x, named.pop(NORMAL), **named)
            return found if name is None else {name: found}, 0.0

        return weak_form(V, domain, form, named | {NORMAL: as_seen(cell_geometry(W, points).normal)}, what)

    if isinstance(condition, Flux):
        taken, what = named_by(condition, coefficients), f"the Flux {where}"
        require_pointwise(condition.function, what, taken, "u, x, n")
        for kept in named_by(condition, coefficients, defaults=True):
            warn(f"{what} keeps its default for {kept!r}. To get the coefficient of that name, drop the default.")
        flux = term(lambda *point, **k: -xp.asarray(condition.function(*point, **k)), what, sample.by_name(taken))
        if len(domain.names) < len(W.boundary(part).all_sides) and flux.function.reads(-len(flux.coefficients)):
            warn_of_side(W, part, what, "Write the direction that you mean in place of n.")
        return [flux], []
    if isinstance(condition, Contact):
        rate = conductance(sample, condition.conductance, f"the conductance {where}")
        if name is None:
            return [Diffusion(None, rate, domain)], []
        both = {"rate": rate if rate.shape[-1] == 1 else xp.concatenate([rate, rate], axis=-1)}
        return [term(lambda u, x, n, rate: rate[0] * (own(u) - own(u)[::-1]), "Contact", both)], []
    g = sample.field(condition.g, f"g {where}")
    if not isinstance(condition, Robin):
        return [], [Source(g, domain)]
    alpha = sample(condition.alpha, f"alpha {where}")
    if name is None and W.element.nodal:
        return [Diffusion(None, alpha, domain)], [Source(g, domain)]
    spring = term(lambda u, x, n, alpha: alpha * _trace(W, own(u), n, 0), "Robin", {"alpha": alpha})
    return [spring], [Source(_trace(W, g, cell_geometry(W, points).normal, -3), domain)]


def _require_fit(W: Space, part: str, condition: Condition, where: str, alone: bool) -> None:
    if W.boundary(part).opposite is not None and isinstance(W.element, Discontinuous):
        raise ValueError(
            f"the condition {where} lies between cells, where a discontinuous field has two values. Write it as a term "
            "in facets=, which gets both."
        )
    if W.jumps_on(part) == {True, False}:
        raise ValueError(f"the condition {where} lies partly on a jump, which has two faces. Split the part with mark.")
    if isinstance(condition, Electrode) and not (
        alone and W.element.nodal and W.degree and True not in W.jumps_on(part)
    ):
        raise TypeError(
            f"the condition {where} is an Electrode, which needs a single field with nodes on the part, and no jump "
            "there. Use Dirichlet or Robin."
        )


def conductance(sample: Sampler, given: Any, what: str) -> Array:
    """The mean (points, facets) of the two sides' values. A negative one that is traced is NaN."""
    values = sample(given, what)
    known = given if is_number(given) else values
    if not is_traced(known) and (least := np.min(np.real(known))) < 0 and not np.iscomplexobj(known):
        raise ValueError(f"{what} cannot be negative, but it is {least:g}. To fit one, fit its logarithm.")
    if isinstance(given, Mapping) and not is_traced(values) and np.isnan(np.asarray(values)).any():
        raise ValueError(f"{what} has no value on one side. Give one for the regions on both sides.")
    mean = values if values.shape[-1] == 1 else by_side(values).mean(0)
    return mean if xp.iscomplexobj(mean) else nan_unless(mean >= 0, mean)


def _trace(W: Space, vector: Array, normal: Array, axis: int) -> Array:
    """The part of a value that is continuous on the space."""
    if not W.element.shape:
        return vector
    across = (vector * normal).sum(axis, keepdims=True) * normal
    return across if W.element.tables.mapping == "contravariantPiola" else vector - across
