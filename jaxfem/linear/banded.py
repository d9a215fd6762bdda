"""Direct solves of a banded matrix, as a block tridiagonal one with dense blocks."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import matmul, take
from jaxfem.base.limits import require_memory
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.linear.dense import scaled_inverse
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.layout import entries
from jaxfem.sparsity.matrix import Matrix

# Below this, the loop over blocks costs more than their arithmetic.
MIN_BLOCK = 16


@pytree
class BandFactors:
    """For each block row: the block left of the diagonal, the pivot's inverse, and that times the right block."""

    left: Array
    inverse: Array
    right: Array
    transposed: bool = static(default=False)

    def __call__(self, residual: Array) -> Array:
        count, size, _ = self.left.shape
        loads = jnp.pad(residual.ravel(), (0, count * size - residual.size)).reshape(count, size)
        solution = self._solve_transposed(loads) if self.transposed else self._solve(loads)
        return solution.ravel()[: residual.size].reshape(residual.shape)

    def transpose(self) -> "BandFactors":
        return replace(self, transposed=not self.transposed)

    def _solve(self, loads: Array) -> Array:
        def forward(before: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            left, inverse, load = row
            value = matmul(inverse, load - matmul(left, before))
            return value, value

        def backward(after: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            value = row[1] - matmul(row[0], after)
            return value, value

        start = jnp.zeros_like(loads[0])
        _, partial = lax.scan(forward, start, (self.left, self.inverse, loads))
        return lax.scan(backward, start, (self.right, partial), reverse=True)[1]

    def _solve_transposed(self, loads: Array) -> Array:
        """Each sweep carries what its block takes from the next one's load."""

        def forward(taken: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            value = row[1] - taken
            return matmul(value, row[0]), value

        def backward(taken: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            left, inverse, load = row
            value = matmul(load - taken, inverse)
            return matmul(value, left), value

        start = jnp.zeros_like(loads[0])
        _, partial = lax.scan(forward, start, (self.right, loads))
        return lax.scan(backward, start, (self.left, self.inverse, partial), reverse=True)[1]

    def positive_definite(self) -> Array:
        """For Cholesky factors, where a pivot that is not positive leaves NaN."""
        return jnp.isfinite(self.inverse[-1]).all()


def band_shape(graph: Graph, components: int) -> tuple[int, int]:
    """The number of blocks and their size."""
    size = max(graph.bandwidth * components, MIN_BLOCK // components * components)
    return -(-graph.n_nodes * components // size), size


def band_operations(graph: Graph, components: int) -> float:
    count, size = band_shape(graph, components)
    return 7.0 * count * size**3


def factor_band(graph: Graph, matrix: Matrix, free: Array, cholesky: bool) -> BandFactors:
    """Factor by Cholesky, or by LU with pivoting inside each block. `free` is in the caller's order."""
    c = matrix.components
    count, size = band_shape(graph, c)
    require_memory(
        f"the Cholesky factor of {free.size:,} unknowns in a band {size:,} wide",
        # Five such arrays are alive at once, and half of the memory is left to everything else.
        2 * 5 * count * size**2 * matrix.upper.dtype.itemsize,
        'Use solver="cg", whose memory grows only with the unknowns, or solver="direct", whose factors are sparse.',
    )
    rows, columns, values = entries(graph, matrix, free)
    rows, columns = (take(graph.rank, index // c) * c + index % c for index in (rows, columns))
    padding = jnp.arange(free.size, count * size) % size
    blocks = jnp.zeros((3, count, size, size), values.dtype).at[1, -1, padding, padding].set(1)
    blocks = blocks.at[columns // size - rows // size + 1, rows // size, rows % size, columns % size].add(values)

    def eliminate(before: Any, row: Any) -> tuple[Any, Any]:
        left, diagonal, right = row
        pivot = diagonal - matmul(left, before)
        sizes = jnp.abs(jnp.diagonal(pivot))
        inverse = scaled_inverse(pivot, jnp.where(sizes > 0, sizes, jnp.abs(pivot).max(1)), cholesky)
        right = matmul(inverse, right)
        return right, (inverse, right)

    inverse, right = lax.scan(eliminate, jnp.zeros((size, size), values.dtype), tuple(blocks))[1]
    return BandFactors(blocks[0], inverse, right)
