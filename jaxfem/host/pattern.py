"""The free rows and columns of a matrix, in compressed columns. Every matrix on one mesh shares this work."""

import functools
from typing import Any

import numpy as np
from scipy import sparse

from jaxfem.sparsity.layout import entry_places


class Pattern:
    """Where each stored entry stands among a matrix's diagonal, upper and lower blocks, laid end to end.

    Attributes:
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
        self.columns = np.repeat(np.arange(self.shape[0], dtype=np.int32), np.diff(self.starts))
        # The pattern is symmetric, so its entries row by row are the mirror images of those column by column.
        self.mirrors = self.matrix(np.arange(len(kept), dtype=kept.dtype)).tocsr().data
        self.to_constrained = np.flatnonzero(free[rows] & ~free[columns])
        self.beside_constrained = number[rows[self.to_constrained]]
        self.analyses: dict[str, Any] = {}

    def matrix(self, values: np.ndarray) -> Any:
        matrix = sparse.csc_array((values, self.rows, self.starts), self.shape)
        matrix.has_canonical_format = True
        return matrix


def _narrow(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.int32) if indices[-1] < 2**31 else indices


def find_pattern(first: np.ndarray, second: np.ndarray, free: np.ndarray, components: int) -> Pattern:
    return _recall(first.astype(np.int32).tobytes(), second.astype(np.int32).tobytes(), free.tobytes(), components)


@functools.lru_cache(maxsize=4)
def _recall(first: bytes, second: bytes, free: bytes, components: int) -> Pattern:
    return Pattern(
        np.frombuffer(first, np.int32), np.frombuffer(second, np.int32), np.frombuffer(free, bool), components
    )
