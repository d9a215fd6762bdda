"""Matching two parts of the boundary by a translation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfem.base.checks import require_name
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.topology import find_sides, vertex_set_keys

Pair = tuple[str, str]
Pairs = Sequence[Sequence[Any]]
# Matched points may be apart by the rounding of six digits, but not by a noticeable share of a cell.
OF_THE_MESH, OF_THE_SPACING = 1e-5, 1e-2


class Match(NamedTuple):
    """`images` has each mesh point's match on the second part, or -1. `sides` (n, 2) are the facets that meet."""

    shift: np.ndarray
    images: np.ndarray
    sides: np.ndarray


def require_pairs(mesh: Mesh, periodic: Pairs | None) -> tuple[Pair, ...]:
    pairs = [] if periodic is None else periodic
    if not isinstance(pairs, list | tuple) or not all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
        raise TypeError(f'periodic must be a list of pairs, such as [("left", "right")], but it is {periodic!r}.')
    return tuple(
        (require_name(a, mesh.boundaries, "boundary"), require_name(b, mesh.boundaries, "boundary")) for a, b in pairs
    )


def match_parts(mesh: Mesh, pair: Pair) -> Match:
    facets = [mesh.boundaries[name] for name in pair]
    first, second = (np.unique(part) for part in facets)
    shift = _middle(mesh.points[second]) - _middle(mesh.points[first])
    if np.abs(shift).max() <= OF_THE_MESH * np.ptp(mesh.points, axis=0).max():
        raise ValueError(f"{pair[0]!r} and {pair[1]!r} lie in the same place. A periodic pair is two opposite sides.")
    images = np.full(len(mesh.points), -1)
    images[first] = match_points(mesh.points, first, second, shift, pair)
    ours, theirs = np.split(vertex_set_keys(np.concatenate([images[facets[0]], facets[1]])), [len(facets[0])])
    if not np.array_equal(np.sort(ours), np.sort(theirs)):
        raise ValueError(
            f"the vertices of {pair[0]!r} and {pair[1]!r} match, but their facets join them differently. Mesh one as "
            "a copy of the other, as Gmsh's Periodic Surface does."
        )
    sides = [find_sides(mesh.cell, mesh.cells, part) for part in (facets[0], images[facets[0]])]
    return Match(shift, images, np.column_stack(sides))


def match_points(
    points: np.ndarray, first: np.ndarray, second: np.ndarray, shift: np.ndarray, pair: Pair
) -> np.ndarray:
    """For each of the first points, the one among the second that it is shifted onto."""
    from scipy.spatial import KDTree

    moved, there = points[first] + shift, points[second]
    distances, nearest = KDTree(there).query(moved, k=2)
    gaps = np.append(distances[:, 0], KDTree(moved).query(there)[0])
    allowed = np.minimum(OF_THE_MESH * np.ptp(points, axis=0).max(), OF_THE_SPACING * distances[:, 1])
    if len(first) != len(second) or len(np.unique(nearest[:, 0])) < len(first) or (distances[:, 0] > allowed).any():
        place = ", ".join(f"{x:.6g}" for x in points[np.append(first, second)[gaps.argmax()]])
        raise ValueError(
            f"the {len(first)} nodes of {pair[0]!r} and the {len(second)} of {pair[1]!r} do not match by a "
            f"translation. The worst distance is {gaps.max():.3g}, at ({place}). Mesh one side as a copy of the "
            "other, as Gmsh's Periodic Curve and Periodic Surface do."
        )
    return second[nearest[:, 0]]


def _middle(points: np.ndarray) -> np.ndarray:
    return (points.min(0) + points.max(0)) / 2
