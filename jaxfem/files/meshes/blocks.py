"""From the blocks of cells in a file to one mesh."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.high_order import LAGRANGE, completed, from_lagrange
from jaxfem.files.meshes.joints import warn_if_unjoined
from jaxfem.files.meshes.names import joined_groups, merged_groups, with_names
from jaxfem.files.meshes.splitting import repeats_a_vertex, split_faces, split_quadrilaterals, split_solids
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.topology import vertex_set_keys
from jaxfem.reference.cells import CELL_TYPES, HEXAHEDRON, QUADRILATERAL

READABLE = "lines, triangles, quadrilaterals, tetrahedra, pyramids, wedges or hexahedra, of first or second order"
SERENDIPITY = {"quad8": (QUADRILATERAL, "quad9"), "hexahedron20": (HEXAHEDRON, "hexahedron27")}
# meshio's names for cells, by their dimension and number of nodes.
KIND_BY_SIZE = {
    (0, 1): "vertex",
    **{(1, 2): "line", (1, 3): "line3"},
    **{(2, 3): "triangle", (2, 4): "quad", (2, 6): "triangle6", (2, 8): "quad8", (2, 9): "quad9"},
    **{(3, 4): "tetra", (3, 8): "hexahedron", (3, 10): "tetra10", (3, 20): "hexahedron20", (3, 27): "hexahedron27"},
    **{(3, 5): "pyramid", (3, 6): "wedge", (3, 13): "pyramid13", (3, 15): "wedge15", (3, 18): "wedge18"},
    (3, 14): "pyramid14",
}
CORNERS = {"tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
# To meshio's order from Patran's, which lists a hexahedron's upright edges before its upper ones.
UPRIGHT_EDGES_FIRST = [*range(12), *range(16, 20), *range(12, 16)]


class Block(NamedTuple):
    """Cells of one of meshio's types, and the rows that belong to each named group."""

    kind: str
    dim: int
    cells: np.ndarray
    groups: dict[str, np.ndarray]


class Contents(NamedTuple):
    points: np.ndarray
    blocks: list[Block]
    point_groups: dict[str, np.ndarray]


def block_of(dim: int, cells: np.ndarray, groups: dict[str, np.ndarray]) -> Block:
    """Of the kind that the number of nodes implies."""
    return Block(KIND_BY_SIZE.get((dim, cells.shape[1]), f"of {cells.shape[1]} nodes in {dim}D"), dim, cells, groups)


def named_block(dim: int, cells: np.ndarray, name: str) -> Block:
    return block_of(dim, cells, {name: np.arange(len(cells))})


def build_mesh(contents: Contents, source: str) -> Mesh:
    """The cells of the highest dimension are the mesh, and those one lower name its facets."""
    points, blocks = (np.asarray(contents.points, float), [block for block in contents.blocks if len(block.cells)])
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise Unreadable("it holds no cells. Mesh the geometry before you save it.")
    if any(block.cells.min() < 0 or block.cells.max() >= len(points) for block in blocks):
        raise Damaged("its cells name points that it does not hold")
    points, kind, cells, regions = _one_kind(points, [block for block in blocks if block.dim == dim], source)
    # Gmsh 2.2 repeats a cell for each group that it is in, and XDMF for each set of tags.
    _, first, copy_of = np.unique(vertex_set_keys(cells), return_index=True, return_inverse=True)
    kept, used = _marked(len(cells), first), _marked(len(points), cells)
    renumber, places = np.where(used, np.cumsum(used) - 1, -1), (np.cumsum(kept) - 1)[first[copy_of]]
    regions = {name: places[rows] for name, rows in regions.items()}
    mesh = Mesh(points[used], renumber[cells[kept]], kind, regions=regions)
    warn_if_unjoined(mesh, source)
    lower = [block for block in blocks if block.dim < dim]
    facets = [_as_triangles(points, block) if kind == "tetra" else block for block in lower if block.dim == dim - 1]
    node_sets = [
        (name, block.cells[rows].ravel())
        for block in lower
        if block.dim < dim - 1
        for name, rows in block.groups.items()
    ]
    listed = [(block.cells, block.groups) for block in facets]
    return with_names(mesh, renumber, listed, contents.point_groups, merged_groups(node_sets), source)


def _marked(count: int, chosen: np.ndarray) -> np.ndarray:
    mask = np.zeros(count, bool)
    mask[chosen] = True
    return mask


