"""Gmsh's formats 2.2, 4.0 and 4.1. meshio cannot read a 4.1 file with partitions, or with `SaveAll` and groups."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.blocks import READABLE, Block, Contents
from jaxfem.files.meshes.gmsh_stream import Stream, whole_numbers
from jaxfem.files.meshes.labels import Labels
from jaxfem.files.meshes.names import merged_groups
from jaxfem.files.text import decode, read_bytes, wide_encoding

# Gmsh's type numbers: meshio's name, the dimension, and the number of nodes.
ELEMENT_TYPES = {
    1: ("line", 1, 2),
    2: ("triangle", 2, 3),
    3: ("quad", 2, 4),
    4: ("tetra", 3, 4),
    5: ("hexahedron", 3, 8),
    6: ("wedge", 3, 6),
    7: ("pyramid", 3, 5),
    8: ("line3", 1, 3),
    9: ("triangle6", 2, 6),
    10: ("quad9", 2, 9),
    11: ("tetra10", 3, 10),
    12: ("hexahedron27", 3, 27),
    13: ("wedge18", 3, 18),
    14: ("pyramid14", 3, 14),
    15: ("vertex", 0, 1),
    16: ("quad8", 2, 8),
    17: ("hexahedron20", 3, 20),
    18: ("wedge15", 3, 15),
    19: ("pyramid13", 3, 13),
    21: ("triangle10", 2, 10),
    26: ("line4", 1, 4),
    29: ("tetra20", 3, 20),
    36: ("quad16", 2, 16),
}
HEXAHEDRON_ORDER = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
TO_MESHIO_ORDER = {
    "tetra10": [*range(8), 9, 8],
    "hexahedron27": HEXAHEDRON_ORDER,
    "hexahedron20": HEXAHEDRON_ORDER[:20],
}

Nodes = tuple[np.ndarray, np.ndarray]
# A type number, the node tags of its elements, and the rows in each physical group.
Elements = tuple[int, np.ndarray, dict[int, np.ndarray]]
# The physical groups of each entity, by its dimension and tag.
Physicals = dict[tuple[int, int], list[int]]


def read_gmsh(path: Path) -> Contents:
    data = read_bytes(path)
    data = decode(data).encode() if wide_encoding(data) else data
    stream = Stream(data if b"\n" in data else data.replace(b"\r", b"\n"))
    names: dict[tuple[int, int], str] = {}
    physicals: Physicals = {}
    nodes: list[Nodes] = []
    elements: list[Elements] = []
    partitions: Physicals = {}
    version, seen = 2.2, set()
    while (section := stream.open_section()) is not None:
        seen.add(section)
        if section == "MeshFormat":
            version = _read_format(stream)
        elif section == "PhysicalNames":
            names |= _read_names(stream)
        elif section == "Entities":
            physicals |= _read_entities(stream, version)[0]
        elif section == "PartitionedEntities":
            stream.ints(2 * int(stream.sizes(2)[1]))
            groups, partitions = _read_entities(stream, version, partitioned=True)
            physicals |= groups
        elif section == "Nodes":
            nodes += _read_nodes_4(stream, version) if version >= 4 else _read_nodes_2(stream)
        elif section == "Elements" and version < 4:
            elements += _read_elements_2(stream)
        elif section == "Elements":
            blocks = _read_elements_4(stream, version, physicals)
            elements += [block for _, block in blocks]
            _warn_of_one_partition(path, partitions, [entity for entity, _ in blocks])
        elif section == "ParametricNodes":
            raise Unreadable("its $ParametricNodes section is unsupported. Save it as format 4.1.")
        stream.close_section(all_read=section in ("Entities", "PartitionedEntities", "Nodes", "Elements"))
    if missing := sorted({"Nodes", "Elements"} - seen):
        raise Unreadable(f"it has no ${missing[-1]} section, so it is truncated or was saved before it was meshed.")
    if names and not any(groups for _, _, groups in elements):
        warn(
            f"Gmsh wrote no groups into {path}, only their names ({', '.join(names.values())}). It does that in format "
            "2.2 with SaveAll. To keep the groups, save the mesh as format 4.1, or with Mesh.SaveAll = 0."
        )
    return _contents(nodes, elements, names)


def _contents(nodes: list[Nodes], elements: list[Elements], names: dict[tuple[int, int], str]) -> Contents:
    tags = np.concatenate([np.zeros(0, int), *(tags for tags, _ in nodes)])
    points = np.concatenate([np.zeros((0, 3)), *(points for _, points in nodes)])
    order = np.argsort(tags, kind="stable")
    labels, blocks = Labels(tags[order], "node"), []
    for number, connectivity, groups in elements:
        kind, dim, _ = ELEMENT_TYPES[number]
        named = merged_groups((names.get((dim, tag)) or str(tag), rows) for tag, rows in groups.items())
        blocks.append(Block(kind, dim, labels.rows(connectivity)[:, TO_MESHIO_ORDER.get(kind, slice(None))], named))
    return Contents(points[order], blocks, {})


def _read_format(stream: Stream) -> float:
    words = stream.line().split()
    if len(words) != 3 or not re.fullmatch(rb"\d(\.\d*)? [01] [48]", b" ".join(words)):
        raise Damaged("its $MeshFormat line is not a version, 0 or 1, and a word size")
    if (version := float(words[0])) not in (2, 2.1, 2.2, 4, 4.1):
        raise Unreadable(f"its Gmsh format {version:g} is unsupported. Save it as format 4.1 or 2.2.")
    stream.binary, stream.size_bytes = words[1] == b"1", int(words[2])
    if stream.binary and stream.ints(1)[0] != 1:
        stream.byte_order = ">"
    return version


def _read_names(stream: Stream) -> dict[tuple[int, int], str]:
    count = stream.count_line()
    found = re.findall(r'^[ \t]*(\d)[ \t]+(\d{1,18})[ \t]+"(.*)"', decode(stream.rest_of_section()), re.MULTILINE)
    if len(found) != count:
        raise Damaged(f"its $PhysicalNames section claims {count:,} names and holds {len(found)}")
    return {(int(dim), int(tag)): name for dim, tag, name in found}


def _read_entities(stream: Stream, version: float, partitioned: bool = False) -> tuple[Physicals, Physicals]:
    """Each entity's groups, and its partitions."""
    physicals, partitions = {}, {}
    for dim, count in enumerate(stream.sizes(4).tolist()):
        for _ in range(count):
            tag, parent_dim = int(stream.ints(1)[0]), dim
            if partitioned:
                parent_dim = int(stream.ints(2)[0])
                partitions[dim, tag] = _read_list(stream)
            stream.doubles(6 if dim or version == 4 else 3)
            # A negative tag only says that the group runs the other way.
            groups = [abs(group) for group in _read_list(stream)]
            # A cut between partitions carries the groups of what it cuts, which are of another dimension.
            physicals[dim, tag] = groups if parent_dim == dim else []
            if dim:
                _read_list(stream)
    return physicals, partitions


