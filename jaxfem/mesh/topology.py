"""Which cells share which vertices."""

import numpy as np

from jaxfem.reference.cells import Cell

# No facet that someone has drawn lies along this direction, so it breaks every tie.
OBLIQUE = np.array([0.8137, 0.5419, 0.2104])


def cell_heights(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """How far along that direction each cell lies, times its number of points."""
    return sum((points @ OBLIQUE[: points.shape[1]]).take(cells.T))  # type: ignore[return-value]


def vertex_set_keys(rows: np.ndarray) -> np.ndarray:
    """One integer a row, equal for the rows that hold the same vertices in any order."""
    columns = _sorted_columns(rows)
    base = int(rows.max(initial=0)) + 1
    keys = columns[0].astype(np.int64)
    for column in columns[1:]:
        if int(keys.max(initial=0)) >= 2**62 // base:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return keys


def _sorted_columns(rows: np.ndarray) -> list[np.ndarray]:
    """Exchanging whole columns is several times as fast as sorting millions of tiny rows."""
    columns = list(rows.T)
    for end in range(len(columns) - 1, 0, -1):
        for k in range(end):
            pair = columns[k], columns[k + 1]
            columns[k : k + 2] = np.minimum(*pair), np.maximum(*pair)
    return columns


def all_facets(cell: Cell, cells: np.ndarray) -> np.ndarray:
    """The vertices of every cell's facets. Facet f of cell c is row c × facets + f, its *side* number."""
    return cells[:, np.array(cell.facets)].reshape(-1, len(cell.facets[0]))


def pair_sides(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sides that lie on the outside, and the pairs (n, 2) of sides that meet."""
    keys = vertex_set_keys(facets)
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order]) == 0)
    pairs = np.column_stack([order[shared], order[shared + 1]])
    alone = np.ones(len(facets), bool)
    alone[pairs] = False
    return np.flatnonzero(alone), pairs


def find_sides(cell: Cell, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """A side for each of the facets `wanted`, or -1 where no cell has that facet."""
    return find_both_sides(cell, cells, wanted)[0]


def find_both_sides(cell: Cell, cells: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The sides (2, n) of these facets, which are the same on the outside."""
    touched = np.zeros(max(cells.max(), wanted.max(initial=0)) + 1, bool)
    touched[wanted] = True
    near = np.flatnonzero(touched[cells[:, : len(cell.vertices)]].sum(1) >= wanted.shape[1])
    if len(near) == 0:
        return np.full((2, len(wanted)), -1)
    keys = vertex_set_keys(np.concatenate([wanted, all_facets(cell, cells[near])]))
    sought, present = keys[: len(wanted)], keys[len(wanted) :]
    order = np.argsort(present, kind="stable")
    ranked = present[order]
    found = order.take([np.searchsorted(ranked, sought), np.searchsorted(ranked, sought, "right") - 1], mode="clip")
    owner, local = np.divmod(found, len(cell.facets))
    return np.where(present[found] == sought, near[owner] * len(cell.facets) + local, -1)


def distinct_rows(rows: np.ndarray) -> np.ndarray:
    """The first row with each set of vertices, in their order."""
    return np.sort(np.unique(vertex_set_keys(rows), return_index=True)[1])
