"""Choosing one side of the facets inside a mesh, by its geometry and never by its numbering."""

import numpy as np

from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.topology import OBLIQUE, find_both_sides, pair_sides


def both_sides(mesh: Mesh, facets: np.ndarray) -> np.ndarray:
    """The sides (2, n) of each facet, which are the same on the outside. The first row is one side all along.

    That is the side in the first region by name that has just one side of every facet. If there is none, it is the
    inside of a closed piece, and the side with the lower coordinates of an open one.
    """
    both = find_both_sides(mesh.cell, mesh.cells, facets)
    inside = both[0] != both[1]
    if inside.any():
        pairs = both[:, inside]
        held = (in_region(mesh, name, pairs) for name in sorted(mesh.regions))
        first = next((within[0] for within in held if (within[0] != within[1]).all()), None)
        both[:, inside] = np.where(_faces_forward(mesh, pairs[0]) if first is None else first, pairs, pairs[::-1])
    return both


def in_region(mesh: Mesh, name: str, sides: np.ndarray) -> np.ndarray:
    return np.isin(sides // len(mesh.cell.facets), mesh.regions[name])


def _faces_forward(mesh: Mesh, sides: np.ndarray) -> np.ndarray:
    """Whether each side's outward normal agrees with one that is continuous along its piece."""
    cells, local = np.divmod(sides, len(mesh.cell.facets))
    facets = np.take_along_axis(mesh.cells[cells], np.array(mesh.cell.facets)[local], axis=1)
    corners, middles = mesh.points[facets], mesh.points[mesh.cells[cells]].mean(1)
    centres = corners.mean(1)
    if mesh.dim == 1:
        return centres[:, 0] > middles[:, 0]
    spokes = corners - centres[:, None]
    normals = np.cross(spokes, np.roll(spokes, -1, 1)).sum(1) if mesh.dim == 3 else spokes[:, 1, ::-1] * [1, -1]
    pieces, signs = _orientations(facets)
    # Seen from afar, an open piece faces one way, and the flux of x through a closed one is its volume.
    afar = mesh.points.min(0) - 1e3 * np.ptp(mesh.points, axis=0).max() * OBLIQUE[: mesh.dim]
    facing = np.bincount(pieces, signs * (normals * (centres - afar)).sum(1))
    return signs * facing[pieces] * (normals * (centres - middles)).sum(1) > 0


def _orientations(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each facet's piece, and a sign with which neighbours run through what they share in opposite directions."""
    from scipy.sparse import coo_array, csgraph

    count, corners = facets.shape
    if corners == 2:
        ridges, forward = facets.reshape(-1, 1), np.tile([False, True], count)
    else:
        ridges = np.stack([facets, np.roll(facets, -1, 1)], 2).reshape(-1, 2)
        forward = ridges[:, 0] < ridges[:, 1]
    pairs = pair_sides(ridges)[1]
    # Where three or more facets meet, no orientation suits them all, so the pieces end there.
    pairs = pairs[(np.bincount(pairs.ravel(), minlength=len(ridges))[pairs] == 1).all(1)]
    (first, second), turned = pairs.T // corners, forward[pairs[:, 0]] == forward[pairs[:, 1]]
    # The graph has each facet twice, once for each sign.
    ends = np.append(first, first + count), np.append(second + count * turned, second + count * ~turned)
    labels = csgraph.connected_components(coo_array((np.ones(len(ends[0])), ends), (2 * count,) * 2), False)[1]
    plus, minus = labels.reshape(2, count)
    return np.minimum(plus, minus), np.where(plus <= minus, 1, -1)
