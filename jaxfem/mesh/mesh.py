"""The mesh: points, cells and named parts."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfem.base.checks import Numbers, refuse_masked, require_choice, require_type
from jaxfem.base.pytree import Named, pytree, replace, static
from jaxfem.base.tracing import is_traced
from jaxfem.mesh.topology import all_facets, cell_heights, distinct_rows, find_sides, pair_sides
from jaxfem.mesh.validity import check_neighbours
from jaxfem.reference.cells import CELL_TYPES, Cell
from jaxfem.reference.element import Element


@pytree
class Mesh:
    """A mesh of one cell type, straight or curved to second order.

    Args:
        points: coordinates, (n, dim); in 1D also (n,).
        cells: each cell's points, in meshio's order. They may run either way round.
        cell_type: "line", "triangle", "quadrilateral", "tetrahedron", "hexahedron", or one of meshio's
            names. By default it follows from the arrays' shapes.
        boundaries: for each name, its facets as rows of vertex numbers. They may lie inside the mesh.
        regions: for each name, its cells as numbers or as a mask.
        point_sets: for each name, the numbers of its vertices.
    """

    points: np.ndarray
    cells: np.ndarray
    boundaries: Named
    regions: Named
    # The pairs of sides (n, 2) at which two cells meet. The cell with the lower coordinates is first.
    neighbours: np.ndarray
    geometry: Element = static(was="shape")
    # Every set of regions that some cell lies in. It tells, even under `jit`, if names cover the mesh.
    memberships: frozenset[frozenset[str]] = static()
    point_sets: Named = dataclasses.field(default_factory=lambda: Named({}))

    def __init__(
        self,
        points: Numbers,
        cells: Numbers,
        cell_type: str | None = None,
        boundaries: Mapping[str, Any] | None = None,
        regions: Mapping[str, Any] | None = None,
        point_sets: Mapping[str, Any] | None = None,
    ) -> None:
        points = host_coordinates(points, "the points")
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3:
            raise ValueError(f"the points must have shape (n, dim) with dim 1, 2 or 3, not {points.shape}.")
        cells = _indices(cells, len(points), "the cells", "point")
        if cells.ndim != 2 or len(cells) == 0:
            raise ValueError(f"the cells must be at least one row of point numbers, but have shape {cells.shape}.")
        geometry = _cell_geometry(cell_type, points.shape[1], cells.shape[1])
        points = _flattened(points, geometry.cell.dim)
        facets = all_facets(geometry.cell, cells)
        outside, pairs = pair_sides(facets)
        check_neighbours(geometry, points, cells, facets, pairs)
        _require_all_used(len(points), cells)
        first, second = cell_heights(points, cells).take(pairs.T // len(geometry.cell.facets))
        pairs = np.where((first < second)[:, None], pairs, pairs[:, ::-1])
        vars(self).update(
            points=frozen(points), cells=frozen(cells), neighbours=frozen(pairs.astype(np.int32)), geometry=geometry
        )
        vars(self).update(
            boundaries=Named({"boundary": frozen(facets[outside])}), regions=Named({}), point_sets=Named({})
        )
        vars(self).update(vars(with_parts(self, boundaries or {}, regions or {}, point_sets)))

    @property
    def cell(self) -> Cell:
        return self.geometry.cell

    @property
    def cell_type(self) -> str:
        return self.cell.name

    @property
    def dim(self) -> int:
        return self.cell.dim

    @property
    def n_cells(self) -> int:
        return len(self.cells)

    def __repr__(self) -> str:
        curved = "curved " if self.geometry.degree > 1 else ""
        return f"Mesh({len(self.points)} points, {self.n_cells} {curved}{self.cell_type} cells)"


def host_mesh(mesh: Mesh) -> Mesh:
    """The mesh with NumPy arrays, for work on the host."""
    require_type(
        mesh, Mesh, "the mesh", "Make one with interval, rectangle, box, read_mesh or Mesh; a space's is V.mesh."
    )
    points = host_coordinates(mesh.points, "the mesh's points")
    parts = {
        kind: Named({k: np.asarray(v) for k, v in getattr(mesh, kind).items()})
        for kind in ("boundaries", "regions", "point_sets")
    }
    return replace(mesh, points=frozen(points), cells=np.asarray(mesh.cells), **parts)


def cell_centres(mesh: Mesh) -> np.ndarray:
    """Where the reference cell's centre lies in each cell of a host mesh."""
    return mesh.geometry.values(np.mean(mesh.cell.vertices, axis=0)) @ mesh.points[mesh.cells]


