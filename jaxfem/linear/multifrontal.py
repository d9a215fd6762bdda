"""Factors of a symmetric definite matrix by nested dissection, and the diagonal of its inverse (Takahashi's recursion).

The sparse libraries give no such diagonal, and here the solves are dense products inside the trace.
"""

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


def factor_fronts(levels: list[Fronts], values: Any) -> list[Eliminated]:
    values = xp.concatenate([values, np.array([0, 1], values.dtype)])
    factors: list[Eliminated] = []
    update = None
    for number, level in enumerate(levels):
        size, rows, corner = level.own.shape[1], values[level.entries], 0
        if update is not None:
            front = _summed_children(update, levels[number - 1].in_parent, rows.shape[2])
            rows, corner = rows + front[:, :size], front[:, size:, size:]
        inverse = xp.linalg.inv(rows[:, :, :size])
        coupling = matmul(inverse, rows[:, :, size:])
        update = corner - matmul(rows[:, :, size:].mT, coupling)
        factors.append(Eliminated(level.own, level.rim, inverse, coupling))
    return factors


def inverse_diagonal(levels: list[Fronts], factors: list[Eliminated]) -> Any:
    """The inverse is needed only within the fronts, and each takes that of its rim from its parent."""
    front: Any = np.zeros((1, 1, 1), factors[0].inverse.dtype)
    diagonals = []
    for level, factor in zip(levels[::-1], factors[::-1]):
        places = level.in_parent
        on_rim = front[np.arange(len(places))[:, None, None] // 2, places[:, :, None], places[:, None]]
        across = -matmul(factor.coupling, on_rim)
        own = factor.inverse - matmul(across, factor.coupling.mT)
        diagonals.append(xp.diagonal(own, axis1=1, axis2=2).ravel())
        if level is not levels[0]:
            front = xp.block([[own, across], [across.mT, on_rim]])
    nodes = np.concatenate([level.own.ravel() for level in levels[::-1]])
    return xp.concatenate(diagonals)[np.argsort(nodes)[: (nodes < levels[-1].rim[0, 0]).sum()]]


@traced_once
def solve_fronts(factors: list[Eliminated], loads: Array) -> Array:
    """For loads along the first axis, which may have further ones."""
    # The padding reads and writes one further row, which stays zero.
    load, partial = loads.reshape(len(loads), -1), []
    load = xp.concatenate([load, xp.zeros_like(load[:1])])
    for own, rim, inverse, coupling in factors:
        local = take(load, own).mT
        partial.append(matmul(local, inverse).mT)
        load = scatter_add(load, rim, -matmul(local, coupling).mT)
    x = xp.zeros_like(load)
    for (own, rim, _, coupling), local in zip(factors[::-1], partial[::-1]):
        x = scatter_add(x, own, local - matmul(coupling, take(x, rim)))
    return x[:-1].reshape(loads.shape)


def _summed_children(updates: Any, in_parent: np.ndarray, size: int) -> Any:
    """Each pair of children's Schur complements, in the places of their parent's front."""
    sources = np.full((len(in_parent), size + 1), -1)
    np.put_along_axis(sources, in_parent, np.arange(in_parent.shape[1]), axis=1)
    sources, updates = sources[:, :-1], xp.pad(updates, ((0, 0), (0, 1), (0, 1)))
    first, second = (
        updates[np.arange(k, len(sources), 2)[:, None, None], sources[k::2, :, None], sources[k::2, None]]
        for k in (0, 1)
    )
    return first + second
