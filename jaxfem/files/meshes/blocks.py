"""From the blocks of cells in a file to one mesh."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.high_order import LAGRANGE, completed, from_lagrange
from jaxfem.files.meshes.joints import warn_if_unjoined
from jaxfem.mesh.mesh import Mesh, with_parts
from jaxfem.mesh.topology import all_facets, find_sides, vertex_set_keys
from jaxfem.reference.cells import CELL_TYPES, HEXAHEDRON, QUADRILATERAL

# The triangles of a quadrilateral cut along one diagonal or the other: their vertices, then edge nodes.
SPLITS = np.array([[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]])
READABLE = "lines, triangles, quadrilaterals, tetrahedra or hexahedra, of first or second order"
SERENDIPITY = {"quad8": (QUADRILATERAL, "quad9"), "hexahedron20": (HEXAHEDRON, "hexahedron27")}
# meshio's names for cells, by their dimension and number of nodes.
KIND_BY_SIZE = {
    (0, 1): "vertex",
    **{(1, 2): "line", (1, 3): "line3"},
    **{(2, 3): "triangle", (2, 4): "quad", (2, 6): "triangle6", (2, 8): "quad8", (2, 9): "quad9"},
    **{(3, 4): "tetra", (3, 8): "hexahedron", (3, 10): "tetra10", (3, 20): "hexahedron20", (3, 27): "hexahedron27"},
    **{(3, 5): "pyramid", (3, 6): "wedge", (3, 13): "pyramid13", (3, 15): "wedge15", (3, 18): "wedge18"},
}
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
    boundaries = _of_facets(mesh, [block for block in blocks if block.dim == dim - 1], renumber, source)
    for name, members in contents.point_groups.items():
        nodes = renumber[members[(members >= 0) & (members < len(renumber))]]
        if name not in boundaries and len(facets := _covered_facets(mesh, name, nodes[nodes >= 0])):
            boundaries[name] = facets
    return with_parts(mesh, boundaries, {})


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
    merged = []
    for block in map(_joined, by_kind.values()):
        points, block = _as_supported(points, block, source)
        merged.append(block)
    kinds = {block.kind for block in merged}
    if kinds in ({"triangle", "quad"}, {"triangle6", "quad9"}):
        warn(f"{source} mixes triangles and quadrilaterals, so each quadrilateral was split in two.")
        merged = [_split(points, block) if block.kind.startswith("quad") else block for block in merged]
    elif len(kinds) > 1:
        raise Unreadable(
            f"it mixes the cell types {' and '.join(sorted(kinds))}, which is unsupported. Mesh with one type."
        )
    whole = _joined(merged)
    return points, whole.kind, whole.cells, whole.groups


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
    groups = defaultdict(list)
    for block, offset in zip(blocks, np.cumsum([0, *(len(block.cells) for block in blocks)])):
        for name, rows in block.groups.items():
            groups[name].append(rows + offset)
    rows_by_name = {name: np.concatenate(parts) for name, parts in groups.items() if sum(map(len, parts))}
    return blocks[0]._replace(cells=np.concatenate([block.cells for block in blocks]), groups=rows_by_name)


def _split(points: np.ndarray, block: Block) -> Block:
    """Along the first diagonal, unless a reflex corner puts that outside the cell."""
    corners = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))[block.cells[:, :4]]
    a, b, c = (corners[:, k] - corners[:, 0] for k in (1, 2, 3))
    outside = (np.cross(a, b) * np.cross(b, c)).sum(1) <= 0
    kind, size = ("triangle", 3) if block.kind == "quad" else ("triangle6", 6)
    cells = np.take_along_axis(block.cells[:, None], SPLITS[outside.astype(int), :, :size], axis=2).reshape(-1, size)
    return Block(kind, 2, cells, {name: np.append(2 * rows, 2 * rows + 1) for name, rows in block.groups.items()})


def _of_facets(mesh: Mesh, blocks: list[Block], renumber: np.ndarray, source: str) -> dict[str, np.ndarray]:
    corners = len(mesh.cell.facets[0])
    trimmed = [block._replace(cells=block.cells[:, :corners]) for block in blocks if block.cells.shape[1] >= corners]
    if not trimmed:
        return {}
    whole, boundaries = _joined(trimmed), {}
    facets = renumber[whole.cells]
    sides = np.full(len(facets), -1)
    sides[(facets >= 0).all(1)] = find_sides(mesh.cell, mesh.cells, facets[(facets >= 0).all(1)])
    for name, rows in whole.groups.items():
        if name == "0":
            # Programs that tag every facet give this to all the inner ones.
            rows = rows[~np.isin(sides[rows], mesh.neighbours)]
        fitting = sides[rows] >= 0
        if fitting.any():
            boundaries[name] = facets[rows[fitting]]
        if fitting.any() and not fitting.all():
            warn(f"in {source}, part of {name!r} is no cell's facet, and was left out.")
    return boundaries


def _covered_facets(mesh: Mesh, name: str, nodes: np.ndarray) -> np.ndarray:
    """The boundary that a set of nodes stands for: the outside facets that it covers, or else an inner surface."""
    chosen, outside = _marked(len(mesh.points), nodes), mesh.boundaries["boundary"]
    # Abaqus/CAE saves a set of edges or faces as its nodes and the cells beside them, and a body with all its nodes.
    if name in mesh.regions and chosen[mesh.cells[mesh.regions[name]]].all():
        return outside[:0]
    covered = outside[chosen[outside].all(1)]
    if len(covered) or len(nodes) < outside.shape[1]:
        return covered
    counts = chosen[mesh.cells[:, : len(mesh.cell.vertices)]].sum(1)
    if counts.max() == len(mesh.cell.vertices):
        return covered
    beside = all_facets(mesh.cell, mesh.cells[counts >= outside.shape[1]])
    return beside[chosen[beside].all(1)]
