"""Factors of a symmetric definite matrix by nested dissection, and the diagonal of its inverse (Takahashi's recursion).

The sparse libraries give no such diagonal, and here the solves are dense products inside the trace.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxfem.base.arrays import matmul, scatter_add, take
from jaxfem.base.drivers import traced_once, xp
from jaxfem.sparsity.dissection import Fronts


class Eliminated(NamedTuple):
    """For each front of a level: the inverse of its own block, and that times its block with the rim."""

    own: Any
    rim: Any
    inverse: Any
    coupling: Any


class Rooted(NamedTuple):
    """As `Eliminated`, with the Cholesky factor of the front's own block, and the transposed inverse of that."""

    own: Any
    rim: Any
    lower: Any
    root: Any
    coupling: Any

    @property
    def inverse(self) -> Any:
        return matmul(self.root, self.root.mT)


def factor_fronts(levels: list[Fronts], values: Any) -> list[Eliminated]:
    """The values may be complex."""

    def eliminate(level: Fronts, own: Any, across: Any) -> tuple[Eliminated, Any]:
        coupling = matmul(inverse := xp.linalg.inv(own), across)
        return Eliminated(level.own, level.rim, inverse, coupling), matmul(across.mT, coupling)

    return _level_by_level(levels, values, eliminate)


def cholesky_fronts(levels: list[Fronts], values: Any) -> list[Rooted]:
    """They give a square root T of the inverse, and stay definite where the matrix is nearly singular."""

    def eliminate(level: Fronts, own: Any, across: Any) -> tuple[Rooted, Any]:
        lower = _cholesky(own)
        half = xp.linalg.solve(
            lower, xp.concatenate([xp.broadcast_to(xp.eye(own.shape[1], dtype=own.dtype), own.shape), across], 2)
        )
        root, half = half[:, :, : own.shape[1]].mT, half[:, :, own.shape[1] :]
        return Rooted(level.own, level.rim, lower, root, matmul(root, half)), matmul(half.mT, half)

    return _level_by_level(levels, values, eliminate)


def _cholesky(blocks: Any) -> Any:
    """NumPy raises an error where JAX gives NaN."""
    try:
        return xp.linalg.cholesky(blocks)
    except np.linalg.LinAlgError:
        return blocks * np.nan


def _level_by_level(levels: list[Fronts], values: Any, eliminate: Callable[[Fronts, Any, Any], Any]) -> list[Any]:
    values = xp.concatenate([values, np.array([0, 1], values.dtype)])
    factors, update = [], None
    for level in levels:
        size, rows, corner = level.own.shape[1], values[level.entries], 0
        if update is not None:
            front = _summed_children(update, level.from_children)
            rows, corner = rows + front[:, :size], front[:, size:, size:]
        factor, taken = eliminate(level, rows[:, :, :size], rows[:, :, size:])
        factors.append(factor)
        update = corner - taken
    return factors


def inverse_diagonal(levels: list[Fronts], factors: Sequence[Eliminated | Rooted], count: int | None = None) -> Any:
    """The inverse is needed only within the fronts, and each takes that of its rim from its parent.

    Levels that are traced need the `count` of the nodes.
    """
    front: Any = xp.zeros((1, 1, 1), factors[0].coupling.dtype)
    diagonal = xp.zeros(1 + (count or int(levels[-1].rim[0, 0])), front.dtype)
    for level, factor in zip(levels[::-1], factors[::-1]):
        places = level.in_parent
        on_rim = front[np.arange(len(places))[:, None, None] // 2, places[:, :, None], places[:, None]]
        across = -matmul(factor.coupling, on_rim)
        own = factor.inverse - matmul(across, factor.coupling.mT)
        diagonal = scatter_add(diagonal, level.own, xp.diagonal(own, axis1=1, axis2=2))
        if level is not levels[0]:
            front = xp.block([[own, across], [across.mT, on_rim]])
    return diagonal[:-1]


@traced_once
def solve_fronts(factors: list[Eliminated], loads: Array) -> Array:
    """For loads along the first axis, which may have further ones."""
    # The padding reads and writes one further row, which stays zero.
    load, partial = _with_padding(loads.reshape(len(loads), -1)), []
    for own, rim, inverse, coupling in factors:
        local = take(load, own).mT
        partial.append(matmul(local, inverse).mT)
        load = scatter_add(load, rim, -matmul(local, coupling).mT)
    x = xp.zeros_like(load)
    for (own, rim, _, coupling), local in zip(factors[::-1], partial[::-1]):
        x = scatter_add(x, own, local - matmul(coupling, take(x, rim)))
    return x[:-1].reshape(loads.shape)


@traced_once
def times_root(factors: list[Rooted], white: Array) -> Array:
    """T white, for columns. As in `solve_fronts`, the padding has a row of zeros."""
    white = _with_padding(white)
    x = xp.zeros_like(white)
    for own, rim, _, root, coupling in factors[::-1]:
        x = scatter_add(x, own, matmul(root, take(white, own)) - matmul(coupling, take(x, rim)))
    return x[:-1]


@traced_once
def times_root_transposed(factors: list[Rooted], loads: Array) -> Array:
    loads = _with_padding(loads)
    white = xp.zeros_like(loads)
    for own, rim, _, root, coupling in factors:
        white = scatter_add(white, own, matmul(root.mT, local := take(loads, own)))
        loads = scatter_add(loads, rim, -matmul(coupling.mT, local))
    return white[:-1]


@traced_once
def over_root(factors: list[Rooted], x: Array) -> Array:
    """T⁻¹ x."""
    x = _with_padding(x)
    white = xp.zeros_like(x)
    for own, rim, lower, _, coupling in factors:
        white = scatter_add(white, own, matmul(lower.mT, take(x, own) + matmul(coupling, take(x, rim))))
    return white[:-1]


@traced_once
def over_root_transposed(factors: list[Rooted], white: Array) -> Array:
    white = _with_padding(white)
    loads = xp.zeros_like(white)
    for own, rim, lower, _, coupling in factors:
        local = matmul(lower, take(white, own))
        loads = scatter_add(scatter_add(loads, own, local), rim, matmul(coupling.mT, local))
    return loads[:-1]


def _with_padding(columns: Array) -> Array:
    return xp.concatenate([columns, xp.zeros_like(columns[:1])])


def _summed_children(updates: Any, sources: Any) -> Any:
    """Each pair of children's Schur complements, in the places of their parent's front."""
    updates = xp.pad(updates, ((0, 0), (0, 1), (0, 1)))
    first, second = (
        updates[np.arange(k, len(sources), 2)[:, None, None], sources[k::2, :, None], sources[k::2, None]]
        for k in (0, 1)
    )
    return first + second
