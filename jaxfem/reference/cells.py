"""The five reference cells."""

import dataclasses
import functools
import itertools

import numpy as np

Indices = tuple[tuple[int, ...], ...]


@dataclasses.dataclass(frozen=True, repr=False)
class Cell:
    """A reference cell, with its vertices in meshio's order.

    Edges and faces are in the order, and run the way, in which VTK lists the nodes on them.
    Facets run anticlockwise as seen from outside.
    """

    name: str
    vertices: Indices
    facets: Indices
    edges: Indices = ()
    faces: Indices = ()

    @property
    def dim(self) -> int:
        return len(self.vertices[0])

    @property
    def simplex(self) -> bool:
        return len(self.vertices) == self.dim + 1

    def __repr__(self) -> str:
        return self.name


LINE = Cell("line", ((0,), (1,)), ((0,), (1,)))
TRIANGLE = Cell("triangle", ((0, 0), (1, 0), (0, 1)), ((0, 1), (1, 2), (2, 0)), ((0, 1), (1, 2), (2, 0)))
QUADRILATERAL = Cell(
    "quadrilateral",
    ((0, 0), (1, 0), (1, 1), (0, 1)),
    ((0, 1), (1, 2), (2, 3), (3, 0)),
    ((0, 1), (1, 2), (3, 2), (0, 3)),
)
TETRAHEDRON = Cell(
    "tetrahedron",
    ((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    ((0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)),
    ((0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)),
    ((0, 1, 3), (2, 3, 1), (0, 3, 2), (0, 2, 1)),
)
HEXAHEDRON = Cell(
    "hexahedron",
    ((0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)),
    ((0, 4, 7, 3), (1, 2, 6, 5), (0, 1, 5, 4), (3, 7, 6, 2), (0, 3, 2, 1), (4, 5, 6, 7)),
    ((0, 1), (1, 2), (3, 2), (0, 3), (4, 5), (5, 6), (7, 6), (4, 7), (0, 4), (1, 5), (2, 6), (3, 7)),
    ((0, 3, 7, 4), (1, 2, 6, 5), (0, 1, 5, 4), (3, 2, 6, 7), (0, 1, 2, 3), (4, 5, 6, 7)),
)

# The names that users and meshio give to cells: the cell, its nodes, and the degree of its geometry.
CELL_TYPES = {
    "line": (LINE, 2, 1),
    "triangle": (TRIANGLE, 3, 1),
    "quadrilateral": (QUADRILATERAL, 4, 1),
    "tetrahedron": (TETRAHEDRON, 4, 1),
    "hexahedron": (HEXAHEDRON, 8, 1),
    "triangle6": (TRIANGLE, 6, 2),
    "quad9": (QUADRILATERAL, 9, 2),
    "tetra10": (TETRAHEDRON, 10, 2),
    "hexahedron27": (HEXAHEDRON, 27, 2),
    "quad": (QUADRILATERAL, 4, 1),
    "tetra": (TETRAHEDRON, 4, 1),
    "interval": (LINE, 2, 1),
}


def facet_cell(cell: Cell) -> Cell:
    """The shape of the facets of a 2D or 3D cell."""
    return {2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}[len(cell.facets[0])]


def spanning_edges(corners: np.ndarray) -> np.ndarray:
    """The edges that leave the first corner of a point, segment, triangle or quadrilateral."""
    return corners[{1: [], 2: [1], 3: [1, 2], 4: [1, 3]}[len(corners)]] - corners[0]


@functools.cache
def facet_normals(cell: Cell) -> np.ndarray:
    """Outward normals (facets, dim), as long as the map from the reference facet stretches areas."""
    if cell.dim == 1:
        return np.array([[-1.0], [1.0]])
    edges = np.array([spanning_edges(np.array(cell.vertices, float)[list(facet)]) for facet in cell.facets])
    return edges[:, 0, ::-1] * [1, -1] if cell.dim == 2 else np.cross(edges[:, 0], edges[:, 1])


def vertex_weights(cell: Cell, points: np.ndarray) -> np.ndarray:
    """The degree-1 basis (points, vertices), with exact zeros on the facets of a tensor cell."""
    if cell.simplex:
        return np.column_stack([1 - points.sum(1), points])
    return np.where(np.array(cell.vertices, bool), points[:, None], 1 - points[:, None]).prod(-1)


def tile(cell: Cell, counts: tuple[int, ...]) -> np.ndarray:
    """Integer corners (cells, vertices, dim) of cells that fill a grid of unit cubes, x fastest.

    Simplices are the paths from a cube's first corner to its last, so neighbours' faces match.
    """
    shapes = np.array([cell.vertices])
    if cell.simplex:
        steps = np.eye(cell.dim, dtype=int)[list(itertools.permutations(range(cell.dim)))]
        shapes = np.pad(steps.cumsum(1), ((0, 0), (1, 0), (0, 0)))
        # Exchanging these two makes a left-handed simplex right-handed, and leaves its children's shapes alone.
        left_handed = np.linalg.det(steps) < 0
        shapes[left_handed, :3] = shapes[left_handed, 2::-1]
    origins = np.indices(counts[::-1], dtype=np.int32).reshape(cell.dim, -1)[::-1].T
    return (origins[:, None, None] + shapes.astype(np.int32)).reshape(-1, *shapes.shape[1:])


def subcells(cell: Cell, parts: int) -> np.ndarray:
    """Integer corners of the parts^dim cells into which the cell, scaled by `parts`, divides.

    The order of a simplex's corners keeps its shapes from degrading when it is divided again.
    """
    corners = tile(cell, (parts,) * cell.dim)
    if not cell.simplex:
        return corners
    sheared = -np.diff(corners, axis=-1, append=0)
    return sheared[(sheared >= 0).all((1, 2))]
