"""Direct solves of a banded matrix, as a block tridiagonal one with dense blocks."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import IN_BOUNDS, all_finite, matmul, row_at, stored_zeros, take, tally, with_row
from jaxfem.base.limits import require_memory
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.linear.dense import scaled_inverse
from jaxfem.linear.scales import couplings, units_and_energies
from jaxfem.sparsity.edges import EdgeOperator
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.layout import entry_places
from jaxfem.sparsity.matrix import Matrix

# Below this, the loop over blocks costs more than their arithmetic.
MIN_BLOCK = 16


@pytree
class BandFactors:
    """For each block row: the pivot's inverse, and that times the blocks on its left and its right, side by side."""

    inverse: Array
    sides: Array
    transposed: bool = static(default=False)

    def __call__(self, residual: Array) -> Array:
        count, size, _ = self.inverse.shape
        x = jnp.pad(residual.ravel(), (0, count * size - residual.size)).reshape(count, size)
        if self.transposed:
            x = matmul(self._swept(x)[:, None], self.inverse)
        else:
            x = self._swept(matmul(self.inverse, x[..., None])[..., 0])
        return x.ravel()[: residual.size].reshape(residual.shape)

    def _swept(self, x: Array) -> Array:
        """Forward and back, as one loop. Each turn corrects a block by the one that it has come from."""
        path = np.r_[: len(x), len(x) - 2 : -1 : -1].astype(np.int32)

        def turn(x: Array, ends: tuple[Array, Array]) -> tuple[Array, None]:
            (row, column), (now, before), size = ends[:: -1 if self.transposed else 1], ends, x.shape[1]
            corner = row, np.int32(0), (column > row) * np.int32(size)
            block = lax.dynamic_slice(self.sides, corner, (1, size, size), allow_negative_indices=False)[0]
            change = matmul(row_at(x, before), block) if self.transposed else matmul(block, row_at(x, before))
            return with_row(x, now, row_at(x, now) - change), None

        return lax.scan(turn, x, (path[1:], path[:-1]))[0]

    def transpose(self) -> "BandFactors":
        return replace(self, transposed=not self.transposed)

    def positive_definite(self) -> Array:
        """For Cholesky factors, where a pivot that is not positive leaves NaN."""
        return all_finite(self.inverse[-1])


def band_shape(graph: Graph, components: int) -> tuple[int, int]:
    """The number of blocks and their size."""
    size = max(graph.bandwidth * components, MIN_BLOCK // components * components)
    return -(-graph.n_nodes * components // size), size


def band_operations(graph: Graph, components: int) -> float:
    count, size = band_shape(graph, components)
    return 7.0 * count * size**3


def factor_band(graph: Graph, matrix: Matrix, operator: EdgeOperator, free: Array, cholesky: bool) -> BandFactors:
    """Factor by Cholesky, or by LU with pivoting inside each block. `free` is in the solver's order."""
    c = matrix.components
    count, size = band_shape(graph, c)
    require_memory(
        f"the Cholesky factor of {free.size:,} unknowns in a band {size:,} wide",
        # Six such arrays are alive at once, and the rest is left to everything else.
        10 * count * size**2 * matrix.upper.dtype.itemsize,
        'Use solver="cg", whose memory grows only with the unknowns, or solver="direct", whose factors are sparse.',
    )
    rows, columns = entry_places(jnp, graph.edges.rows, graph.edges.columns, *free.shape)
    values = jnp.concatenate([operator.diagonal_blocks(), matrix.upper, matrix.mirrored]).ravel()
    values = jnp.where(take(free.ravel(), rows) & take(free.ravel(), columns), values, rows == columns)
    # Each row of the strip holds three blocks: the one on the left, the one on the diagonal, and the one on the right.
    places = rows, columns - rows + lax.rem(rows, np.int32(size)) + size
    strip = stored_zeros((count * size, 3 * size), values.dtype).at[places].add(values, **IN_BOUNDS)
    identity, padding = np.eye(size, dtype=bool), np.arange(count * size).reshape(count, size) >= free.size
    energies = units_and_energies(None if cholesky else couplings(matrix))[1]
    gains = jnp.tile(jnp.sqrt(energies), size // c) if np.ndim(energies) else 1.0

    def eliminate(before: Array, row: tuple[Array, Any]) -> tuple[Array, tuple[Array, Array]]:
        left, diagonal, right = jnp.split(row[0], 3, axis=1)
        pivot = jnp.where(row[1] & identity, 1, diagonal - matmul(left, before))
        own, widest = tally(maxima=[jnp.where(identity, jnp.abs(pivot), 0), jnp.abs(pivot)], axis=1)
        inverse = scaled_inverse(pivot, jnp.where(own > 0, own, widest), cholesky, gains)
        sides = matmul(inverse, jnp.concatenate([left, right], axis=1))
        return sides[:, size:], (inverse, sides)

    start = jnp.zeros((size, size), values.dtype)
    return BandFactors(*lax.scan(eliminate, start, (strip.reshape(count, size, -1), padding))[1])
