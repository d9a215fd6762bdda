"""A linear system with the average of its solution prescribed through Lagrange multipliers."""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import matmul
from jaxfem.base.drivers import at, each_row, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.linear.verdict import Info


@pytree
class Mean:
    """A prescribed average (width,), which borders the matrix with the basis functions' integrals (nodes, 1).

    `balanced` says that the matrix's rows and columns are known to sum to zero. If only some `components` have
    an average, the integrals are (nodes, width), and zero for the others.
    """

    value: Array
    volumes: Array
    balanced: bool = static()
    components: tuple[int, ...] | None = static(default=None)

    @property
    def chosen(self) -> np.ndarray:
        return np.arange(len(self.value)) if self.components is None else np.array(self.components)

    def shortfall(self, u: Array) -> Array:
        """What the integral of u lacks."""
        return (self.volumes * (self.value - u)).sum(0)

    def as_level(self, integral: Array) -> Array:
        """The constant that has this integral."""
        measure = self.volumes.sum(0)
        return integral / xp.where(measure == 0, 1, measure)


def solve_bordered(
    solve_pinned: Callable[[Array], tuple[Array, Info]],
    product: Callable[[Array], Array],
    mean: Mean,
    b: Array,
    total: Array,
    free: Array,
) -> tuple[Array, Array, Info]:
    """x and λ with A x + λ volumes = b and Σ volumes x = total, for each component that has a mean.

    `solve_pinned` solves with those fixed at zero in node 0. Constants need not be a null space of A.
    """
    volumes, chosen, count = mean.volumes, mean.chosen, len(mean.chosen)
    constants = np.eye(b.shape[1], dtype=b.dtype)[chosen, None] * free
    loads = xp.concatenate([b[None], -constants * volumes, -each_row(product)(constants)])
    responses, info = solve_together(solve_pinned, loads)
    # Each column satisfies every row but the pinned one. That row and the average settle their weights.
    columns = responses + xp.concatenate([0 * loads[: 1 + count], constants])
    pinned_row = each_row(product)(responses)[:, 0] - loads[:, 0]
    conditions = xp.concatenate([pinned_row[:, chosen], (columns * volumes).sum(1)[:, chosen]], axis=1).T
    wanted = xp.concatenate([0 * total[chosen], total[chosen]])
    weights = small_solve(conditions[:, 1:], wanted - conditions[:, 0])
    x = columns[0] + matmul(xp.moveaxis(columns[1:], 0, -1), weights)
    return x, at(xp.zeros_like(total))[chosen].set(weights[:count]), info


def small_solve(matrix: Array, loads: Array) -> Array:
    """Not finite for a singular matrix, where NumPy would raise."""
    try:
        return xp.linalg.solve(matrix, loads)
    except np.linalg.LinAlgError:
        return loads * np.nan


def solve_together(solve: Callable[[Array], tuple[Array, Info]], loads: Array) -> tuple[Array, Info]:
    """The responses to several loads, and the worst of their verdicts."""
    responses, infos = each_row(solve)(loads)
    worst = jax.tree.map(lambda values: values[xp.argmax(infos.status)], infos)
    return responses, replace(worst, iterations=xp.sum(infos.iterations, dtype=xp.int32))


def solve_balanced(
    solve_pinned: Callable[[Array], tuple[Array, Info]], volumes: Array, b: Array, total: Array
) -> tuple[Array, Array, Info]:
    """`solve_bordered` in one solve, for a matrix whose rows and columns sum to zero.

    Summing the equations then gives the multiplier, and a constant can be added to x afterwards.
    """
    multiplier = b.sum(0) / volumes.sum()
    x, info = solve_pinned(b - multiplier * volumes)
    return x + (total - (volumes * x).sum(0)) / volumes.sum(), multiplier, info