def with_parts(
    mesh: Mesh, boundaries: Mapping[str, Any], regions: Mapping[str, Any], point_sets: Mapping[str, Any] | None = None
) -> Mesh:
    """The mesh with more named parts. A name that it has already is given its new meaning."""
    require_type(boundaries, Mapping, "boundaries", "Write {name: facets}.")
    require_type(regions, Mapping, "regions", "Write {name: cells}.")
    named_facets = {**mesh.boundaries, **{str(k): _facets(mesh, k, v) for k, v in boundaries.items()}}
    named_facets["boundary"] = named_facets.pop("boundary")
    named_cells = {**mesh.regions, **{str(k): _region(mesh, k, v) for k, v in regions.items()}}
    memberships = find_memberships(named_cells, mesh.n_cells)
    require_type(point_sets or {}, Mapping, "point_sets", "Write {name: vertices}.")
    taken = {**dict.fromkeys(named_cells, "region"), **dict.fromkeys(named_facets, "boundary")}
    named_points = {name: points for name, points in mesh.point_sets.items() if name not in taken}
    named_points |= {str(k): _point_set(mesh, k, v) for k, v in (point_sets or {}).items()}
    if twice := [name for name in named_points if name in taken]:
        raise ValueError(f"{twice[0]!r} names a {taken[twice[0]]}, so the point set needs another name.")
    parts = {"boundaries": named_facets, "regions": named_cells, "point_sets": named_points}
    return replace(mesh, memberships=memberships, **{kind: Named(named) for kind, named in parts.items()})


def host_coordinates(values: Any, what: str) -> np.ndarray:
    if is_traced(values):
        raise TypeError(
            f"{what} are traced, but meshes and spaces are built on the host. Build the space first, and "
            "then call move(V, points), which has gradients."
        )
    if np.iscomplexobj(values):
        raise TypeError(f"{what} must be real, but they are complex.")
    refuse_masked(values, what)
    array = np.array(values, np.float64)
    if not np.isfinite(array).all():
        raise ValueError(
            f"{what} must be finite, but entry {np.argwhere(~np.isfinite(np.atleast_1d(array)))[0, 0]} is not."
        )
    return array


