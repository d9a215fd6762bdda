"""The free rows and columns of a matrix, in compressed columns. Every matrix on one mesh shares this work."""

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxfem.base.arrays import inverse_permutation
from jaxfem.sparsity.layout import entry_places


class Band(NamedTuple):
    """Half the width, the unknowns' `order` and its inverse, and each entry's offset from the diagonal and column."""

    width: int
    order: np.ndarray
    rank: np.ndarray
    offsets: np.ndarray
    columns: np.ndarray


class Pattern:
    """Where each stored entry stands among a matrix's diagonal, upper and lower blocks, laid end to end.

    Attributes:
        diagonal, lower: the places of the entries on the diagonal, and of those on or below it.
        analyses: a library's symbolic analyses, which it may keep here.
    """

    def __init__(self, first: np.ndarray, second: np.ndarray, free: np.ndarray, components: int) -> None:
        rows, columns = entry_places(np, first, second, len(free) // components, components)
        kept, number = _narrow(np.flatnonzero(free[rows] & free[columns])), np.cumsum(free, dtype=np.int32) - 1
        self.unknowns = np.flatnonzero(free)
        self.shape = (len(self.unknowns),) * 2
        places = sparse.csc_array((kept, (number[rows[kept]], number[columns[kept]])), self.shape)
        places.sort_indices()
        self.sources, self.rows, self.starts = places.data, places.indices, places.indptr
        # The pattern is symmetric, so its entries row by row are the mirror images of those column by column.
        self.mirrors = self.matrix(np.arange(len(kept), dtype=kept.dtype)).tocsr().data
        self.diagonal = np.flatnonzero((rows == columns)[self.sources])
        self.lower = _narrow(np.flatnonzero((rows >= columns)[self.sources]))
        self.to_constrained = np.flatnonzero(free[rows] & ~free[columns])
        self.beside_constrained = number[rows[self.to_constrained]]
        self.analyses: dict[str, Any] = {}
        self._last_pieces: tuple[bytes | None, Any] = None, None

    def matrix(self, values: np.ndarray) -> Any:
        matrix = sparse.csc_array((values, self.rows, self.starts), self.shape)
        matrix.has_canonical_format = True
        return matrix

    def scaled(self, values: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """The values with each row and each column multiplied by its factor."""
        result = factors.repeat(np.diff(self.starts))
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
    couplings = matrix.copy()
    couplings.eliminate_zeros()
    return csgraph.connected_components(couplings.T, directed=False)[1]


def _narrow(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.int32) if indices[-1] < 2**31 else indices


def find_pattern(first: np.ndarray, second: np.ndarray, free: np.ndarray, components: int) -> Pattern:
    return _recall(first.astype(np.int32).tobytes(), second.astype(np.int32).tobytes(), free.tobytes(), components)


@functools.lru_cache(maxsize=4)
def _recall(first: bytes, second: bytes, free: bytes, components: int) -> Pattern:
    return Pattern(
        np.frombuffer(first, np.int32), np.frombuffer(second, np.int32), np.frombuffer(free, bool), components
    )