def _one_kind(
    points: np.ndarray, blocks: list[Block], source: str
) -> tuple[np.ndarray, str, np.ndarray, dict[str, np.ndarray]]:
    by_kind: dict[tuple[str, int], list[Block]] = defaultdict(list)
    for block in blocks:
        by_kind[block.kind, block.cells.shape[1]].append(block)
    merged = list(map(_joined, by_kind.values()))
    if _needs_tetrahedra(merged):
        whole = _joined(_as_tetrahedra(points, merged, source))
        return points, whole.kind, whole.cells, whole.groups
    for k, block in enumerate(merged):
        points, merged[k] = _as_supported(points, block, source)
    kinds = {block.kind for block in merged}
    collapsed = any(block.kind == "quad" and repeats_a_vertex(block.cells).any() for block in merged)
    if kinds in ({"triangle", "quad"}, {"triangle6", "quad9"}) or kinds == {"quad"} and collapsed:
        warn(f"{source} mixes triangles and quadrilaterals, so each quadrilateral was split in two.")
        for k, block in enumerate(merged):
            if kind := {"quad": "triangle", "quad9": "triangle6"}.get(block.kind):
                merged[k] = _cut(block, kind, *split_quadrilaterals(points, block.cells))
    elif len(kinds) > 1:
        raise Unreadable(
            f"it mixes the cell types {' and '.join(sorted(kinds))}, which is unsupported. Mesh with one type."
        )
    whole = _joined(merged)
    return points, whole.kind, whole.cells, whole.groups


def _corner_count(block: Block) -> int | None:
    """Every format lists a cell's corners first."""
    return next((count for shape, count in CORNERS.items() if shape in block.kind.lower()), None)


def _needs_tetrahedra(blocks: list[Block]) -> bool:
    counts = [_corner_count(block) for block in blocks]
    if blocks[0].dim < 3 or None in counts:
        return False
    collapsed = any(count == 8 and repeats_a_vertex(block.cells[:, :8]).any() for block, count in zip(blocks, counts))
    straight = {block.cells.shape[1] == count for block, count in zip(blocks, counts)}
    return collapsed or set(counts) not in ({4}, {8}) or len(straight) > 1


def _as_tetrahedra(points: np.ndarray, blocks: list[Block], source: str) -> list[Block]:
    corners = [block.cells[:, : _corner_count(block)] for block in blocks]
    straightened = any(cells.shape != block.cells.shape for cells, block in zip(corners, blocks))
    warn(
        f"{source} has wedges, pyramids or cells of several shapes ({', '.join(sorted({b.kind for b in blocks}))}), so "
        "they were split into tetrahedra."
        + " Only the corners were kept, so curved edges are now straight."
        * straightened
    )
    # A tetrahedron keeps the order of its vertices, and a fault in it is not hidden.
    return [
        block._replace(kind="tetra", cells=cells)
        if cells.shape[1] == 4
        else _cut(block, "tetra", *split_solids(points, cells))
        for block, cells in zip(blocks, corners)
    ]


def _as_triangles(points: np.ndarray, block: Block) -> Block:
    return _cut(block, "triangle", *split_faces(points, block.cells[:, :4])) if "quad" in block.kind.lower() else block


def _cut(block: Block, kind: str, cells: np.ndarray, parents: np.ndarray) -> Block:
    groups = {name: np.flatnonzero(_marked(len(block.cells), rows)[parents]) for name, rows in block.groups.items()}
    return Block(kind, block.dim, cells, groups)


def _as_supported(points: np.ndarray, block: Block, source: str) -> tuple[np.ndarray, Block]:
    kind, cells = block.kind, block.cells
    if block.dim == 1:
        # A line of higher order covers the same interval as its ends.
        kind, cells = "line", cells[:, :2]
    elif kind in SERENDIPITY:
        cell, kind = SERENDIPITY[kind]
        points, cells = completed(points, cells, cell)
    elif kind in LAGRANGE:
        points, cells, kind = from_lagrange(points, cells, LAGRANGE[kind], source)
    elif kind not in CELL_TYPES:
        raise Unreadable(f"its cell type {kind} is unsupported. Mesh with {READABLE}.")
    return points, block._replace(kind=kind, cells=cells)


def _joined(blocks: list[Block]) -> Block:
    cells, groups = joined_groups([(block.cells, block.groups) for block in blocks])
    return blocks[0]._replace(cells=cells, groups=groups)
