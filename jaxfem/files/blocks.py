"""From the blocks of cells in a file to one mesh."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.mesh.mesh import Mesh, with_parts
from jaxfem.mesh.topology import find_sides, vertex_set_keys
from jaxfem.reference.cells import CELL_TYPES, HEXAHEDRON, QUADRILATERAL, Cell

# The triangles of a quadrilateral cut along one diagonal or the other: their vertices, then edge nodes.
SPLITS = np.array([[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[0, 1, 3, 4, 8, 7], [1, 2, 3, 5, 6, 8]]])
READABLE = "lines, triangles, quadrilaterals, tetrahedra or hexahedra, of first or second order"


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


def build_mesh(contents: Contents, source: str) -> Mesh:
    """The cells of the highest dimension are the mesh, and those one lower name its facets."""
    points, blocks = (np.asarray(contents.points, float), [block for block in contents.blocks if len(block.cells)])
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise ValueError("it holds no cells. Mesh the geometry before you save it.")
    if any(block.cells.min() < 0 or block.cells.max() >= len(points) for block in blocks):
        raise ValueError("its cells name points that it does not hold, so it is truncated or damaged. Save it again.")
    points, kind, cells, regions = _one_kind(points, [block for block in blocks if block.dim == dim], source)
    # Gmsh 2.2 repeats a cell for each group that it is in.
    _, first, copy_of = np.unique(vertex_set_keys(cells), return_index=True, return_inverse=True)
    kept = np.sort(first)
    used = np.unique(cells)
    renumber = np.full(len(points), -1)
    renumber[used] = np.arange(len(used))
    regions = {name: np.searchsorted(kept, first[copy_of[rows]]) for name, rows in regions.items()}
    mesh = Mesh(points[used], renumber[cells[kept]], kind, regions=regions)
    if len(np.unique(mesh.points, axis=0)) < len(mesh.points):
        warn(
            f"{source} has points that coincide, so the cells that meet there are not joined. Unless that is a "
            "crack, merge them in the mesher."
        )
    facet_blocks = [block for block in blocks if block.dim == dim - 1]
    return with_parts(mesh, _boundaries(mesh, facet_blocks, contents.point_groups, renumber, source), {})


def _one_kind(
    points: np.ndarray, blocks: list[Block], source: str
) -> tuple[np.ndarray, str, np.ndarray, dict[str, np.ndarray]]:
    by_kind: dict[str, list[Block]] = defaultdict(list)
    for block in blocks:
        by_kind[block.kind].append(block)
    merged = []
    for block in map(_joined, by_kind.values()):
        if block.kind in ("quad8", "hexahedron20"):
            points, block = _completed(points, block)
        block = _as_supported(block)
        merged.append(block)
    kinds = {block.kind for block in merged}
    if kinds in ({"triangle", "quad"}, {"triangle6", "quad9"}):
        warn(f"{source} mixes triangles and quadrilaterals, so each quadrilateral was split in two.")
        merged = [_split(points, block) if block.kind.startswith("quad") else block for block in merged]
    elif len(kinds) > 1:
        raise ValueError(
            f"it mixes the cell types {' and '.join(sorted(kinds))}, which is unsupported. Mesh with one type."
        )
    whole = _joined(merged)
    return points, whole.kind, whole.cells, whole.groups


def _as_supported(block: Block) -> Block:
    """In 1D, a line of higher order covers the same interval as its ends."""
    if block.kind in ("line3", "VTK_LAGRANGE_CURVE"):
        return block._replace(kind="line", cells=block.cells[:, :2])
    if block.kind not in CELL_TYPES:
        raise ValueError(f"its cell type {block.kind} is unsupported. Mesh with {READABLE}.")
    return block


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


def _completed(points: np.ndarray, block: Block) -> tuple[np.ndarray, Block]:
    """Serendipity cells with the face and centre points that their geometry implies."""
    cell, kind = (QUADRILATERAL, "quad9") if block.dim == 2 else (HEXAHEDRON, "hexahedron27")
    columns = [block.cells]
    for entities in ([cell.faces] if cell.faces else []) + [(tuple(range(len(cell.vertices))),)]:
        corners = block.cells[:, np.array(entities)].reshape(-1, len(entities[0]))
        middles = block.cells[:, np.array([_edge_nodes(cell, entity) for entity in entities])].reshape(len(corners), -1)
        _, first, which = np.unique(vertex_set_keys(corners), return_index=True, return_inverse=True)
        centres = points[middles[first]].sum(1) * 2 / corners.shape[1] - points[corners[first]].sum(1) / 4
        columns.append(len(points) + which.reshape(len(block.cells), -1))
        points = np.concatenate([points, centres])
    return points, block._replace(kind=kind, cells=np.hstack(columns))


def _edge_nodes(cell: Cell, corners: tuple[int, ...]) -> list[int]:
    return [len(cell.vertices) + k for k, edge in enumerate(cell.edges) if set(edge) <= set(corners)]


def _boundaries(
    mesh: Mesh, blocks: list[Block], point_groups: dict[str, np.ndarray], renumber: np.ndarray, source: str
) -> dict[str, np.ndarray]:
    corners = len(mesh.cell.facets[0])
    trimmed = [block._replace(cells=block.cells[:, :corners]) for block in blocks if block.cells.shape[1] >= corners]
    boundaries = {}
    if trimmed:
        whole = _joined(trimmed)
        facets = renumber[whole.cells]
        fitting = (facets >= 0).all(1)
        fitting[fitting] = find_sides(mesh.cell, mesh.cells, facets[fitting]) >= 0
        for name, rows in whole.groups.items():
            if fitting[rows].any():
                boundaries[name] = facets[rows[fitting[rows]]]
            if fitting[rows].any() and not fitting[rows].all():
                warn(f"in {source}, part of {name!r} is no cell's facet, and was left out.")
    outside = mesh.boundaries["boundary"]
    for name, members in point_groups.items():
        facets = outside[np.isin(outside, renumber[members[(members >= 0) & (members < len(renumber))]]).all(1)]
        # A set of all a region's nodes usually goes by the region's name, and is not meant as a boundary.
        if len(facets) and name not in mesh.regions:
            boundaries.setdefault(name, facets)
    return boundaries
