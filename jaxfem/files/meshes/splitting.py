"""Cutting cells of several shapes into triangles or tetrahedra that conform. Each result comes with its parents."""

import numpy as np

# The triangles of a quadrilateral cut along one diagonal or the other: their vertices, then edge nodes.
SPLITS = np.array([[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]])
# The faces of each solid, by its number of vertices. A triangle repeats its last vertex.
FACES = {
    4: [(0, 1, 2, 2), (0, 1, 3, 3), (1, 2, 3, 3), (0, 2, 3, 3)],
    5: [(0, 1, 2, 3), (0, 1, 4, 4), (1, 2, 4, 4), (2, 3, 4, 4), (3, 0, 4, 4)],
    6: [(0, 1, 2, 2), (3, 4, 5, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    8: [(0, 1, 2, 3), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
Pieces = tuple[np.ndarray, np.ndarray]


def split_quadrilaterals(points: np.ndarray, cells: np.ndarray) -> Pieces:
    """Of first or second order, along the first diagonal, unless a reflex corner puts that outside the cell."""
    corners = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[cells[:, :4]]
    a, b, c = (corners[:, k] - corners[:, 0] for k in (1, 2, 3))
    outside, size = (np.cross(a, b) * np.cross(b, c)).sum(1) <= 0, 3 if cells.shape[1] == 4 else 6
    return _whole(np.take_along_axis(cells[:, None], SPLITS[outside.astype(int), :, :size], axis=2))


def split_solids(points: np.ndarray, cells: np.ndarray) -> Pieces:
    """Each cell's first vertex by position is joined to the faces that lie opposite it.

    Every face is cut through its own first vertex, so the two cells that share it agree (Dompierre and others, 1999).
    """
    ranks, faces = _ranks(points), cells[:, FACES[cells.shape[1]]]
    apexes = np.take_along_axis(cells, ranks[cells].argmin(1)[:, None], 1)[:, :, None, None]
    triangles = _halves(ranks, faces)
    # A face at the apex has it in both halves, so its tetrahedra repeat a vertex and are dropped.
    cones = np.concatenate([np.broadcast_to(apexes, (*triangles.shape[:3], 1)), triangles], axis=3)
    return _whole(cones.reshape(len(cells), -1, 4))


def split_faces(points: np.ndarray, faces: np.ndarray) -> Pieces:
    """Quadrilaterals, as `split_solids` cuts them."""
    return _whole(_halves(_ranks(points), faces))


def repeats_a_vertex(cells: np.ndarray) -> np.ndarray:
    """As a hexahedron does that stands for a wedge."""
    return (np.diff(np.sort(cells, axis=-1), axis=-1) == 0).any(-1)


def _halves(ranks: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """From (..., 4) to (..., 2, 3)."""
    turned = np.take_along_axis(faces, (ranks[faces].argmin(-1)[..., None] + np.arange(4)) % 4, -1)
    return turned[..., SPLITS[0, :, :3]]


def _ranks(points: np.ndarray) -> np.ndarray:
    return np.argsort(np.lexsort(points.T))


def _whole(pieces: np.ndarray) -> Pieces:
    """Of (parents, pieces, nodes), those that have not collapsed."""
    kept = ~repeats_a_vertex(pieces)
    return pieces[kept], np.nonzero(kept)[0]
