"""Refining chosen simplices by Rivara's method: a cell with a split edge is cut through its longest edge.

Both cells at a face cut it alike, since they go by one order of the edges. So no node is left hanging.
"""

import itertools

import numpy as np

from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.periodic import Pair, match_parts
from jaxfem.reference.cells import vertex_weights

# Lengths are taken in a slightly skewed metric. It breaks ties by direction, and so alike on periodic sides.
SKEW = np.eye(3) + 1e-4 * np.array([[0.71, 0.43, 0.19], [0, 0.37, 0.29], [0, 0, 0]])
KEY_BASE = 2**32


class _Midpoints:
    """The edges that are split, by sorted keys, and the points with those edges' midpoints added.

    `images` has a row for each way across a periodic pair: each point's match there, or -1.
    """

    def __init__(self, mesh: Mesh, pairs: tuple[Pair, ...]) -> None:
        self.points, self.keys, self.numbers = mesh.points, np.array([-1]), np.array([-1])
        rows = [match_parts(mesh, way).images for pair in pairs for way in (pair, pair[::-1])]
        self.images = np.array(rows, int).reshape(len(rows), len(mesh.points))

    def find(self, ends: np.ndarray) -> np.ndarray:
        """The midpoints of edges (..., 2), or -1."""
        keys = _keys(ends)
        places = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[places] == keys, self.numbers[places], -1)

    def add(self, ends: np.ndarray) -> None:
        keys = np.unique(_keys(ends[self.find(ends) < 0]))
        if len(keys) == 0:
            return
        new, numbers = np.column_stack(np.divmod(keys, KEY_BASE)), len(self.points) + np.arange(len(keys))
        self.points = np.concatenate([self.points, self.points[new].mean(1)])
        places = np.searchsorted(self.keys, keys)
        self.keys, self.numbers = np.insert(self.keys, places, keys), np.insert(self.numbers, places, numbers)
        self.images = np.pad(self.images, ((0, 0), (0, len(keys))), constant_values=-1)
        for way, across in enumerate(self.images[:, new]):
            matched = (across >= 0).all(1)
            self.add(across[matched])
            self.images[way, numbers[matched]] = self.find(across[matched])

    def cut(self, simplices: np.ndarray, *carried: np.ndarray) -> tuple[np.ndarray, ...]:
        """The simplices once none has a split edge, and their parents. `carried` are coordinates at their vertices."""
        edges, parents = _edges(simplices.shape[1]), np.arange(len(simplices))
        while True:
            touched = np.zeros(len(self.points), bool)
            touched[np.concatenate(np.divmod(self.keys[1:], KEY_BASE))] = True
            near = np.flatnonzero(touched[simplices].sum(1) >= 2)
            due = near[(self.find(simplices[near][:, edges]) >= 0).any(1)]
            if len(due) == 0:
                order = np.argsort(parents, kind="stable")
                return tuple(array[order] for array in (simplices, parents, *carried))
            ends, dim = simplices[due][:, edges], self.points.shape[1]
            steps = (self.points[ends[..., 1]] - self.points[ends[..., 0]]) @ SKEW[:dim, :dim]
            a, b = edges[(steps**2).sum(2).argmax(1)].T
            longest = np.column_stack([simplices[due, a], simplices[due, b]])
            self.add(longest)
            simplices, parents = _halved(simplices, due, a, b, self.find(longest)), np.append(parents, parents[due])
            carried = tuple(_halved(array, due, a, b, (array[due, a] + array[due, b]) / 2) for array in carried)


def bisect(mesh: Mesh, chosen: np.ndarray, pairs: tuple[Pair, ...] = ()) -> tuple[Mesh, np.ndarray]:
    """The mesh with every edge of the chosen cells halved, and each new cell's parent."""
    cell, midpoints = mesh.cell, _Midpoints(mesh, pairs)
    cells = mesh.cells[:, : mesh.dim + 1].astype(int)
    midpoints.add(cells[chosen][:, _edges(mesh.dim + 1)].reshape(-1, 2))
    curved = [np.tile(np.array(cell.vertices, float), (len(cells), 1, 1))] if mesh.geometry.degree > 1 else []
    cells, parents, *corners = midpoints.cut(cells, *curved)
    facets = {name: midpoints.cut(part.astype(int))[0] for name, part in mesh.boundaries.items()}
    points = midpoints.points
    if curved:
        points, cells = _curved(mesh, len(points), cells, parents, corners[0])
    used = np.flatnonzero(np.bincount(cells.ravel(), minlength=len(points)))
    if mesh.dim == 1:
        # Only a line that is numbered from left to right has the fast layout.
        used, order = used[np.argsort(points[used, 0])], np.argsort(points[cells, 0].mean(1))
        cells, parents = cells[order], parents[order]
    numbers = np.zeros(len(points), np.int32)
    numbers[used] = np.arange(len(used))
    regions = {name: np.isin(parents, members) for name, members in mesh.regions.items()}
    facets, point_sets = ({name: numbers[part] for name, part in named.items()} for named in (facets, mesh.point_sets))
    return Mesh(points[used], numbers[cells], None, facets, regions, point_sets), parents


def _curved(
    mesh: Mesh, count: int, cells: np.ndarray, parents: np.ndarray, corners: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Points and cells of second order, placed by their parents' maps. `corners` are in the parents' coordinates."""
    edges = np.unique(_keys(cells[:, np.array(mesh.cell.edges)]), return_inverse=True)[1].reshape(len(cells), -1)
    cells, reference = (
        np.column_stack([cells, count + edges]),
        vertex_weights(mesh.cell, mesh.geometry.points) @ corners,
    )
    points, around = np.zeros((cells.max() + 1, mesh.dim)), mesh.points[mesh.cells[parents]]
    points[cells] = around[:, :1] + mesh.geometry.values(reference) @ (around - around[:, :1])
    points[mesh.cells[:, : mesh.dim + 1]] = mesh.points[mesh.cells[:, : mesh.dim + 1]]
    return points, cells


def _halved(array: np.ndarray, rows: np.ndarray, a: np.ndarray, b: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """The middle takes the place of vertex b in those rows, and of vertex a in copies of them at the end."""
    both = np.concatenate([array, array[rows]])
    both[rows, b] = both[len(array) + np.arange(len(rows)), a] = middle
    return both


def _edges(vertices: int) -> np.ndarray:
    return np.array(list(itertools.combinations(range(vertices), 2)), int).reshape(-1, 2)


def _keys(ends: np.ndarray) -> np.ndarray:
    first, second = ends[..., 0].astype(np.int64), ends[..., 1]
    return np.minimum(first, second) * KEY_BASE + np.maximum(first, second)
