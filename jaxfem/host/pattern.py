"""The free rows and columns of a matrix, in compressed columns. Every matrix on one mesh shares this work."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxfem.base.arrays import inverse_permutation
from jaxfem.sparsity.elemental import Elemental, Patch
from jaxfem.sparsity.layout import entry_places


class Band(NamedTuple):
    """Half the width, the unknowns' `order` and its inverse, and each entry's offset from the diagonal and column."""

    width: int
    order: np.ndarray
    rank: np.ndarray
    offsets: np.ndarray
    columns: np.ndarray


class Pattern:
    """The entries at some rows and columns, of which several may stand in one place if they are `repeated`.

    Attributes:
        diagonal, lower: the places of the stored values on the diagonal, and of those on or below it.
        analyses: a library's symbolic analyses, which it may keep here.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, free: np.ndarray, repeated: bool) -> None:
        kept, number = _narrow(np.flatnonzero(free[rows] & free[columns])), np.cumsum(free, dtype=np.int32) - 1
        self.unknowns, self.repeated, ends = np.flatnonzero(free), repeated, (number[rows[kept]], number[columns[kept]])
        self.shape = (len(self.unknowns),) * 2
        places = sparse.csc_array((np.ones(len(kept), bool) if repeated else kept, ends), self.shape)
        places.sort_indices()
        # Summing in place leaves the indices a view of a longer array.
        self.sources, self.rows, self.starts = places.data, places.indices.copy(), places.indptr
        stored = self.matrix(np.arange(len(self.rows), dtype=kept.dtype))
        if repeated:
            self.sources = np.full(len(rows), len(self.rows), kept.dtype)
            self.sources[kept] = stored[ends]
        # The pattern is symmetric, so its entries row by row are the mirror images of those column by column.
        self.mirrors = stored.tocsr().data
        offsets = self.rows - np.arange(self.shape[0], dtype=np.int32).repeat(np.diff(self.starts))
        self.diagonal, self.lower = np.flatnonzero(offsets == 0), _narrow(np.flatnonzero(offsets >= 0))
        self.to_constrained = np.flatnonzero(free[rows] & ~free[columns])
        self.beside_constrained = number[rows[self.to_constrained]]
        self.analyses: dict[str, Any] = {}
        self._last_pieces: tuple[bytes | None, Any] = None, None

    def values(self, entries: np.ndarray) -> np.ndarray:
        """In the stored order. `sources` has each value's entry, or if they are repeated, each entry's value."""
        if not self.repeated:
            return entries.take(self.sources)
        sums = np.zeros(len(self.rows) + 1, entries.dtype)
        np.add.at(sums, self.sources, entries)
        return sums[:-1]

    def matrix(self, values: np.ndarray) -> Any:
        matrix = sparse.csc_array((values, self.rows, self.starts), self.shape)
        matrix.has_canonical_format = True
        return matrix

    def scaled(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The values with each row and each column multiplied by its factor."""
        result = factors.astype(values.dtype).repeat(np.diff(self.starts))
        result *= values
        result *= factors.take(self.rows, mode="clip")
        return result

    def pieces(self, values: np.ndarray) -> np.ndarray:
        """Numbers each unknown by the piece to which the values that are not zero join it."""
        zeros, (known, pieces) = np.packbits(values == 0).tobytes(), self._last_pieces
        if zeros != known:
            self._last_pieces = zeros, (pieces := _connected(self.matrix(values)))
        return pieces

    @functools.cached_property
    def band(self) -> Band:
        """In the present order, or in Cuthill and McKee's if that is narrower."""
        plain = np.arange(self.shape[0], dtype=np.int32)
        columns = plain.repeat(np.diff(self.starts))

        def in_order(order: np.ndarray) -> Band:
            rank = inverse_permutation(order)
            offsets = rank[self.rows] - rank[columns]
            return Band(int(offsets.max()), order, rank, offsets, rank[columns])

        swept = csgraph.reverse_cuthill_mckee(self.matrix(np.ones(len(self.rows))), symmetric_mode=True)
        return min(map(in_order, (plain, swept)), key=lambda band: band.width)


def _connected(matrix: Any) -> np.ndarray:
    couplings = abs(matrix)
    couplings.eliminate_zeros()
    return csgraph.connected_components(couplings.T, directed=False)[1]


def _narrow(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.int32) if indices[-1] < 2**31 else indices


def edge_pattern(first: np.ndarray, second: np.ndarray, free: np.ndarray, components: int) -> Pattern:
    """For a matrix's diagonal, upper and lower blocks, laid end to end."""

    def make() -> Pattern:
        return Pattern(*entry_places(np, first, second, len(free) // components, components), free, repeated=False)

    return _recall(_Request((components, *(part.tobytes() for part in (first, second, free))), [make]))


def element_pattern(layout: Elemental, patches: tuple[Patch, ...], free: np.ndarray) -> Pattern:
    """For the diagonal, and then the patches' blocks."""
    key = layout.grouping, patches, *(part.tobytes() for part in (*jax.tree.leaves(layout), free))
    return _recall(_Request(key, [lambda: Pattern(*map(np.asarray, layout.places(patches)), free, repeated=True)]))


@dataclasses.dataclass(frozen=True)
class _Request:
    """What fixes a pattern, and a list with the way to make it. That is taken out, so the cache holds no buffer."""

    key: tuple[Any, ...]
    makers: list[Callable[[], Pattern]] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=4)
def _recall(request: _Request) -> Pattern:
    return request.makers.pop()()
