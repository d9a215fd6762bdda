"""Sparsity patterns on the host, as SciPy matrices whose values are their entries' numbers."""

from typing import Any

import numpy as np

from jaxfem.base.limits import require_size

Pattern = Any  # a SciPy CSR array; SciPy is imported only when a pattern is made


def pattern_of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> Pattern:
    """The distinct entries among (rows, columns), numbered row by row."""
    from scipy import sparse

    return numbered(sparse.csr_array((np.ones(rows.size, bool), (rows.ravel(), columns.ravel())), shape))


def numbered(pattern: Pattern) -> Pattern:
    pattern.sort_indices()
    pattern.data = np.arange(pattern.nnz, dtype=np.int32)
    return pattern


def entry_rows(pattern: Pattern) -> np.ndarray:
    return np.repeat(np.arange(pattern.shape[0], dtype=np.int32), np.diff(pattern.indptr))


def entry_numbers(pattern: Pattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if rows.size == 0:
        return np.zeros(rows.shape, np.int32)
    return np.asarray(pattern[rows.ravel(), columns.ravel()]).reshape(rows.shape)


def edge_numbers(edges: Pattern, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Where entries stand among [upper, lower]: the edges i < j, and then their mirror images."""
    found = entry_numbers(edges, np.minimum(rows, columns), np.maximum(rows, columns))
    return found + np.int32(edges.nnz) * (rows > columns)


def ragged_ranges(starts: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ranges [start, start + length) end to end: which range each item is from, and its value."""
    ends = np.cumsum(lengths, dtype=np.int64)
    require_size("the multigrid pattern", int(ends[-1]) if len(ends) else 0, 24, "Use fewer cells or a lower degree.")
    owners = np.repeat(np.arange(len(starts), dtype=np.int32), lengths)
    shifts = np.repeat((starts - ends + lengths).astype(np.int32), lengths)
    return owners, shifts + np.arange(len(owners), dtype=np.int32)
