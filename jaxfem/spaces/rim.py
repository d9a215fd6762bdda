"""How far a curved boundary may lie outside the cells that approximate it."""

import itertools

import numpy as np

from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.topology import pair_sides

# Neighbouring facets that turn by more than this meet in a corner, and not along a curve.
CORNER = np.radians(40)


def rim_bulge(mesh: Mesh, sides: np.ndarray) -> float:
    """As a share of the mesh's size, and about twice as far as the arc through any two neighbouring outside facets."""
    if mesh.dim == 1:
        return 0.0
    cells, local = np.divmod(sides, len(mesh.cell.facets))
    facets = np.take_along_axis(mesh.cells[cells], np.array(mesh.cell.facets)[local], axis=1)
    points = mesh.points[facets]
    spans = points[:, 1:] - points[:, :1]
    normals = np.cross(spans[:, 0], spans[:, 1]) if mesh.dim == 3 else spans[:, 0, ::-1] * [1, -1]
    centres = points.mean(1)
    outwards = np.sign((normals * (centres - mesh.points[mesh.cells[cells]].mean(1))).sum(1))
    normals *= (outwards / np.linalg.norm(normals, axis=1))[:, None]

    ridges = list(itertools.combinations(range(facets.shape[1]), mesh.dim - 1))
    first, second = pair_sides(facets[:, ridges].reshape(-1, mesh.dim - 1))[1].T // len(ridges)
    turn = normals[first] - normals[second]
    angles = np.linalg.norm(turn, axis=1)
    convex = (turn * (centres[first] - centres[second])).sum(1) > 0
    widths = np.linalg.norm(spans, axis=2).max(1)
    bulges = np.maximum(widths[first], widths[second]) * angles * (mesh.dim - 1) / 4
    # A parabola follows an arc more closely than a chord does.
    bulges *= 1 if mesh.geometry.degree == 1 else angles**2 / 8
    return float(bulges[convex & (angles < CORNER)].max(initial=0) / np.ptp(points, axis=(0, 1)).max())
