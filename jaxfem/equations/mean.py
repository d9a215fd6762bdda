"""What a call with `mean=` refuses and reports."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.pytree import replace
from jaxfem.base.tracing import is_traced
from jaxfem.base.warn import warn
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.verdict import Info, nan_unless_converged
from jaxfem.spaces.space import Space

# Quadrature leaves a balanced load a few percent out at most, on any mesh that resolves it.
FAR_OUT_OF_BALANCE = 0.1


def refuse_mean(anchors: list[str]) -> None:
    """`anchors` names the terms that fix u without a mean."""
    if anchors:
        raise ValueError(
            f"mean is for the pure Neumann problem, but here u is already fixed by {' and '.join(anchors)}. Leave "
            "mean out."
        )


def with_multiplier(V: Space, info: Info, multiplier: Array, constraints: Constraints, load: Array) -> Info:
    """The verdict with the multiplier, and what that has taken over the sum of the load's magnitudes."""
    assert constraints.mean is not None
    size, volumes = jnp.abs(load).sum(0), constraints.mean.volumes
    if constraints.electrodes is not None:
        size += jnp.abs(constraints.electrodes.currents).sum()
    share = jnp.abs(multiplier) * volumes.sum() / jnp.where(size > 0, size, jnp.inf)
    return replace(
        info,
        multiplier=nan_unless_converged(multiplier, info).reshape(V.value_shape),
        imbalance=lax.stop_gradient(share.max()),
    )


def warn_if_unbalanced(info: Info) -> None:
    if not is_traced(info) and np.asarray(info.imbalance) > FAR_OUT_OF_BALANCE:
        warn(
            f"the load is out of balance by {float(info.imbalance):.0%}: a pure Neumann problem needs the integral of "
            f"f and the boundary fluxes to sum to zero. The multiplier has taken {np.asarray(info.multiplier)} from f "
            "everywhere. Check the signs: n points outwards."
        )
