"""Serendipity cells and VTK's Lagrange cells, as the first- and second-order cells that a `Mesh` holds."""

import numpy as np

from jaxfem.base.limits import MAX_DEGREE
from jaxfem.base.warn import warn
from jaxfem.files.errors import Unreadable
from jaxfem.mesh.topology import vertex_set_keys
from jaxfem.reference.cells import CELL_TYPES, Cell, vertex_weights
from jaxfem.reference.element import Element
from jaxfem.reference.lattice import lattice

# meshio's names for degree 1, degree 2, and any higher degree.
KINDS = {
    "line": ("line", "line3", "VTK_LAGRANGE_CURVE"),
    "triangle": ("triangle", "triangle6", "VTK_LAGRANGE_TRIANGLE"),
    "quadrilateral": ("quad", "quad9", "VTK_LAGRANGE_QUADRILATERAL"),
    "tetrahedron": ("tetra", "tetra10", "VTK_LAGRANGE_TETRAHEDRON"),
    "hexahedron": ("hexahedron", "hexahedron27", "VTK_LAGRANGE_HEXAHEDRON"),
}
LAGRANGE = {kinds[2]: CELL_TYPES[name][0] for name, kinds in KINDS.items()}
# A node this near to where a lower degree would put it, as a share of its cell's size, is off only by rounding.
ROUNDING = 1e-6


def completed(points: np.ndarray, cells: np.ndarray, cell: Cell) -> tuple[np.ndarray, np.ndarray]:
    """Serendipity cells with the face and centre points that their geometry implies."""
    columns = [cells]
    for entities in _entities(cell)[1:]:
        corners = cells[:, np.array(entities)].reshape(-1, len(entities[0]))
        middles = cells[:, np.array([_edge_nodes(cell, entity) for entity in entities])].reshape(len(corners), -1)
        _, first, which = np.unique(vertex_set_keys(corners), return_index=True, return_inverse=True)
        centres = points[middles[first]].sum(1) * 2 / corners.shape[1] - points[corners[first]].sum(1) / 4
        columns.append(len(points) + which.reshape(len(cells), -1))
        points = np.concatenate([points, centres])
    return points, np.hstack(columns)


def from_lagrange(points: np.ndarray, cells: np.ndarray, cell: Cell, source: str) -> tuple[np.ndarray, np.ndarray, str]:
    """The points, the cells and their kind. Above degree 2, they get the lowest degree that keeps their shape."""
    degrees = range(1, MAX_DEGREE[cell.dim - 1] + 1)
    degree = next((degree for degree in degrees if len(lattice(cell, degree)) == cells.shape[1]), None)
    if degree is None:
        raise Unreadable(f"its {cell.name} cells of {cells.shape[1]} nodes are unsupported. Save it at degree 1 or 2.")
    element, kinds = Element(cell, degree), KINDS[cell.name]
    if cell.name == "hexahedron":
        # VTK changed the order of two edges, and not every writer says which order it uses.
        orders = cells, with_last_edges_exchanged(cells, degree)
        cells = min(orders, key=lambda order: _bulges(points, order, element).sum())
    if degree <= 2:
        return points, cells, kinds[degree - 1]
    vertices = cells[:, : len(cell.vertices)]
    if _bulges(points, cells, element).max() < ROUNDING:
        return points, vertices, kinds[0]
    quadratic, shapes = Element(cell, 2), points[cells]
    places = element.values(quadratic.points) @ shapes
    if (lost := _distances(quadratic.values(element.points) @ places, shapes).max()) > ROUNDING:
        warn(f"{source} is curved to degree {degree}. It was read at degree 2, which moves it by {lost:.1e} of a cell.")
    columns, start = [vertices], len(cell.vertices)
    for entities in _entities(cell):
        keys = vertex_set_keys(cells[:, np.array(entities)].reshape(-1, len(entities[0])))
        _, first, which = np.unique(keys, return_index=True, return_inverse=True)
        columns.append(len(points) + which.reshape(len(cells), -1))
        points = np.concatenate([points, places[:, start : start + len(entities)].reshape(len(keys), -1)[first]])
        start += len(entities)
    return points, np.hstack(columns), kinds[1]


def with_last_edges_exchanged(cells: np.ndarray, degree: int) -> np.ndarray:
    """From the order of a Lagrange hexahedron's nodes in VTK 9 to that in earlier files, or back."""
    order, last_two = np.arange(cells.shape[1]), 8 + 10 * (degree - 1) + np.arange(2 * (degree - 1))
    order[last_two] = np.roll(last_two, degree - 1)
    return cells[:, order]


def _entities(cell: Cell) -> list[tuple[tuple[int, ...], ...]]:
    """The edges, faces and interior that have a node at degree 2."""
    interior = (tuple(range(len(cell.vertices))),)
    return [cell.edges] if cell.simplex else [part for part in (cell.edges, cell.faces, interior) if part]


def _edge_nodes(cell: Cell, corners: tuple[int, ...]) -> list[int]:
    return [len(cell.vertices) + k for k, edge in enumerate(cell.edges) if set(edge) <= set(corners)]


def _bulges(points: np.ndarray, cells: np.ndarray, element: Element) -> np.ndarray:
    shapes = points[cells]
    return _distances(vertex_weights(element.cell, element.points) @ shapes[:, : len(element.cell.vertices)], shapes)


def _distances(moved: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """For each cell, the most that a node has moved, over the cell's size."""
    return np.abs(moved - shapes).max((1, 2)) / np.ptp(shapes, axis=1).max(1)
