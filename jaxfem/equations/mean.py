"""What a call with `mean=` reports."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.drivers import stop_gradient, xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, is_traced
from jaxfem.base.warn import warn
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.saddle import can_shift, row_sizes
from jaxfem.linear.scales import couplings, with_coupled
from jaxfem.linear.verdict import Info, nan_unless_converged
from jaxfem.problem.problem import Problem
from jaxfem.spaces.space import Space

# Quadrature leaves a balanced load a few percent out at most, on any mesh that resolves it.
FAR_OUT_OF_BALANCE = 0.1


def with_multiplier(V: Space, info: Info, multiplier: Array, constraints: Constraints, load: Array) -> Info:
    """The verdict with the multiplier, and what that has taken over the sum of the load's magnitudes."""
    assert constraints.mean is not None
    size = xp.abs(load).sum(0)
    if constraints.electrodes is not None:
        size = size + xp.abs(constraints.electrodes.currents).sum()
    share = xp.abs(multiplier) * constraints.mean.volumes.sum(0) / xp.where(size > 0, size, xp.inf)
    found: Any = nan_unless_converged(multiplier, info).reshape(V.value_shape)
    if V.fields is not None:
        chosen = {name: field for name, field in V.fields.items() if field.start in constraints.mean.chosen}
        found = {name: found[field.columns].reshape(field.space.value_shape) for name, field in chosen.items()}
    return replace(info, multiplier=found, imbalance=stop_gradient(share.max()))


def load_at_start(problem: Problem, start: Array, u: Array) -> Array:
    """The magnitudes beside which a form's multiplier is judged. They are never less than the residual's rounding."""
    problem, start, u = stop_gradient((problem, start, u))
    constraints = problem.constraints
    load = xp.abs(problem.residual(start + constraints.gap(start)))
    if constraints.present is not None:
        matrix = problem.tangent(u)
        sizes = row_sizes(problem.V.layout, matrix)
        # A field that the other terms fix has no use for a mean, so any multiplier at all is a fault.
        load = load * can_shift(matrix, sizes, constraints.free)
        load = load + epsilon() ** 0.5 * (sizes * with_coupled(xp.abs(u).max(0), couplings(matrix), capped=False)).sum(
            2
        )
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