def _read_list(stream: Stream) -> list[int]:
    return stream.ints(int(stream.sizes(1)[0])).tolist()


def _warn_of_one_partition(path: Path, partitions: Physicals, filled: list[tuple[int, int]]) -> None:
    """A file of one partition still lists the entities of all. Only its own have elements."""
    top = max(partitions, default=(0, 0))[0]
    present = {number for entity in filled if entity[0] == top for number in partitions.get(entity, [])}
    count = len({number for numbers in partitions.values() for number in numbers})
    if len(present) == 1 < count:
        warn(f"{path} holds only one of {count} partitions. For all, save it with Mesh.PartitionSplitMeshFiles = 0.")


def _block_headers(stream: Stream, version: float) -> Iterator[tuple[int, int, int, int]]:
    """For each block: its entity's dimension and tag, its type or whether it is parametric, and its length."""
    blocks, claimed = stream.sizes(2 if version == 4 else 4).tolist()[:2]
    found = 0
    for _ in range(blocks):
        (first, second, kind), count = stream.ints(3).tolist(), int(stream.sizes(1)[0])
        dim, entity = (second, first) if version == 4 else (first, second)
        if not 0 <= dim <= 3:
            raise Damaged(f"its ${stream.section} section has an entity of dimension {dim}")
        found += count
        yield dim, entity, kind, count
    _require_total(stream, claimed, found)


