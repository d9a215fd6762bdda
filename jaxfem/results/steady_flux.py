"""The flux of one state, from the residual, so that the fluxes balance the load."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.checks import require_numbers
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import as_real, epsilon, is_traced, nan_unless
from jaxfem.base.warn import FLOAT64, warn
from jaxfem.linear.verdict import SolveError
from jaxfem.problem.bounds import state_bounds
from jaxfem.problem.electrodes import conductances
from jaxfem.problem.nitsche import acts_weakly
from jaxfem.problem.statement import state_problem
from jaxfem.reference.quadrature import Quadrature
from jaxfem.results.alone import each_field_alone
from jaxfem.results.balance import Balance, Support, term_on
from jaxfem.results.flux_checks import complain, corrected_for_rounding, read_flux
from jaxfem.results.mapped_flux import mapped_flux
from jaxfem.results.potentials import potentials
from jaxfem.spaces.fields import Spaces, by_field, from_vector, has_complex, to_vector
from jaxfem.spaces.parts import Boundary
from jaxfem.spaces.space import Space, nodal_values
from jaxfem.terms.conditions import Condition, Dirichlet, Electrode, Robin, listed_conditions
from jaxfem.terms.precedence import Settled
from jaxfem.terms.sides import lies_on_side

# p's default, by whose identity we know that the caller gave none.
ONE = 1.0


def steady_flux(
    V: Spaces,
    u: Any,
    name: str,
    rule: Quadrature,
    check: bool | None,
    terms: dict[str, Any],
    side: str | None = None,
    bounds: Any = None,
    around: Any = None,
) -> Any:
    """`terms` are the arguments that state the problem. `around` is the u that set the tilt, if it is another."""
    if not isinstance(V, Mapping):
        return _flux(V, u, name, rule, check, terms, side, bounds, around)
    problem, limits = state_problem(V, rule, is_complex=has_complex(u), **terms), by_field(V, bounds, "bounds")
    alone = each_field_alone(V, u, problem, *(terms[key] for key in ("form", "facets", "coefficients", "f", "bcs")))
    sides = {key: side for key, W in V.items() if True in W.jumps_on(name)} or dict.fromkeys(V, side)
    found = {k: _flux(V[k], u[k], name, rule, check, terms | alone[k], sides.get(k), limits.get(k)) for k in alone}
    return {key: found[key] if key in found else xp.zeros(W.field_shape) for key, W in V.items()}


def _flux(
    V: Space,
    u: Any,
    name: str,
    rule: Quadrature,
    check: bool | None,
    terms: dict[str, Any],
    side: str | None,
    bounds: Any,
    around: Any = None,
) -> Array:
    bcs = terms["bcs"]
    values, conditions = nodal_values(V, u, numbers=require_numbers), listed_conditions(V, bcs)
    if not V.element.nodal:
        return mapped_flux(V, values[:, 0], name, rule, check, terms)
    # To the cells on one side of it, a periodic seam is a support.
    conditions += [(side, Dirichlet(0.0)) for side in dict.fromkeys(side for pair in V.periodic for side in pair)]
    V, values = replace(V, periodicity=None), values.reshape(V.n_dofs, *V.value_shape)
    levels = potentials(V, values, bcs, quadrature=rule) if any(isinstance(c, Electrode) for _, c in conditions) else {}
    plain: dict[str, list[Condition]] = Settled()
    pins = tuple((part, given.component) for part, given in conditions if part not in V.boundaries)  # type: ignore[union-attr]
    carried = terms["velocity"] is not None and terms["form"] is None
    held: list[tuple[str, Any, int | None]] = []
    for part, condition in conditions:
        if part not in V.boundaries:
            continue
        if isinstance(condition, Dirichlet) and not acts_weakly(V, part, condition, carried):
            held.append((part, 1.0, condition.component))
        if isinstance(condition, Electrode):
            alpha = conductances(require_numbers(condition.impedance, "the impedance"))
            held.append((part, as_real(alpha == 0), None))
            condition = Robin(alpha, alpha * levels[part])
        plain.setdefault(part, []).append(condition)
    tilting = functools.partial(to_vector, V, u=values if around is None else around)
    problem = state_problem(V, rule, is_complex=has_complex(values), **terms | {"bcs": plain}, around=tilting)
    supports, vector = (
        [Support(term_on(problem, part, terms), *rest) for part, *rest in held],
        to_vector(V, problem.V, values),
    )
    bare = all(terms[key] is None for key in ("q", "f", "bcs", "form")) and terms["p"] is ONE
    if check is None and V.width == V.dim > 1 and bare:
        warn("flux was given no terms for this vector field, so it takes p = 1. For a reaction force, pass the form=.")
    limits = None if bounds is None else state_bounds(V, problem.V, bounds)
    touching = limits and (vector <= limits.low + _rounding(vector)) | (vector >= limits.high - _rounding(vector))
    balance = Balance(problem, supports, name, pins, bcs is not None, touching, _face(V, name, side))
    return from_vector(V, problem.V, _judged(balance, vector, check).reshape(problem.V.value_shape))


def _rounding(u: Array) -> Array:
    return 16 * epsilon() * xp.abs(u).max(0)


def _face(V: Space, name: str, side: str | None) -> Boundary | None:
    """The part as the region on one side of it has it."""
    if side is None:
        return None
    if name not in V.boundaries or V.jumps_on(name) != {True}:
        raise ValueError(
            f"side is for a part on which u jumps, and {name!r} is none. For what crosses it, use integrate with over= "
            "and side=, and the normal as the coefficient WithNormal(lambda x, n: n)."
        )
    front, back = V.boundary(name).all_sides
    sides = xp.where(lies_on_side(V, name, side), front, back)
    cells, local = xp.divmod(sides, len(V.mesh.cell.facets))
    nodes = xp.asarray(V.cell_nodes)[take(V.element.facet_nodes, local), cells[:, None]]
    return replace(V.boundary(name), nodes=nodes.ravel(), sides=sides, opposite=None)


def _judged(balance: Balance, u: Array, check: bool | None) -> Array:
    reading = read_flux(balance, u)
    if is_traced(reading.needs_correction) or reading.needs_correction:
        reading = corrected_for_rounding(balance, u, reading)
    if is_traced(reading):
        return nan_unless(~(reading.lost | reading.unsolved & bool(check)), reading.flux)
    if reading.unsolved and check is not False:
        complain(check)
    remedy = FLOAT64 if u.dtype == np.float32 else "solve for the difference of u from its value on this part"
    if reading.lost:
        raise SolveError(
            f"the precision, {u.dtype}, is too low for this flux: {remedy}. Near the part, u varies too little "
            "beside its size."
        )
    if reading.guessed:
        warn(f"{u.dtype} holds too few digits of u for this flux, unless you pass bcs. Or {remedy}.")
    return reading.flux
