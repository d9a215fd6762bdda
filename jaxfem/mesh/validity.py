"""Whether cells have volume and fit together."""

import numpy as np

from jaxfem.mesh.topology import vertex_set_keys
from jaxfem.reference.element import Element
from jaxfem.reference.jacobians import Entries, determinant
from jaxfem.reference.lattice import lattice

# A corner whose sine is below this is flat to rounding.
FLAT = 1e-12
# So many cells at a time stay in the cache.
CHUNK = 4096


def jacobians(geometry: Element, points: np.ndarray, cells: np.ndarray, at: np.ndarray) -> Entries:
    """∂x/∂ξ at one reference point, for every cell."""
    gradients = geometry.gradients(at)
    local = [axis[cells.T] for axis in points.T]
    return [list(gradients[:, 1:] @ (axis[1:] - axis[0])) for axis in local]


def _corner_sines(geometry: Element, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The signed volume spanned by unit tangents, (samples, cells), at points spread over each cell."""
    parts = geometry.degree if geometry.cell.dim == 2 and geometry.degree == 1 else 2 * geometry.degree
    samples = lattice(geometry.cell, parts)[: 1 if geometry.affine else None] / parts
    gradients = np.moveaxis(np.array([geometry.gradients(at)[:, 1:] for at in samples]), 0, 1)
    sines = []
    for start in range(0, len(cells), CHUNK):
        local = points.T[:, cells[start : start + CHUNK].T]
        offsets = local[:, 1:] - local[:, :1]
        # At unit size, no product of lengths overflows.
        offsets /= np.maximum(np.abs(offsets).max((0, 1)), np.finfo(float).tiny)
        jacobian = gradients @ offsets[:, None]
        lengths = np.sqrt(np.einsum("d...,d...->...", jacobian, jacobian)).prod(0)
        sines.append(determinant(list(jacobian)) / np.where(lengths > 0, lengths, 1))
    return np.concatenate(sines, axis=1)


def orientations(geometry: Element, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """+1 or -1 for each cell, by the way that its vertices run. Refuses a flat or tangled cell."""
    sines = _corner_sines(geometry, points, cells)
    low, high = sines.min(0), sines.max(0)
    tangled = (low < -FLAT) & (high > FLAT)
    _refuse(
        tangled, cells, points, "is tangled: it crosses itself or is not convex. List its vertices in meshio's order"
    )
    _refuse(np.abs(sines).min(0) <= FLAT, cells, points, "is degenerate: it has zero size, or a flat corner. Remove it")
    return np.sign(high).astype(np.int8)


def check_neighbours(
    geometry: Element, points: np.ndarray, cells: np.ndarray, facets: np.ndarray, pairs: np.ndarray
) -> None:
    """Refuse bad cells, and cells that lie on top of one another."""
    per_cell = len(geometry.cell.facets)
    facing = np.repeat(orientations(geometry, points, cells), per_cell) * _running_sense(facets)
    clashes = pairs[facing[pairs[:, 0]] == facing[pairs[:, 1]]] // per_cell
    crowded = pairs[1:][pairs[1:, 0] == pairs[:-1, 1]] // per_cell
    clashes = np.concatenate([clashes, crowded, _overlapping_intervals(points, cells)])
    if len(clashes) == 0:
        return
    suspects = np.unique(clashes)
    keys = vertex_set_keys(cells[suspects])
    order = np.argsort(keys, kind="stable")
    for k in np.flatnonzero(np.diff(keys[order]) == 0)[:1]:
        raise ValueError(
            f"cell {suspects[order[k + 1]]} is a repeated cell: it is cell {suspects[order[k]]} again. Remove it."
        )
    worst = np.bincount(clashes.ravel()).argmax()
    other = clashes[(clashes == worst).any(1)][0].sum() - worst
    _refuse(
        np.arange(len(cells)) == worst,
        cells,
        points,
        f"overlaps cell {other}, so the mesh is tangled. Move its points back",
    )


def _running_sense(facets: np.ndarray) -> np.ndarray:
    """±1 by the way that a facet's vertices run. Two cells that face each other see opposite signs."""
    if facets.shape[1] == 1:
        return np.resize(np.array([-1, 1], np.int8), len(facets))
    if facets.shape[1] == 2:
        forward = facets[:, 0] < facets[:, 1]
    else:
        rows, lowest = np.arange(len(facets)), facets.argmin(1)
        forward = facets[rows, lowest + 1 - facets.shape[1]] < facets[rows, lowest - 1]
    return np.where(forward, np.int8(1), np.int8(-1))


def _overlapping_intervals(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    if points.shape[1] > 1:
        return np.zeros((0, 2), int)
    ends = points[cells.T, 0]
    order = np.argsort(ends.min(0), kind="stable")
    overlap = np.flatnonzero(ends.max(0)[order[:-1]] > ends.min(0)[order[1:]])
    return np.column_stack([order[overlap], order[overlap + 1]])


def _refuse(bad: np.ndarray, cells: np.ndarray, points: np.ndarray, cause: str) -> None:
    if bad.any():
        first = int(bad.argmax())
        centre = ", ".join(f"{value:.6g}" for value in points[cells[first]].mean(0))
        others = f" The same goes for {bad.sum() - 1} more." if bad.sum() > 1 else ""
        raise ValueError(f"cell {first}, near ({centre}), {cause}, or mesh again.{others}")
