"""A linear system with the average of its solution prescribed through Lagrange multipliers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import matmul
from jaxfem.base.pytree import replace
from jaxfem.linear.verdict import Info


def solve_bordered(
    solve_pinned: Callable[[Array], tuple[Array, Info]],
    product: Callable[[Array], Array],
    volumes: Array,
    b: Array,
    total: Array,
) -> tuple[Array, Array, Info]:
    """x and λ with A x + λ volumes = b and Σ volumes x = total, for each component.

    `solve_pinned` solves with node 0 fixed at zero. Constants need not be a null space of A.
    """
    count, width = b.shape
    constants = jnp.broadcast_to(jnp.eye(width, dtype=b.dtype)[:, None], (width, count, width))
    loads = jnp.concatenate([b[None], -constants * volumes, -jax.vmap(product)(constants)])
    responses, info = solve_together(solve_pinned, loads)
    # Each column satisfies every row but the pinned one. That row and the average settle their weights.
    columns = responses + jnp.concatenate([0 * loads[: 1 + width], constants])
    pinned_row = jax.vmap(product)(responses)[:, 0] - loads[:, 0]
    conditions = jnp.concatenate([pinned_row, (columns * volumes).sum(1)], axis=1).T
    weights = jnp.linalg.solve(conditions[:, 1:], jnp.concatenate([0 * total, total]) - conditions[:, 0])
    x = columns[0] + matmul(jnp.moveaxis(columns[1:], 0, -1), weights)
    return x, weights[:width], info


def solve_together(solve: Callable[[Array], tuple[Array, Info]], loads: Array) -> tuple[Array, Info]:
    """The responses to several loads, and the worst of their verdicts."""
    responses, infos = jax.vmap(solve)(loads)
    worst = jax.tree.map(lambda values: values[jnp.argmax(infos.status)], infos)
    return responses, replace(worst, iterations=jnp.sum(infos.iterations, dtype=jnp.int32))


def solve_balanced(
    solve_pinned: Callable[[Array], tuple[Array, Info]], volumes: Array, b: Array, total: Array
) -> tuple[Array, Array, Info]:
    """`solve_bordered` in one solve, for a matrix whose rows and columns sum to zero.

    Summing the equations then gives the multiplier, and a constant can be added to x afterwards.
    """
    multiplier = b.sum(0) / volumes.sum()
    x, info = solve_pinned(b - multiplier * volumes)
    return x + (total - (volumes * x).sum(0)) / volumes.sum(), multiplier, info
