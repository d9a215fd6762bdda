"""XDMF, with the further grids in which FEniCS keeps its tags. meshio reads only a file with one grid."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.blocks import READABLE, Block, Contents, block_of
from jaxfem.files.meshes.companions import read_companions
from jaxfem.files.meshes.labels import merge_pieces
from jaxfem.files.meshes.markup import parse_xml
from jaxfem.files.meshes.tags import tag_groups
from jaxfem.files.meshes.xdmf_arrays import read_arrays
from jaxfem.files.text import read_bytes

# By the first letters of a topology's name: its dimension and its vertices. A number in the name counts the nodes.
SHAPES = {"polyv": (0, 1), "polyl": (1, 2), "edg": (1, 2), "tri": (2, 3), "qua": (2, 4), "tet": (3, 4), "hex": (3, 8)}
SHAPES |= {"wed": (3, 6), "pyr": (3, 5), "polyg": (2, 0)}
# The codes in a mixed topology. After the first three stands the number of nodes.
MIXED = {1: (0, 0), 2: (1, 0), 3: (2, 0), 4: (2, 3), 5: (2, 4), 6: (3, 4), 7: (3, 5), 8: (3, 6), 9: (3, 8)}
MIXED |= {34: (1, 3), 35: (2, 9), 36: (2, 6), 37: (2, 8), 38: (3, 10), 48: (3, 20), 50: (3, 27)}
MIXED |= {39: (3, 13), 40: (3, 15), 41: (3, 18)}
INCLUDE = re.compile(r"\{.*\}include")


class Grid(NamedTuple):
    """`points` is None for tags that leave them to the mesh. It is a `piece` if it stands in a spatial collection."""

    name: str
    points: np.ndarray | None
    blocks: list[Block]
    piece: bool

    @property
    def dim(self) -> int:
        return max((block.dim for block in self.blocks), default=0)


def read_xdmf(path: Path, *tags: Path) -> Contents:
    grids = _read_grids(path)
    located = [grid for grid in grids if grid.points is not None]
    if not located:
        raise Unreadable("it holds no grid with points. If it holds tags, give it as the tags of the mesh's file.")
    main = max(located, key=lambda grid: grid.dim)
    pieces = [grid for grid in located if grid is main or main.piece and grid.piece]
    points, numbers = merge_pieces([grid.points for grid in pieces if grid.points is not None])
    blocks = [block for grid, own in zip(pieces, numbers) for block in _renumbered(grid, own)]

    def fitted(others: list[Grid]) -> list[Grid]:
        return [grid._replace(blocks=_on_points(grid, main, points, numbers[0])) for grid in others]

    marked = fitted([grid for grid in grids if not any(grid is piece for piece in pieces)])
    marked = sum(read_companions(path, tags, lambda other: fitted(_read_grids(other))), marked)
    return Contents(points, blocks + list(_told_apart(marked)), {})


def _renumbered(grid: Grid, numbers: np.ndarray) -> list[Block]:
    if any(((block.cells < 0) | (block.cells >= len(numbers))).any() for block in grid.blocks):
        raise Damaged(f"the cells of its grid {grid.name!r} name points that it does not hold")
    return [block._replace(cells=numbers[block.cells]) for block in grid.blocks]


def _on_points(grid: Grid, main: Grid, points: np.ndarray, numbers: np.ndarray) -> list[Block]:
    """A grid of tags may have the mesh's points in another order, or only some of them."""
    if grid.points is not None and not np.array_equal(grid.points, main.points):  # type: ignore[arg-type]
        numbers = merge_pieces([points, grid.points])[1][1]
    blocks = _renumbered(grid, numbers)
    if any((block.cells >= len(points)).any() for block in blocks):
        raise Unreadable(
            f"the grid {grid.name!r} does not lie on the mesh's points. Keep one mesh in a file, with its own tags."
        )
    return blocks


def _told_apart(grids: list[Grid]) -> Iterator[Block]:
    """Two sets of tags may use one number for different things. It is then named as in "walls:1"."""
    uses = Counter(key for grid in grids for key in {(b.dim, name) for b in grid.blocks for name in b.groups})
    for grid in grids:
        for block in grid.blocks:
            names = [name if uses[block.dim, name] == 1 else f"{grid.name}:{name}" for name in block.groups]
            yield block._replace(groups=dict(zip(names, block.groups.values())))


