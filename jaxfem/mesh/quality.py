"""The sizes and shapes of a mesh's cells."""

import numpy as np

from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.validity import jacobians
from jaxfem.reference.cells import Cell
from jaxfem.reference.jacobians import determinant
from jaxfem.reference.quadrature import cell_rule, gauss


def cell_volumes(mesh: Mesh) -> np.ndarray:
    points, weights = cell_rule(gauss(1 if mesh.geometry.affine else 3), mesh.cell)
    parts = (w * determinant(jacobians(mesh.geometry, mesh.points, mesh.cells, at)) for at, w in zip(points, weights))
    return np.abs(np.asarray(sum(parts)))


def edge_lengths(mesh: Mesh) -> np.ndarray:
    """The chords, (edges, cells)."""
    ends = mesh.cells.T[np.array(mesh.cell.edges or [(0, 1)])]
    return np.linalg.norm(mesh.points[ends[:, 0]] - mesh.points[ends[:, 1]], axis=-1)


def cell_quality(mesh: Mesh) -> np.ndarray:
    """Each cell's volume over that of the regular cell with its root-mean-square edge: 1 at best, 0 when flat."""
    regular = (1.0, 3**0.5 / 4, 2**0.5 / 12)[mesh.dim - 1] if mesh.cell.simplex else 1.0
    return np.minimum(cell_volumes(mesh) / (regular * (edge_lengths(mesh) ** 2).mean(0) ** (mesh.dim / 2)), 1)


def stretch(corners: np.ndarray, cell: Cell) -> float:
    """The cells' length over their thickness, as a root mean square by volume, from their corners (dim, k, cells)."""
    ends = [cell.vertices.index(tuple(axis)) for axis in np.eye(cell.dim)]
    edges = corners[:, ends] - corners[:, :1]
    edges /= np.abs(edges).max()
    volumes = np.abs(determinant(list(edges)))
    faces = edges if cell.dim == 2 else np.cross(edges, np.roll(edges, 1, axis=1), axis=0)
    squares = np.einsum("ijc,ijc->c", edges, edges) * np.einsum("ijc,ijc->c", faces, faces)
    return float(np.sqrt((squares / volumes).sum() / volumes.sum() / (cell.dim - 1)))
