"""VTK's unstructured grids, in one piece or many. meshio loses pieces, and refuses newer versions of the format."""

import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.blocks import READABLE, Block, Contents, block_of, named_block
from jaxfem.files.meshes.high_order import LAGRANGE
from jaxfem.files.meshes.includes import MAX_FILES, named_file
from jaxfem.files.meshes.labels import merge_pieces
from jaxfem.files.meshes.tags import KNOWN, rows_by_tag, tag_groups
from jaxfem.files.meshes.vtk_arrays import VtkFile

# VTK's type numbers, with the dimension and the numbers of nodes that go with them. 7 is a polygon, and 4 a polyline.
CELLS = {
    **{1: (0, [1]), 3: (1, [2]), 4: (1, [2]), 21: (1, [3]), 35: (1, [4])},
    **{5: (2, [3]), 7: (2, [3, 4]), 8: (2, [4]), 9: (2, [4]), 22: (2, [6]), 23: (2, [8]), 28: (2, [9])},
    **{10: (3, [4]), 11: (3, [8]), 12: (3, [8]), 24: (3, [10]), 25: (3, [20]), 29: (3, [27])},
    **{13: (3, [6]), 14: (3, [5]), 26: (3, [15]), 27: (3, [13]), 32: (3, [18])},
}
LAGRANGE_KINDS = dict(zip(range(68, 73), LAGRANGE))
# Pixels and voxels list their corners row by row.
TO_MESHIO_ORDER = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}
# `write` keeps a mesh's names in arrays of field data with these names.
REGION, BOUNDARY, POINTS, CHECKSUM = "jaxfem:region:", "jaxfem:boundary:", "jaxfem:points:", "jaxfem:checksum"


class Piece(NamedTuple):
    file: VtkFile
    element: Element


def read_vtu(path: Path) -> Contents:
    """Also a .pvtu file with its pieces, and the first step of a .pvd file."""
    pieces = list(_pieces(path, ("Collection", "PUnstructuredGrid", "UnstructuredGrid"), set()))
    pieces = [piece for piece in pieces if int(piece.element.attrib["NumberOfCells"])]
    if not pieces:
        return Contents(np.zeros((0, 3)), [], {})
    points, numbers = merge_pieces([_points(piece) for piece in pieces])
    blocks = [
        block._replace(cells=own[block.cells])
        for piece, own in zip(pieces, numbers)
        for block in _blocks(piece, len(own))
    ]
    return Contents(points, _with_our_names(pieces[0].file, blocks, path), {})


def checksum(cells: np.ndarray) -> int:
    """ParaView's filters renumber cells, and pass field data on unchanged. VTK itself reorders some later nodes."""
    return zlib.crc32(np.ascontiguousarray(cells[:, :8], "<i8").tobytes())


def _pieces(path: Path, kinds: tuple[str, ...], seen: set[Path]) -> Iterator[Piece]:
    file = VtkFile(path)
    if (kind := file.root.get("type")) not in kinds:
        raise Unreadable(
            f"{path.name} holds VTK's {str(kind)[:40]}, and not an unstructured grid. In ParaView, apply Append "
            "Datasets, and save the result as .vtu."
        )
    if kind == "UnstructuredGrid":
        yield from (Piece(file, element) for element in file.root.iterfind("UnstructuredGrid/Piece"))
        return
    entries = file.root.findall("Collection/DataSet") or file.root.findall("PUnstructuredGrid/Piece")
    for entry in (entry for entry in entries if entry.get("timestep") == entries[0].get("timestep")):
        other = named_file(entry.get("file") or entry.attrib["Source"], path)
        if len(seen) >= MAX_FILES:
            raise Unreadable(f"it has over {MAX_FILES:,} pieces. Save it as one file.")
        if other.resolve() not in seen:
            seen.add(other.resolve())
            yield from _pieces(other, kinds[kinds.index(kind) + 1 :], seen)


def _points(piece: Piece) -> np.ndarray:
    (array,) = piece.element.findall("Points/DataArray")
    shape = int(piece.element.attrib["NumberOfPoints"]), int(array.get("NumberOfComponents", 3))
    if len(values := piece.file.array(array)) != shape[0] * shape[1]:
        raise Damaged(f"it claims {shape[0]:,} points and holds {len(values):,} coordinates")
    return values.reshape(shape)


def _blocks(piece: Piece, n_points: int) -> Iterator[Block]:
    file, element = piece
    arrays = {array.get("Name"): array for array in element.iterfind("Cells/DataArray")}
    nodes, ends, types = (file.array(arrays[name]).astype(np.int64) for name in ("connectivity", "offsets", "types"))
    sizes, count = np.diff(ends, prepend=0), int(element.attrib["NumberOfCells"])
    if len(ends) != count or len(types) != count or sizes.min() < 0 or ends[-1] != len(nodes):
        raise Damaged("the lengths of its cells' arrays do not agree")
    if ((nodes < 0) | (nodes >= n_points)).any():
        raise Damaged("its cells name points that it does not hold")
    tags = {
        array.get("Name", ""): file.array(array).reshape(count, -1)
        for array in element.iterfind("CellData/DataArray")
        if "Int" in array.get("type", "") or array.get("Name") in KNOWN
    }
    # The lowest bit marks a copy of another piece's cell.
    own = tags["vtkGhostType"][:, 0] & 1 == 0 if "vtkGhostType" in tags else np.ones(count, bool)
    for key, rows in rows_by_tag(sizes * 256 + types % 256).items():
        (size, number), rows = divmod(key, 256), rows[own[rows]]
        block = _block(number, nodes[ends[rows, None] - size + np.arange(size)])
        if len(rows):
            yield block._replace(groups=tag_groups({name: values[rows] for name, values in tags.items()}, block.dim))


def _block(number: int, cells: np.ndarray) -> Block:
    if number in LAGRANGE_KINDS:
        return Block(LAGRANGE_KINDS[number], LAGRANGE[LAGRANGE_KINDS[number]].dim, cells, {})
    if number not in CELLS or cells.shape[1] not in CELLS[number][1]:
        raise Unreadable(f"its VTK cell type {number} of {cells.shape[1]} nodes is unsupported. Mesh with {READABLE}.")
    return block_of(CELLS[number][0], cells[:, TO_MESHIO_ORDER.get(number, slice(None))], {})


def _with_our_names(file: VtkFile, blocks: list[Block], path: Path) -> list[Block]:
    arrays = {array.get("Name", ""): array for array in file.root.iterfind("UnstructuredGrid/FieldData/DataArray")}
    if CHECKSUM not in arrays:
        return blocks
    if len(blocks) != 1 or file.array(arrays[CHECKSUM]).tolist() != [checksum(blocks[0].cells)]:
        warn(f"the cells of {path} have changed since jaxfem wrote it, so its boundaries and regions were not read.")
        return blocks
    (block,), facets = blocks, []
    for name, array in arrays.items():
        if name.startswith(REGION):
            block.groups[name.removeprefix(REGION)] = np.arange(len(block.cells))[file.array(array)]
        elif name.startswith(BOUNDARY):
            vertices = file.array(array).astype(np.int64).reshape(-1, int(array.get("NumberOfComponents", 1)))
            facets.append(named_block(block.dim - 1, vertices, name.removeprefix(BOUNDARY)))
        elif name.startswith(POINTS):
            # Of no dimension, so that in 1D they are not taken for facets.
            facets.append(named_block(-1, file.array(array).astype(np.int64)[:, None], name.removeprefix(POINTS)))
    return [block, *facets]