def frozen(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def _indices(values: Any, count: int, what: str, kind: str) -> np.ndarray:
    refuse_masked(values, what)
    array = np.asarray(values)
    if array.size and array.dtype.kind not in "iu":
        raise TypeError(f"{what} must hold whole {kind} numbers, not {array.dtype} values.")
    if array.size and (array.min() < 0 or array.max() >= count):
        stray = array.min() if array.min() < 0 else array.max()
        raise ValueError(f"{kind} {stray} is named in {what}, but {kind}s are numbered from 0 to {count - 1}.")
    return array.astype(np.int32, order="C")


def _cell_geometry(name: str | None, dim: int, nodes: int) -> Element:
    if name is not None:
        cell, size, degree = CELL_TYPES[require_choice(name, CELL_TYPES, "cell_type")]
        if size != nodes or cell.dim > dim:
            raise ValueError(
                f"a {name} has {size} points in {cell.dim}D, but these cells have {nodes} points in {dim}D."
            )
        return Element(cell, degree)
    fitting = [(cell, degree) for cell, size, degree in CELL_TYPES.values() if size == nodes and cell.dim <= dim]
    if not fitting:
        raise ValueError(f"no cell type has {nodes} points in {dim}D. The types are: {', '.join(CELL_TYPES)}.")
    return Element(*max(fitting, key=lambda entry: entry[0].dim))


def _flattened(points: np.ndarray, dim: int) -> np.ndarray:
    """The points without the coordinates that do not vary."""
    extents = np.ptp(points, axis=0)
    axes = np.argsort(-extents, kind="stable")
    if (extents[axes[dim:]] > 1e-9 * extents.max()).any():
        thing, place = ("curve", "along an axis") if dim == 1 else ("surface", "in a plane of constant x, y or z")
        raise ValueError(
            f"the mesh is a {thing} that is not flat, or does not lie {place}. Rotate it there if it is flat; "
            f"if it bounds a body, mesh the inside and save those cells too."
        )
    return np.ascontiguousarray(points[:, np.sort(axes[:dim])])


def _require_all_used(count: int, cells: np.ndarray) -> None:
    used = np.zeros(count, bool)
    used[cells] = True
    if not used.all():
        raise ValueError(
            f"point {used.argmin()} is in no cell, so it could have no value. Drop the unused points: "
            "used, cells = np.unique(cells, return_inverse=True); points = points[used]."
        )


def _facets(mesh: Mesh, name: str, values: Any) -> np.ndarray:
    facets = _indices(values, len(mesh.points), f"boundary {name!r}", "point")
    corners = len(mesh.cell.facets[0])
    facets = facets.reshape(-1, 1) if corners == 1 else facets
    if facets.ndim != 2 or facets.shape[1] < corners or len(facets) == 0:
        raise ValueError(
            f"boundary {name!r} must be at least one row of {corners} vertex numbers, but has shape "
            f"{facets.shape}. To name a part by its position, use mark."
        )
    if mesh.geometry.degree == 1 and facets.shape[1] > corners:
        raise ValueError(f"boundary {name!r} has rows of {facets.shape[1]} points, but a facet has {corners}.")
    facets = facets[distinct_rows(facets[:, :corners]), :corners]
    missing = find_sides(mesh.cell, mesh.cells, facets) < 0
    if missing.any():
        raise ValueError(f"boundary {name!r} lists points {facets[missing][0].tolist()}, which are no cell's facet.")
    return frozen(facets)


def _region(mesh: Mesh, name: str, values: Any) -> np.ndarray:
    refuse_masked(values, f"region {name!r}")
    cells = np.asarray(values)
    if cells.dtype == bool and cells.shape == (mesh.n_cells,):
        cells = np.flatnonzero(cells)
    if cells.size == 0:
        raise ValueError(f"region {name!r} has no cells.")
    return frozen(np.unique(_indices(cells, mesh.n_cells, f"region {name!r}", "cell")))


def _point_set(mesh: Mesh, name: str, values: Any) -> np.ndarray:
    points = np.unique(_indices(values, len(mesh.points), f"point set {name!r}", "point"))
    if len(points) == 0:
        raise ValueError(f"point set {name!r} has no points.")
    if len(between := np.setdiff1d(points, vertex_numbers(mesh))):
        raise ValueError(f"point set {name!r} lists point {between[0]}, which is no cell's corner. Choose a vertex.")
    return frozen(points)


def vertex_numbers(mesh: Mesh) -> np.ndarray:
    """The points that are corners of cells."""
    return np.flatnonzero(np.bincount(mesh.cells[:, : len(mesh.cell.vertices)].ravel()))


def find_memberships(regions: Mapping[str, np.ndarray], n_cells: int) -> frozenset[frozenset[str]]:
    """Every set of names that some cell has. It serves for nodes too."""
    sets: list[frozenset[str]] = [frozenset()]
    label = np.zeros(n_cells, int)
    for name, cells in regions.items():
        before, position = np.unique(label[cells], return_inverse=True)
        label[cells] = len(sets) + position
        sets += [sets[k] | {name} for k in before]
    return frozenset(sets[k] for k in np.flatnonzero(np.bincount(label)))
