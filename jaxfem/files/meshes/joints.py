"""Warnings about cells that touch without being joined. No flux would pass between them."""

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.mesh.mesh import Mesh

# As shares of a facet's size: how near a point must be to lie on it, to count as its vertex, and to be that vertex.
ON_FACET, AT_VERTEX, SAME = 1e-4, 1e-2, 1e-8
# The vertices nearest to a facet's centre that are tried, and the facets that are tried at a time.
NEAREST, CHUNK = 8, 20_000


def warn_if_unjoined(mesh: Mesh, source: str) -> None:
    coinciding, hanging = _suspects(mesh, mesh.boundaries["boundary"])
    if len(coinciding):
        warn(
            f"{source} has points that coincide, as at {_place(mesh, coinciding)}, so the cells that meet there are "
            "not joined. Unless that is a crack, merge them in the mesher."
        )
    if len(hanging):
        more = f", and {len(hanging) - 1} more" if len(hanging) > 1 else ""
        warn(
            f"{source} has a hanging node at {_place(mesh, hanging)}{more}. It lies on the side of a cell that does "
            "not share it, so the cells there are not joined, and no flux passes. Mesh again with matching sides."
        )


def _suspects(mesh: Mesh, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy.spatial import KDTree

    vertices = np.unique(facets)
    points = (mesh.points - mesh.points[0]) / np.ptp(mesh.points, axis=0).max()
    tree, corners = KDTree(points[vertices]), points[facets]
    sizes = np.linalg.norm(corners[:, -1] - corners[:, 0], axis=1)
    gaps = np.zeros(len(points))
    gaps[vertices] = tree.query(points[vertices], [2])[0][:, 0]
    coinciding = facets[gaps[facets] <= SAME * sizes[:, None]]
    if mesh.dim == 1:
        return coinciding, vertices[:0]
    # On a curved side, a hanging node is the large cell's edge node.
    hanging = [np.intersect1d(vertices, mesh.cells[:, len(mesh.cell.vertices) :])]
    for chunk in np.array_split(corners, -(-len(corners) // CHUNK)):
        near = vertices[tree.query(chunk.mean(1), min(NEAREST, len(vertices)))[1]]
        hanging.append(near[_on_facets(points[near], chunk)])
    return coinciding, np.unique(np.concatenate(hanging))


def _on_facets(points: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """Whether points (facets, k, dim) lie on facets (facets, corners, dim), away from their corners."""
    shortest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).min(1)[:, None]
    apart = np.linalg.norm(points[:, :, None] - corners[:, None], axis=3).min(2) > AT_VERTEX * shortest
    simplices = [corners]
    if corners.shape[1] == 4:
        centres = corners.mean(1)
        simplices = [np.stack([centres, corners[:, k - 1], corners[:, k]], axis=1) for k in range(4)]
    inside = np.zeros(apart.shape, bool)
    for simplex in simplices:
        edges, offsets = simplex[:, 1:] - simplex[:, :1], points - simplex[:, :1]
        along = offsets @ _dual(edges)
        within = (along.min(2) > -ON_FACET) & (along.sum(2) < 1 + ON_FACET)
        inside |= within & (np.linalg.norm(offsets - along @ edges, axis=2) < ON_FACET * shortest)
    return inside & apart


def _dual(edges: np.ndarray) -> np.ndarray:
    """The pseudo-inverse of one edge in 2D, or of two in 3D. NumPy's takes far longer."""
    if edges.shape[1] == 1:
        return (edges / (edges**2).sum(2, keepdims=True)).swapaxes(1, 2)
    normals = np.cross(edges[:, 0], edges[:, 1])
    normals /= (normals**2).sum(1, keepdims=True)
    return np.stack([np.cross(edges[:, 1], normals), np.cross(normals, edges[:, 0])], axis=2)


def _place(mesh: Mesh, numbers: np.ndarray) -> str:
    return f"({', '.join(f'{value:.10g}' for value in mesh.points[numbers[0]])})"
