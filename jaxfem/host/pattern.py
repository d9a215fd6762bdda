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
from jaxfem.sparsity.element_matrix import Patch
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.layout import entry_places


class Band(NamedTuple):
    """Half the width, the unknowns' `order` and its inverse, and each entry's offset from the diagonal and column."""

    width: int
    order: np.ndarray
    rank: np.ndarray
    offsets: np.ndarray
    columns: np.ndarray


class Pattern:
    """Where a matrix's entries are stored.

    Attributes:
        sources: each stored value's entry; or if entries are `repeated` in one place, each entry's stored value.
        to_constrained, beside_constrained: the entries in a free row and another column, and their rows.
        diagonal, lower: the places of the stored values on the diagonal, and of those on or below it.
        analyses: a library's symbolic analyses, which it may keep here.
    """

    sources: np.ndarray
    to_constrained: np.ndarray
    beside_constrained: np.ndarray

    def __init__(self, structure: Any, free: np.ndarray, repeated: bool) -> None:
        structure.sort_indices()
        self.unknowns, self.repeated, self.shape = np.flatnonzero(free), repeated, structure.shape
        self.rows, self.starts = structure.indices.astype(np.int32, copy=False), structure.indptr
        # The pattern is symmetric, so its entries row by row are the mirror images of those column by column.
        self.mirrors = self.matrix(np.arange(len(self.rows), dtype=self.starts.dtype)).tocsr().data
        offsets = self.rows - np.arange(self.shape[0], dtype=np.int32).repeat(np.diff(self.starts))
        self.diagonal, self.lower = np.flatnonzero(offsets == 0), _narrow(np.flatnonzero(offsets >= 0))
        self.analyses: dict[str, Any] = {}
        self._last_pieces: tuple[bytes | None, Any] = None, None

    def values(self, entries: np.ndarray) -> np.ndarray:
        """In the stored order."""
        if not self.repeated:
            return entries.take(self.sources)
        sums = np.zeros(len(self.rows) + 1, entries.dtype)
        np.add.at(sums, self.sources, entries)
        return sums[:-1]

    def matrix(self, values: np.ndarray) -> Any:
        matrix = sparse.csc_array((values, self.rows, self.starts), self.shape)
        matrix.has_canonical_format = True
        return matrix

    def scale(self, values: np.ndarray, factors: np.ndarray) -> None:
        """Multiply each row and each column by its factor, in place."""
        values *= factors.repeat(np.diff(self.starts))
        values *= factors.take(self.rows, mode="clip")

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
        rows, columns = entry_places(np, first, second, len(free) // components, components)
        kept, number = _narrow(np.flatnonzero(free[rows] & free[columns])), np.cumsum(free, dtype=np.int32) - 1
        places = sparse.csc_array((kept, (number[rows[kept]], number[columns[kept]])), (int(free.sum()),) * 2)
        pattern = Pattern(places, free, repeated=False)
        pattern.sources, pattern.to_constrained = places.data, np.flatnonzero(free[rows] & ~free[columns])
        pattern.beside_constrained = number[rows[pattern.to_constrained]]
        return pattern

    return _recall(_Request((components, *(part.tobytes() for part in (first, second, free))), [make]))


def element_pattern(layout: Elemental, patches: tuple[Patch, ...], free: np.ndarray) -> Pattern:
    """For the diagonal, and then the patches' blocks."""
    key = layout.grouping, patches, *(part.tobytes() for part in (*jax.tree.leaves(layout), free))
    return _recall(_Request(key, [lambda: _of_elements([np.asarray(layout.unknowns(each)) for each in patches], free)]))


def _of_elements(unknowns: list[np.ndarray], free: np.ndarray) -> Pattern:
    """It goes column by column, since lists of all the entries' rows and columns would take more than the factors."""
    count = int(free.sum())
    number = np.where(free, np.cumsum(free, dtype=np.int32) - 1, np.int32(-1))
    elements = [number[None], *(number[own] for own in unknowns)]

    def incidence(own: np.ndarray) -> Any:
        places = np.nonzero(own >= 0)
        return sparse.csr_array(
            (np.ones(len(places[0]), bool), (places[1].astype(np.int32), own[places])), (own.shape[1], count)
        )

    holds = sparse.vstack([incidence(own) for own in elements], format="csr")
    pattern, start, beside = Pattern(sparse.csc_array(holds.T @ holds), free, repeated=True), 0, []
    stored = pattern.matrix(np.arange(len(pattern.rows), dtype=pattern.starts.dtype))
    pattern.sources = np.full(sum(len(own) * own.size for own in elements), len(pattern.rows), stored.dtype)
    for own, column in ((each, column) for each in elements for column in each):
        rows, columns = own.ravel(), np.tile(column, len(own))
        if len(kept := np.flatnonzero((rows >= 0) & (columns >= 0))):
            pattern.sources[start + kept] = stored[rows[kept], columns[kept]]
        held = np.flatnonzero((rows >= 0) & (columns < 0))
        beside.append([start + held, rows[held]])
        start += own.size
    pattern.to_constrained, pattern.beside_constrained = np.concatenate(beside, axis=1)
    return pattern


@dataclasses.dataclass(frozen=True)
class _Request:
    """What fixes a pattern, and a list with the way to make it. That is taken out, so the cache holds no buffer."""

    key: tuple[Any, ...]
    makers: list[Callable[[], Pattern]] = dataclasses.field(compare=False)


@functools.lru_cache(maxsize=4)
def _recall(request: _Request) -> Pattern:
    return request.makers.pop()()
