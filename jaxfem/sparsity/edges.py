"""A square matrix on a graph of edges, and its product with a vector."""

import numpy as np
from jax import Array

from jaxfem.base.arrays import block_apply, block_diagonals, unfused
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
        return EdgeOperator(self.padded.fill(upper, lower), own, differences)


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