def _read_nodes_4(stream: Stream, version: float) -> list[Nodes]:
    nodes = []
    for dim, _, parametric, count in _block_headers(stream, version):
        width = 3 + dim * bool(parametric)
        if version == 4:
            nodes.append(_read_tagged_points(stream, count, width))
        else:
            nodes.append((stream.sizes(count), stream.doubles(count * width).reshape(count, width)[:, :3]))
    return nodes


def _read_elements_4(stream: Stream, version: float, physicals: Physicals) -> list[tuple[tuple[int, int], Elements]]:
    """Each block with its entity."""
    elements, read = [], stream.ints if version == 4 else stream.sizes
    for dim, entity, number, count in _block_headers(stream, version):
        width = 1 + _node_count(number)
        connectivity = read(count * width).reshape(count, width)[:, 1:]
        groups = {tag: np.arange(count) for tag in physicals.get((dim, entity), [])}
        elements.append(((dim, entity), (number, connectivity, groups)))
    return elements


def _read_nodes_2(stream: Stream) -> list[Nodes]:
    return [_read_tagged_points(stream, stream.count_line(), 3)]


def _read_tagged_points(stream: Stream, count: int, width: int) -> Nodes:
    if stream.binary:
        layout = np.dtype([("tag", stream.byte_order + "i4"), ("x", stream.byte_order + "f8", width)])
        records = stream.records(count, layout)
        return records["tag"].astype(int), records["x"][:, :3]
    table = stream.doubles((1 + width) * count).reshape(count, 1 + width)
    return whole_numbers(table[:, 0], "Nodes"), table[:, 1:4]


def _read_elements_2(stream: Stream) -> list[Elements]:
    """Text has a header in each record: tag, type, tags. Binary has one before each run: type, count, tags."""
    claimed, values = stream.count_line(), stream.remaining_ints()
    elements: list[Elements] = []
    while len(values):
        header = _leading(values, 3).tolist()
        number, count, n_tags = header if stream.binary else (header[1], 1, header[2])
        if count < 1 or n_tags < 0:
            raise Damaged("an element has a negative count")
        tail = n_tags + _node_count(number)
        if count == 1:
            table = _alike_records(values, 3 + stream.binary + tail, slice(0 if stream.binary else 1, 3))
            values = values[table.size :]
        else:
            table = _leading(values[3:], count * (1 + tail)).reshape(count, -1)
            values = values[3 + table.size :]
        physical = table[:, -tail] if n_tags else np.zeros(0, int)
        groups = {int(tag): np.flatnonzero(physical == tag) for tag in np.unique(physical) if tag}
        elements.append((number, table[:, n_tags - tail :], groups))
    _require_total(stream, claimed, sum(len(connectivity) for _, connectivity, _ in elements))
    return elements


def _alike_records(values: np.ndarray, width: int, header: slice) -> np.ndarray:
    """The leading records that share the first one's header. The look-ahead doubles, so the work is linear."""
    _leading(values, width)
    table, count = values[: len(values) // width * width].reshape(-1, width), 1
    while count < len(table):
        differs = (table[count : 2 * count, header] != table[0, header]).any(1)
        if differs.any():
            return table[: count + differs.argmax()]
        count *= 2
    return table


def _leading(values: np.ndarray, count: int) -> np.ndarray:
    if len(values) < count:
        raise Damaged("its $Elements section ends inside an element")
    return values[:count]


def _node_count(number: int) -> int:
    if number not in ELEMENT_TYPES:
        raise Unreadable(f"its Gmsh element type {number} is unsupported. Mesh with {READABLE}.")
    return ELEMENT_TYPES[number][2]


def _require_total(stream: Stream, claimed: int, found: int) -> None:
    if claimed != found:
        raise Damaged(f"its ${stream.section} section claims {claimed:,} entries and holds {found:,}")
