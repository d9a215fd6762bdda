"""A complex unknown is two real components, and a complex entry a + ib is the block [[a, -b], [b, a]]."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import total
from jaxfem.base.pytree import replace
from jaxfem.sparsity.element_matrix import ElementMatrix
from jaxfem.sparsity.elemental import Elemental

# The two columns of a block differ from a complex number's by no more than this many roundings.
ROUNDINGS = 100


def complex_form(layout: Any, matrix: Any, rounding: float) -> tuple[Any, Any, Array]:
    """The layout and the matrix of half as many components, and whether that complex matrix is the same map."""
    if isinstance(matrix, ElementMatrix):
        layout, whole, rest = _of_elements(layout, matrix)
    else:
        whole = jax.tree.map(lambda blocks: blocks[:, ::2, ::2] + 1j * blocks[:, 1::2, ::2], matrix)
        rest = jax.tree.map(
            lambda x: abs(x[:, ::2, ::2] - x[:, 1::2, 1::2]) + abs(x[:, 1::2, ::2] + x[:, ::2, 1::2]), matrix
        )
    return layout, whole, (rest.block_sizes() <= ROUNDINGS * rounding * whole.block_sizes()).all()


def _of_elements(layout: Elemental, matrix: ElementMatrix) -> tuple[Elemental, ElementMatrix, ElementMatrix]:
    grouping = dataclasses.replace(layout.grouping, widths=tuple(width // 2 for width in layout.grouping.widths))
    half, parts, rest = replace(layout, grouping=grouping), [], {}
    for patch, block in matrix.blocks.items():
        own, (real, imag) = half.patch(*patch[:3]), (np.flatnonzero(np.mod(patch.labels, 2) == k) for k in range(2))
        a, b, minus_b, also_a = (block[np.ix_(column, row)] for column in (real, imag) for row in (real, imag))
        parts.append(replace(half.matrix(own, a + 1j * b, 1j * own.sums(b)), across={}))
        rest[own] = abs(a - also_a) + abs(b + minus_b)
    sums, also = (matrix.row_sums.reshape(-1, 2)[:, k].reshape(grouping.shape) for k in range(2))
    whole = total(parts)
    return half, replace(whole, row_sums=whole.row_sums + sums), ElementMatrix(rest, sums - also, {}, grouping, False)
