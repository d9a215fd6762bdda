"""What a call with `mean=` reports."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import total
from jaxfem.base.drivers import stop_gradient, xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, from_pairs, is_traced
from jaxfem.base.warn import warn
from jaxfem.linear.constraints import Constraints, Unknowns
from jaxfem.linear.saddle import can_shift
from jaxfem.linear.scales import couplings, with_coupled
from jaxfem.linear.verdict import Info, nan_unless_converged
from jaxfem.problem.problem import Problem
from jaxfem.spaces.fields import Fields, Solved, grouping_of, listed

# Quadrature leaves a balanced load a few percent out at most, on any mesh that resolves it.
FAR_OUT_OF_BALANCE = 0.1


def with_multiplier(V: Solved, info: Info, x: Unknowns, constraints: Constraints, load: Array) -> Info:
    """The verdict with the multiplier, and what that has taken over the sum of the load's magnitudes."""
    mean: Any = constraints.mean
    size, multiplier = mean.grouping.apart(xp.abs(load)).sum(0), mean.widened(x.borders[-1])
    if len(constraints.borders) > 1:
        size = size + total(xp.abs(border.totals()).sum() for border in constraints.borders[:-1])
    if V.is_complex:
        size = size.reshape(-1, 2).sum(1).repeat(2)
    share = xp.abs(multiplier) * mean.widened(mean.integral(1)) / xp.where(size > 0, size, xp.inf)

    def of_field(k: int) -> Array:
        own = nan_unless_converged(multiplier[np.array(mean.grouping.of_field(k))], info).reshape(
            listed(V)[k].value_shape
        )
        return from_pairs(own) if V.is_complex else own

    found: Any = of_field(0)
    if isinstance(V, Fields):
        found = {
            name: of_field(k) for k, name in enumerate(V.spaces) if mean.grouping.of_field(k)[0] in mean.components
        }
    return replace(info, multiplier=found, imbalance=stop_gradient(share.max()))


def load_at_start(problem: Problem, start: Array, u: Array) -> Array:
    """The magnitudes beside which a form's multiplier is judged. They are never less than the residual's rounding."""
    problem, start, u = stop_gradient((problem, start, u))
    constraints, layout, grouping = problem.constraints, problem.V.layout, grouping_of(problem.V)
    load = xp.abs(problem.residual(start + constraints.gap(start)))
    if grouping.several:
        matrix = problem.tangent(u)
        sizes, largest = layout.row_sizes(matrix), grouping.apart(xp.abs(u)).max(0)
        # A field that the other terms fix has no use for a mean, so any multiplier at all is a fault.
        load = load * grouping.each(can_shift(layout, matrix, sizes, constraints.free))
        rounding = (sizes * with_coupled(largest, couplings(matrix), capped=False)).sum(1, keepdims=True)
        load = load + epsilon() ** 0.5 * rounding
    return load + epsilon() ** 0.5 * problem.gross_residual(u)


def warn_if_unbalanced(info: Info) -> None:
    if not is_traced(info) and np.asarray(info.imbalance) > FAR_OUT_OF_BALANCE:
        taken = jax.tree.map(lambda part: np.asarray(part).tolist(), info.multiplier)
        flow = " In a flow, as much must leave as enters, and an open outlet fixes the pressure without a mean."
        warn(
            f"the load is out of balance by {min(float(info.imbalance), 1):.0%}: a pure Neumann problem needs the "
            f"integral of f and the boundary fluxes to sum to zero. The multiplier has taken {taken} from f "
            f"everywhere. Check the signs: n points outwards.{flow * bool(info.fields)}"
        )
