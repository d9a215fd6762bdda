"""A linear stage in float32."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import largest
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, when
from jaxfem.linear.scales import MAX_ROUNDING
from jaxfem.linear.verdict import Info, Status, verdict
from jaxfem.problem.problem import Problem
from jaxfem.spaces.fields import grouping_of
from jaxfem.sparsity.layout import AnyMatrix, multiply
from jaxfem.sparsity.tangent import Tangent

# A stage in float32 is solved again if its residual's rounding is more than this share of what the mass takes up.
ROUGH = 1e-4
MAX_PASSES = 5


def in_passes(
    solve: Callable[[Array, Array, Array], tuple[Array, Info]],
    problem: Problem,
    stiffness: Tangent,
    mass: AnyMatrix,
    u: Array,
    remainder: Array,
    gap: Array,
) -> tuple[Array, Info]:
    """By `solve(at, load, gap)`.

    A rough u, as at the start, has a residual so large that its rounding spoils the slow part of the change. Further
    passes from the smoothed u mend that, until one of them changes little.
    """
    constraints, layout, zeros = problem.constraints, stiffness.layout, jnp.zeros_like(u)
    # Without its offset, u has room for the remainder.
    grouping, mean = grouping_of(problem.V), constraints.mean
    level = jnp.clip(0, grouping.apart(u, np.inf).min(0), grouping.apart(u, -np.inf).max(0))
    kept = grouping.constants & ~np.isin(range(len(grouping)), () if mean is None else mean.components)
    level = grouping.each(lax.stop_gradient(jnp.where(kept, level, 0)))
    u, at_level = (u - level) + remainder, -problem.residual(zeros + level)

    def one_pass(so_far: Array, before: Info) -> tuple[Array, Info, Array]:
        at = u + so_far
        made = at - u
        load = at_level - stiffness(at) - multiply(layout, mass, made)
        more, info = solve(at, load, jnp.where(constraints.untied, 0, gap - made))
        rounding = epsilon() * jnp.where(constraints.free, jnp.abs(load), 0).sum()
        rough = rounding > ROUGH * jnp.abs(multiply(layout, mass, more)).sum()
        rough |= (largest(so_far) > 0) & (largest(more) > MAX_ROUNDING * largest(so_far))
        return made + more, replace(info, iterations=info.iterations + before.iterations), info.converged & rough

    def if_needed(last: tuple[Array, Info, Array], _: None) -> tuple[tuple[Array, Info, Array], None]:
        so_far, info, needed = last
        return when(needed, lambda: one_pass(so_far, info), last), None

    first = zeros, verdict(Status.CONVERGED, jnp.zeros((), u.dtype)), jnp.ones((), bool)
    change, info, _ = lax.scan(if_needed, first, length=MAX_PASSES)[0]
    return change, info