def _read_grids(path: Path) -> list[Grid]:
    root = parse_xml(read_bytes(path), "Xdmf")
    found = [pair for domain in root.iterfind("Domain") for pair in _uniform_grids(domain, piece=False)]
    parts = [(_part(root, grid, "Topology"), _part(root, grid, "Geometry"), _tags(grid)) for grid, _ in found]
    holders = [holder for topology, geometry, tags in parts for holder in (topology, geometry, *tags)]
    arrays = read_arrays(path, root, [item for holder in holders if holder is not None for item in _items(holder)])
    grids = []
    for (grid, piece), (topology, geometry, tags) in zip(found, parts):
        if topology is None:
            continue
        blocks, names = [], _names(root)
        for dim, cells, rows in _cells(topology, [arrays[item] for item in _items(topology)]):
            values = {tag.get("Name", ""): arrays[_items(tag)[0]][rows] for tag in tags}
            blocks.append(block_of(dim, cells, tag_groups(values, dim, names)))
        points = None if geometry is None else _points(geometry, [arrays[item] for item in _items(geometry)])
        grids.append(Grid((tags[0] if len(tags) == 1 else grid).get("Name", ""), points, blocks, piece))
    return grids


def _uniform_grids(parent: Element, piece: bool) -> Iterator[tuple[Element, bool]]:
    """Of a series in time, only the first."""
    temporal = parent.get("CollectionType", "").lower() == "temporal"
    for grid in parent.findall("Grid")[: 1 if temporal else None]:
        if grid.get("GridType", "Uniform").lower() in ("collection", "tree"):
            yield from _uniform_grids(grid, piece or grid.get("CollectionType", "").lower() != "temporal")
        else:
            yield grid, piece


def _items(holder: Element) -> list[Element]:
    return holder.findall("DataItem")


def _part(root: Element, grid: Element, tag: str) -> Element | None:
    """A grid's topology or geometry: its own, or that of the grid that it points to, by default the first."""
    own = grid.find(tag)
    if own is not None and own.get("Reference") is None:
        return own
    pointers = [child.get("xpointer", "") for child in grid if INCLUDE.fullmatch(child.tag)]
    names = re.findall(r"""@Name=["']([^"']*)""", " ".join(pointers) if own is None else own.text or "")
    holders = [other for other in root.iter("Grid") if other.get("Name") in names] + [root]
    return next((part for holder in holders for part in holder.iter(tag) if part.get("Reference") is None), None)


def _tags(grid: Element) -> list[Element]:
    """The scalars on its cells. FEniCS does not say which hold whole numbers, so all must be read."""
    return [
        attribute
        for attribute in grid.iterfind("Attribute[@Center='Cell']")
        if attribute.get("AttributeType", "Scalar") == "Scalar" and len(_items(attribute)) == 1
    ]


def _names(root: Element) -> dict[tuple, str]:
    """Gmsh's names, where meshio has kept them."""
    texts = "".join(entry.text or "" for entry in root.iter("Information"))
    found = re.findall(r'<map key="([^"]*)" dim="(\d)">(\d+)<', texts)
    return {(int(tag), int(dim)): name for name, dim, tag in found}


def _points(geometry: Element, arrays: list[np.ndarray]) -> np.ndarray:
    kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if kind not in ("X", "XY", "XYZ", "X_Y", "X_Y_Z"):
        raise Unreadable(f"we do not read XDMF's {kind[:20]} geometry. In ParaView, save it as .vtu.")
    return np.column_stack([np.ravel(axis) for axis in arrays]) if "_" in kind else arrays[0].reshape(-1, len(kind))


def _cells(topology: Element, arrays: list[np.ndarray]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """For each type of cell: its dimension, its cells, and their rows among all."""
    kind = topology.get("TopologyType") or topology.get("Type") or ""
    shape = next((shape for start, shape in SHAPES.items() if kind.lower().startswith(start)), None)
    if shape is None and kind.lower() != "mixed":
        raise Unreadable(f"its XDMF topology {kind[:30]} is unsupported. Save it as .vtu, with {READABLE}.")
    numbers, base = arrays[0].astype(np.int64), int(topology.get("BaseOffset", 0))
    if shape is None:
        yield from ((dim, cells - base, rows) for dim, cells, rows in _mixed(numbers.ravel()))
        return
    size = int(re.sub(r"\D", "", kind) or topology.get("NodesPerElement") or shape[1])
    yield shape[0], numbers.reshape(-1, size) - base, np.arange(numbers.size // size)


def _mixed(numbers: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    starts: dict[tuple[int, int], list[tuple[int, int]]] = {}
    values, position, row = numbers.tolist(), 0, 0
    while position < len(values):
        if values[position] not in MIXED:
            raise Unreadable(f"its XDMF cell type {values[position]} is unsupported. Mesh with {READABLE}.")
        dim, size = MIXED[values[position]]
        position, size = (position + 1, size) if size else (position + 2, values[position + 1])
        if not 0 < size <= len(values) - position:
            raise Damaged("its topology ends inside a cell")
        starts.setdefault((dim, size), []).append((position, row))
        position, row = position + size, row + 1
    for (dim, size), places in starts.items():
        first, rows = np.transpose(places)
        yield dim, numbers[first[:, None] + np.arange(size)], rows
