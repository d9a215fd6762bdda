"""Layers of cells that sweep a mesh. They make the matrix of any fields on it block tridiagonal."""

from typing import Any

import numpy as np

from jaxfem.base.pytree import pytree, static

# Below this, the loop over fronts costs more than their arithmetic.
LEAST_CELLS = 8


@pytree
class Fronts:
    """Cells that share a vertex lie in one front or in two that follow each other.

    A node belongs to the first front that holds it, and no front has more than `size` nodes.
    """

    of_cells: Any
    count: int = static()
    size: int = static()


def sweep(vertices: np.ndarray, cell_nodes: np.ndarray, in_a_row: bool = False) -> Fronts:
    """For cells with these vertices and nodes, both (cells, k). The fronts do not depend on the vertices' numbers."""
    layers = np.arange(len(vertices), dtype=np.int32) // LEAST_CELLS if in_a_row else _merged(_layers(vertices))
    count = int(layers.max()) + 1
    first = np.full(cell_nodes.max() + 1, count, np.int32)
    for nodes in cell_nodes.T:
        np.minimum.at(first, nodes, layers)
    return Fronts(layers, count, int(np.bincount(first).max()))


def _layers(vertices: np.ndarray) -> np.ndarray:
    """Each cell's distance from a far end of its piece. The pieces follow each other."""
    from scipy import sparse
    from scipy.sparse import csgraph

    cells, size = len(vertices), len(vertices) + vertices.max() + 1
    starts = np.minimum(np.arange(size + 1), cells) * vertices.shape[1]
    graph = sparse.csr_array((np.ones(vertices.size), cells + vertices.ravel(), starts), (size, size))
    graph = graph + graph.T
    pieces, distances = np.zeros(cells, int), _distances(graph, np.zeros(1, int))[:cells]
    if distances.min() < 0:
        _, seeds, pieces = np.unique(csgraph.connected_components(graph)[1][:cells], True, True)
        distances = _distances(graph, seeds)[:cells]

    def lengths(distances: np.ndarray) -> np.ndarray:
        np.maximum.at(longest := np.zeros(pieces.max() + 1, distances.dtype), pieces, distances)
        return longest

    far = np.flatnonzero(distances == lengths(distances)[pieces])
    distances = _distances(graph, far[np.unique(pieces[far], return_index=True)[1]])[:cells]
    return distances + np.append(0, np.cumsum(lengths(distances) + 1))[pieces]


def _distances(graph: Any, seeds: np.ndarray) -> np.ndarray:
    """In steps from cell to vertex to cell, from the nearest seed; or -1. Several seeds hang on one further node."""
    from scipy import sparse
    from scipy.sparse import csgraph

    root, several = graph.shape[0], len(seeds) > 1
    if several:
        parts = np.append(graph.indices, seeds), np.append(graph.indptr, graph.nnz + len(seeds))
        graph = sparse.csr_array((np.ones(len(parts[0])), *parts), (root + 1,) * 2)
    order, before = csgraph.breadth_first_order(graph, root if several else seeds[0])
    distances = np.full(root + 1, -1)
    distances[order] = _depths(order, before) // 2
    return distances


def _depths(order: np.ndarray, before: np.ndarray) -> np.ndarray:
    """In a breadth-first order, each layer ends with the last child of the layer before."""
    rank = np.empty(len(before), np.int32)
    rank[order] = np.arange(len(order))
    last_child, ends = np.bincount(rank[before[order[1:]]], minlength=len(order)).cumsum(), [0]
    while ends[-1] < len(order) - 1:
        ends.append(int(last_child[ends[-1]]))
    return np.arange(len(ends)).repeat(np.diff(ends, prepend=-1))


def _merged(layers: np.ndarray) -> np.ndarray:
    """Short layers share a front. All fronts are padded to one size, and a few cells alone may have no inverse."""
    sizes, fronts, filled = np.bincount(layers).tolist(), [0], 0
    room = max(*sizes, LEAST_CELLS)
    for size in sizes:
        full = filled + size > room and filled >= LEAST_CELLS
        fronts.append(fronts[-1] + full)
        filled = size if full else filled + size
    return np.array(fronts[1:], np.int32)[layers]
