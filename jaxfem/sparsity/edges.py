"""A square matrix on a graph of edges, and its product with a vector."""

from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.arrays import block_apply, block_diagonals, scatter_add, segment_sum, take, unfused
from jaxfem.base.drivers import in_numpy, xp
from jaxfem.base.pytree import pytree, static
from jaxfem.sparsity.padded import PaddedRows, pad_rows
from jaxfem.sparsity.patterns import Pattern, entry_rows


@pytree
class Edges:
    """The pairs of nodes i < j that a matrix couples."""

    rows: np.ndarray
    columns: np.ndarray
    padded: PaddedRows

    def operator(self, upper: Array, lower: Array, own: Array | None, differences: bool) -> "EdgeOperator":
        couplings: Any = EdgeList(self, upper, lower) if in_numpy() else self.padded.fill(upper, lower)
        return EdgeOperator(couplings, own, differences)


class EdgeList:
    """The plain form of `PaddedRows`, on differences. It needs no padding, and in NumPy it is as fast."""

    def __init__(self, edges: Edges, upper: Array, lower: Array) -> None:
        self.rows, self.columns = xp.asarray(edges.rows), xp.asarray(edges.columns)
        self.upper, self.lower = upper, lower
        self.count = edges.padded.head.columns.shape[1 - edges.padded.head.axis]

    def multiply(self, x: Array, start: Array | None, differences: bool) -> Array:
        assert differences
        y = along_edges(self.rows, self.columns, self.upper, self.lower, x)
        return y if start is None else start + y

    def row_sums(self) -> Array:
        return scatter_add(segment_sum(self.upper, self.rows, self.count), self.columns, self.lower)


def along_edges(rows: Any, columns: Any, upper: Array, lower: Array, x: Array) -> Array:
    """Σⱼ aᵢⱼ (xⱼ - xᵢ) over the given edges."""
    steps = take(x, columns) - take(x, rows)
    return scatter_add(segment_sum(block_apply(upper, steps), rows, len(x)), columns, -block_apply(lower, steps))


@pytree
class EdgeOperator:
    """A matrix ready for products. `own` is its row sums if it acts on differences, and else its diagonal."""

    couplings: PaddedRows
    own: Array | None
    differences: bool = static()

    def __call__(self, x: Array, start: Array | None = None) -> Array:
        """start + A x."""
        if self.own is not None:
            start = block_apply(self.own, x) if start is None else start + block_apply(self.own, x)
        return self.couplings.multiply(x, start, self.differences)

    def diagonal_blocks(self) -> Array:
        if not self.differences:
            assert self.own is not None
            return self.own
        return unfused((0 if self.own is None else self.own) - self.couplings.row_sums())

    def diagonal(self) -> Array:
        return block_diagonals(self.diagonal_blocks())


def edges_of(pattern: Pattern, fuse: bool) -> Edges:
    """The edges of a strictly upper triangular pattern."""
    rows, columns = entry_rows(pattern), pattern.indices
    return Edges(rows, columns, pad_rows(np.append(rows, columns), np.append(columns, rows), pattern.shape, fuse))
