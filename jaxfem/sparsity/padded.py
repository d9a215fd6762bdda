"""Sparse products by gathers from padded rows: the form that XLA runs fastest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import IN_BOUNDS, block_apply, in_one_pass, row_at, take, total
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.sparsity.patterns import ragged_ranges

# Rows up to this wide are stored slot by slot and summed in one fused pass.
NARROW = 8
# Wider rows take a loop, which compiles much faster. Where they are fused all the same, they are cut to a limit and
# stored row by row, since a pass over more than some twenty arrays at once is slow. Few entries are not worth it.
MANY_ENTRIES, WIDEST_FUSED = 2000, 16
# Costs, in slots: of one turn of that loop, of adding one row of a tail, and of having a tail to compile.
TURN_COST, SCATTER_COST, TAIL_COST = 1000, 4, 50_000


@pytree
class Slab:
    """Rows padded to one width, whose slots lie along `axis`. `rows` is None for all of them in order.

    `columns` says where each slot reads the vector. `values` holds its block, or until the slab is
    filled, the number of that block; padding has the number one past the last.
    """

    columns: np.ndarray
    values: Any
    rows: np.ndarray | None
    axis: int = static(default=0)

    def filled(self, blocks: Array) -> "Slab":
        """Blocks larger than one number are stored row by row, the order in which a reduction reads them."""
        turned = self.axis == 0 and blocks.shape[1:] != (1, 1)
        slab = Slab(self.columns.T, self.values.T, self.rows, 1) if turned else self
        return replace(slab, values=take(blocks, slab.values))

    @property
    def fused(self) -> bool:
        return self.values.shape[2:] == (1, 1) and (self.axis == 1 or len(self.columns) <= NARROW)

    def multiply(self, x: Array, start: Array | None, differences: bool) -> Array:
        centre = (x if self.rows is None else take(x, self.rows)) if differences else None
        parts, first = (self.values, jnp.asarray(self.columns)), [] if start is None else [start]
        if self.values.shape[2:] != (1, 1):
            return total([*first, _block_rows(*parts, x, centre)])
        if self.fused:
            slots = zip(*(jnp.unstack(part, axis=self.axis) for part in parts))
            return total([*first, *(_slot_product(*slot, x, centre) for slot in slots)])

        def add_slot(k: Array, y: Array) -> Array:
            return y + _slot_product(*(row_at(part, k) for part in parts), x, centre)

        start = jnp.zeros((self.columns.shape[1], 1), x.dtype) if start is None else start
        return lax.fori_loop(0, len(self.columns), add_slot, start)

    def row_sums(self) -> Array:
        return total(jnp.unstack(self.values, axis=self.axis)) if self.fused else self.values.sum(self.axis)


@jax.jit
def _slot_product(values: Array, columns: Array, x: Array, centre: Array | None) -> Array:
    return block_apply(values, take(x, columns) if centre is None else take(x, columns) - centre)


@jax.jit
def _block_rows(values: Array, columns: Array, x: Array, centre: Array | None) -> Array:
    """One reduction for all the components, so that XLA does not store what it gathers. It cannot be transposed."""
    near = take(x, columns) if centre is None else take(x, columns) - centre[:, None]
    parts = [total(values[:, :, a, b] * near[..., b] for b in range(x.shape[1])) for a in range(values.shape[2])]
    return jnp.stack(in_one_pass(parts, len(parts), [1]), axis=1)


@pytree
class PaddedRows:
    """A head with every row, and perhaps a tail that holds what the longer rows spill."""

    head: Slab
    tail: Slab | None

    @property
    def size(self) -> int:
        return self.head.values.size + (0 if self.tail is None else self.tail.values.size)

    def map(self, function: Any) -> "PaddedRows":
        tail = None if self.tail is None else replace(self.tail, values=function(self.tail.values))
        return PaddedRows(replace(self.head, values=function(self.head.values)), tail)

    def fill(self, *values: Array) -> "PaddedRows":
        """The matrix with these blocks, end to end in the order of its entries."""
        padded = jnp.concatenate([*values, jnp.zeros((1, *values[0].shape[1:]), values[0].dtype)])
        return PaddedRows(self.head.filled(padded), self.tail and self.tail.filled(padded))

    def multiply(self, x: Array, start: Array | None = None, differences: bool = False) -> Array:
        """start + Σⱼ aᵢⱼ xⱼ, or with `differences`, start + Σⱼ aᵢⱼ (xⱼ - xᵢ). Vectors are (nodes, c).

        An x that is costly to compute should come through `unfused`.
        """
        y = self.head.multiply(x, start, differences)
        if self.tail is None:
            return y
        return y.at[self.tail.rows].add(self.tail.multiply(x, None, differences), **IN_BOUNDS)

    def row_sums(self) -> Array:
        sums = self.head.row_sums()
        return sums if self.tail is None else sums.at[self.tail.rows].add(self.tail.row_sums(), **IN_BOUNDS)


def pad_rows(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int], fuse: bool) -> PaddedRows:
    """The layout for distinct entries (rows, columns), whose values will come in the same order.

    `fuse` says that wide rows are worth the time that it takes to compile them as one pass.
    """
    from scipy import sparse

    count = len(rows)
    by_row = sparse.csr_array((np.arange(count, dtype=np.int32), (rows, columns)), shape)
    starts, lengths = by_row.indptr[:-1], np.diff(by_row.indptr)
    fuse &= count >= MANY_ENTRIES
    width, tail_width = _cheapest_widths(lengths, WIDEST_FUSED if fuse else np.inf)
    all_columns, numbers = np.append(by_row.indices, np.int32(0)), np.append(by_row.data, np.int32(count))

    def slab(owners: np.ndarray | None, offsets: np.ndarray) -> Slab:
        chosen = slice(None) if owners is None else owners
        used = offsets < lengths[chosen]
        # Padding reads the row's first column again, which is already in the cache.
        entries = starts[chosen] + offsets * used
        parts = all_columns.take(entries), np.where(used, numbers.take(entries), count)
        if fuse and len(offsets) > NARROW:
            return Slab(parts[0].T, parts[1].T, owners, axis=1)
        return Slab(*parts, owners, axis=0)

    head = slab(None, np.arange(width, dtype=np.int32)[:, None])
    if width >= lengths.max():
        return PaddedRows(head, None)
    pieces = np.maximum(-(-(lengths - width) // tail_width), 0)
    owners, piece = ragged_ranges(np.zeros_like(pieces), pieces)
    return PaddedRows(head, slab(owners, width + piece * tail_width + np.arange(tail_width, dtype=np.int32)[:, None]))


def _cheapest_widths(lengths: np.ndarray, widest: Any) -> tuple[int, int]:
    """The widths of head and tail that take the least work. A long row may fill several rows of the tail."""
    sizes, counts = np.unique(lengths, return_counts=True)
    heads = np.maximum(sizes[np.unique(np.linspace(0, len(sizes) - 1, 64).astype(int))], 1)
    width, tail_width = (grid.ravel() for grid in np.meshgrid(heads, [1, 2, 3, 4, 6, 8, 16, 32]))
    width, tail_width = (np.minimum(part, widest).astype(int) for part in (width, tail_width))
    pieces = np.maximum(-(-(sizes - width[:, None]) // tail_width[:, None]), 0) @ counts
    tail = pieces * (tail_width + SCATTER_COST) + (pieces > 0) * (TAIL_COST + TURN_COST * tail_width)
    best = np.argmin(width.astype(float) * (len(lengths) + TURN_COST) + tail)
    return int(width[best]), int(tail_width[best])
