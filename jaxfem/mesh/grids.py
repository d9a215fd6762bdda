"""Meshes of intervals, rectangles and boxes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfem.base.checks import Numbers, require_choice, require_count
from jaxfem.base.limits import require_size
from jaxfem.mesh.mesh import Mesh, host_coordinates, with_parts
from jaxfem.reference.cells import CELL_TYPES, tile

SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))


def interval(a: float, b: float, n: int) -> Mesh:
    """n equal cells from a to b, with the boundaries "left" and "right".

    Example:
        >>> print(fem.interval(0, 1, 2).points.ravel())
        [0.  0.5 1. ]
    """
    return _even_grid((a,), (b,), (n,), 1, "line")


def rectangle(
    lower: Sequence[float], upper: Sequence[float], counts: Sequence[int], cell_type: str = "triangle"
) -> Mesh:
    """(nx, ny) equal quadrilaterals, or twice as many triangles, from (x0, y0) to (x1, y1).

    Its sides are "left", "right", "bottom" and "top".

    Example:
        >>> fem.rectangle((0, 0), (2, 1), (4, 2)).n_cells
        16
    """
    return _even_grid(lower, upper, counts, 2, cell_type)


def box(lower: Sequence[float], upper: Sequence[float], counts: Sequence[int], cell_type: str = "tetrahedron") -> Mesh:
    """(nx, ny, nz) equal hexahedra, or six times as many tetrahedra, between two corners.

    Its sides are "left" and "right" in x, "bottom" and "top" in y, and "back" and "front" in z.

    Example:
        >>> fem.box((0, 0, 0), (2, 1, 1), (2, 1, 1)).n_cells
        12
    """
    return _even_grid(lower, upper, counts, 3, cell_type)


def grid(x: Numbers, y: Numbers | None = None, z: Numbers | None = None, cell_type: str | None = None) -> Mesh:
    """A mesh with the given, increasing coordinates along each axis. Its points run x fastest.

    Example:
        >>> fem.grid([0, 0.1, 1], [0, 1], cell_type="quadrilateral").n_cells
        2
    """
    if y is None and z is not None:
        raise ValueError("grid was given z without y.")
    axes = [_axis(values, name) for values, name in zip((x, y, z), "xyz") if values is not None or name == "x"]
    options = [name for name, (cell, _, degree) in CELL_TYPES.items() if (cell.dim, degree) == (len(axes), 1)]
    cell = CELL_TYPES[require_choice(cell_type or options[0], options, f"cell_type in {len(axes)}D")][0]
    sizes = [len(axis) for axis in axes]
    require_mesh_size(math.prod(size - 1 for size in sizes) * math.factorial(len(axes)) ** cell.simplex, cell.dim)
    strides = np.cumprod([1, *sizes[:-1]], dtype=np.int32)
    cells = tile(cell, tuple(size - 1 for size in sizes)) @ strides
    points = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1).reshape(-1, len(axes))
    mesh = Mesh(points, cells, cell.name)
    outside = mesh.boundaries["boundary"]
    sides = {
        name: outside[(points[outside, k] == end).all(1)]
        for k, axis in enumerate(axes)
        for name, end in zip(SIDES[k], axis[[0, -1]])
    }
    return with_parts(mesh, sides, {})


def require_mesh_size(cells: int, dim: int) -> None:
    require_size("the mesh", cells * 2 * dim, 40 * dim, "Ask for fewer cells.")


def _even_grid(lower: Any, upper: Any, counts: Any, dim: int, cell_type: str) -> Mesh:
    lower, upper = host_coordinates(lower, "the lower ends"), host_coordinates(upper, "the upper ends")
    counts = (counts,) * dim if np.ndim(counts) == 0 else counts
    if not lower.shape == upper.shape == np.shape(counts) == (dim,):
        raise ValueError(
            f"the two corners and the counts must have {dim} entries each, but have shapes "
            f"{lower.shape}, {upper.shape} and {np.shape(counts)}."
        )
    counts = [require_count(count, "the number of cells") for count in counts]
    for name, a, b in zip("xyz", lower, upper):
        if not a < b:
            raise ValueError(f"{name} must run from a lower end to a higher one, but it runs from {a:g} to {b:g}.")
    require_mesh_size(math.prod(counts), dim)
    axes = {name: np.linspace(a, b, n + 1) for name, a, b, n in zip("xyz", lower, upper, counts)}
    return grid(axes["x"], axes.get("y"), axes.get("z"), cell_type)


def _axis(values: Any, name: str) -> np.ndarray:
    axis = host_coordinates(values, f"the {name} coordinates")
    if axis.ndim != 1 or len(axis) < 2:
        raise ValueError(f"{name} must list at least two coordinates to make a cell, but has shape {axis.shape}.")
    for k in np.flatnonzero(np.diff(axis) <= 0)[:1]:
        fault = (
            "is repeated, so the cell has zero length" if axis[k] == axis[k + 1] else f"is followed by {axis[k + 1]:g}"
        )
        raise ValueError(
            f"the {name} coordinates must be strictly increasing, but at cell {k}, {axis[k]:g} {fault}. "
            "np.unique sorts them and drops repeats."
        )
    return axis
