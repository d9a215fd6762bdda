"""Direct solves of a banded matrix, as a block tridiagonal one with dense blocks."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import IN_BOUNDS, all_finite, matmul, row_at, segment_sum, stored_zeros, take, tally, with_row
from jaxfem.base.limits import require_memory
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import real
from jaxfem.linear.dense import scaled_inverse
from jaxfem.linear.scales import couplings, units_and_energies
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.layout import AnyMatrix, entries, entry_places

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

        def turn(x: Array, ends: tuple[Any, Any]) -> tuple[Array, None]:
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


@pytree
class InFronts:
    """Factors of the matrix in which each unknown has a slot, and some slots are empty."""

    factors: BandFactors
    slots: Array

    def __call__(self, residual: Array) -> Array:
        load = segment_sum(residual.ravel(), self.slots, math.prod(self.factors.inverse.shape[:2]))
        return take(self.factors(load), self.slots).reshape(residual.shape)

    def transpose(self) -> "InFronts":
        return replace(self, factors=self.factors.transpose())

    def positive_definite(self) -> Array:
        return self.factors.positive_definite()


def band_shape(layout: Graph | Elemental, components: int) -> tuple[int, int]:
    """The number of blocks and their size."""
    if isinstance(layout, Elemental):
        assert layout.fronts is not None
        return layout.fronts.count, layout.fronts.size
    size = max(layout.bandwidth * components, MIN_BLOCK // components * components)
    return -(-layout.n_nodes * components // size), size


def band_operations(layout: Graph | Elemental, components: int) -> float:
    count, size = band_shape(layout, components)
    return 7.0 * count * size**3


def factor_band(layout: Graph | Elemental, matrix: AnyMatrix, operator: Any, free: Array, cholesky: bool) -> Any:
    """Factor by Cholesky, or by LU with pivoting inside each block. `free` is in the solver's order."""
    count, size = band_shape(layout, matrix.components)
    require_memory(
        f"the Cholesky factor of {free.size:,} unknowns in a band {size:,} wide",
        # Six such arrays are alive at once, and the rest is left to everything else.
        10 * count * size**2 * real().itemsize,
        'Use solver="direct", whose factors are sparse, or on Lagrange spaces solver="cg", whose memory grows only '
        "with the unknowns.",
    )
    gains: Any
    energies = units_and_energies(None if cholesky else couplings(matrix))[1]
    if isinstance(layout, Elemental):
        slots, (rows, columns, values) = _slots(layout), entries(layout, matrix, free)
        gains = segment_sum(jnp.broadcast_to(jnp.sqrt(energies), free.shape).ravel(), slots, count * size)
        gains, places = gains.reshape(count, size), (take(slots, rows), take(slots, columns))
        return InFronts(_eliminated(*places, values, gains == 0, jnp.where(gains == 0, 1, gains), cholesky), slots)
    rows, columns = entry_places(jnp, layout.edges.rows, layout.edges.columns, *free.shape)
    values = jnp.concatenate([operator.diagonal_blocks(), matrix.upper, matrix.mirrored]).ravel()
    values = jnp.where(take(free.ravel(), rows) & take(free.ravel(), columns), values, rows == columns)
    gains = jnp.tile(jnp.sqrt(energies), (count, size // matrix.components)) if np.ndim(energies) else None
    return _eliminated(
        rows, columns, values, np.arange(count * size).reshape(count, size) >= free.size, gains, cholesky
    )


def _slots(layout: Elemental) -> Array:
    """The unknowns of each front fill its block from the start."""
    fronts: Any = layout.fronts
    last = jnp.full(layout.grouping.starts[-1], fronts.count, jnp.int32)
    unknowns = layout.unknowns(layout.patch((), 1, tuple(range(len(layout.cell_nodes)))))
    own = last.at[unknowns].min(jnp.broadcast_to(fronts.of_cells, unknowns.shape), **IN_BOUNDS)
    ranked, order = lax.sort_key_val(own, places := jnp.arange(len(own), dtype=jnp.int32))
    within = places - lax.cummax(jnp.where(ranked != jnp.roll(ranked, 1), places, 0))
    # Spaces that were built on meshes with other cells could overfill a front. Their solve then fails.
    return last.at[order].set(ranked * fronts.size + jnp.minimum(within, fronts.size - 1), **IN_BOUNDS)


def _eliminated(rows: Array, columns: Array, values: Array, padding: Any, gains: Any, cholesky: bool) -> BandFactors:
    """`padding` marks the empty slots (blocks, size), and `gains` are as for `scaled_inverse`."""
    count, size = padding.shape
    # Each row of the strip holds three blocks: the one on the left, the one on the diagonal, and the one on the right.
    places = rows, columns - rows + lax.rem(rows, np.int32(size)) + size
    strip = stored_zeros((count * size, 3 * size), values.dtype).at[places].add(values, **IN_BOUNDS)
    identity = np.eye(size, dtype=bool)

    def eliminate(before: Array, row: tuple[Array, Any, Any]) -> tuple[Array, tuple[Array, Array]]:
        left, diagonal, right = jnp.split(row[0], 3, axis=1)
        pivot = jnp.where(row[1] & identity, 1, diagonal - matmul(left, before))
        own, widest = tally(maxima=[jnp.where(identity, jnp.abs(pivot), 0), jnp.abs(pivot)], axis=1)
        inverse = scaled_inverse(pivot, jnp.where(own > 0, own, widest), cholesky, 1.0 if gains is None else row[2])
        sides = matmul(inverse, jnp.concatenate([left, right], axis=1))
        return sides[:, size:], (inverse, sides)

    start = jnp.zeros((size, size), values.dtype)
    return BandFactors(*lax.scan(eliminate, start, (strip.reshape(count, size, -1), padding, gains))[1])
