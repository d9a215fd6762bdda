"""Netgen's .vol files. meshio cannot read the current form, and keeps only one of the parts that share a name."""

import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxfem.base.limits import require_memory
from jaxfem.base.warn import warn
from jaxfem.files.errors import Damaged
from jaxfem.files.meshes.blocks import Block, Contents, block_of
from jaxfem.files.meshes.names import merged_groups
from jaxfem.files.meshes.tags import rows_by_tag
from jaxfem.files.text import decode, read_bytes

# The section with the names of the entities, by how many dimensions they have fewer than the mesh.
NAMES = "materials", "bcnames", "cd2names", "cd3names"
# By the first letters of a section's name: its dimension, and the columns of the tag and of the number of nodes.
COUNTED = {"surfaceelements": (2, 1, 4), "volumeelements": (3, 0, 1)}
TO_MESHIO_ORDER = {
    (2, 6): [0, 1, 2, 5, 3, 4],
    (2, 8): [0, 1, 2, 3, 4, 7, 5, 6],
    (3, 10): [0, 1, 2, 3, 4, 7, 5, 6, 8, 9],
    (3, 20): [*range(8), 8, 11, 9, 10, 12, 15, 13, 14, *range(16, 20)],
}
READ = ("points", "pointelements", "edgesegments", "edgedescriptors", *COUNTED, *NAMES)


def read_netgen(path: Path) -> Contents:
    dim, sections = _sections(_text(path), path)
    if "points" not in sections:
        raise Damaged("it has no points")
    names = {dim - k: dict(map(_named, sections.get(name, []))) for k, name in enumerate(NAMES)}
    if described := sections.get("edgedescriptors"):
        names[1] = names.get(1, {}) | {k: "".join(line.split(None, 8)[8:]) for k, line in enumerate(described, 1)}
    blocks = []
    for own_dim, tags, cells in _elements(sections):
        entries = [(names.get(own_dim, {}).get(tag), tag, rows) for tag, rows in rows_by_tag(tags).items()]
        # Netgen lists every corner and edge of the geometry, with or without a name.
        wanted = (entry for entry in entries if own_dim >= dim - 1 or entry[0] not in (None, "", "default"))
        groups = merged_groups((name or str(tag), rows) for name, tag, rows in wanted)
        blocks.append(_block(own_dim, cells - 1, groups))
    return Contents(np.array([line.split() for line in sections["points"]], float), blocks, {})


def _text(path: Path) -> str:
    data = read_bytes(path)
    if not data.startswith(b"\x1f\x8b"):
        return decode(data)
    parts = []
    try:
        with gzip.open(path) as file:
            while part := file.read(2**24):
                parts.append(part)
                require_memory(str(path), 30 * sum(map(len, parts)), "Use a smaller file.")
    except (OSError, EOFError, zlib.error) as error:
        raise Damaged(f"it cannot be unpacked ({error})") from None
    return decode(b"".join(parts))


def _sections(text: str, path: Path) -> tuple[int, dict[str, list[str]]]:
    """The dimension, and the lines of the sections that we read. Each begins with its name and its count."""
    lines = [line for line in map(str.strip, text.splitlines()) if line and not line.startswith("#")]
    dim, sections, k = 3, {}, 0
    while k < len(lines) and lines[k] != "endmesh":
        name, k = lines[k], k + 1
        if name == "dimension":
            dim = int(lines[k])
        elif name == "curvedelements":
            warn(f"the curved elements of {path} were read as straight. To keep their shape, call SecondOrder() first.")
        elif name.startswith(READ):
            count = int(lines[k])
            if not 0 <= count < len(lines) - k:
                raise Damaged(f"its section {name[:30]} claims {count:,} lines and holds fewer")
            sections[name], k = lines[k + 1 : k + 1 + count], k + 1 + count
    if k == len(lines):
        warn(f"{path} has no endmesh. It was read to its end, so check that it is not cut short.")
    return dim, sections


def _named(line: str) -> tuple[int, str]:
    number, *name = line.split(None, 1)
    return int(number), "".join(name)


def _elements(sections: dict[str, list[str]]) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Runs of one size: their dimension, their tags, and their nodes from 1."""
    for name, lines in sections.items():
        rows = [line.split() for line in lines] if "element" in name or "segments" in name else []
        if not rows:
            continue
        if counted := next((columns for start, columns in COUNTED.items() if name.startswith(start)), None):
            dim, tag, count = counted
            for size, own in rows_by_tag(np.array([row[count] for row in rows], np.int64)).items():
                table = np.array([rows[k][: count + 1 + size] for k in own], np.int64)
                yield dim, table[:, tag], table[:, count + 1 :]
        else:
            # The newest segments end in the place of their descriptor, from 0.
            columns = {"pointelements": (1, 0), "edgesegmentsgi3": (6, 0, 1)}.get(name, (0, 2, 3))
            table = np.array([[row[k] for k in columns] for row in rows], np.int64)
            yield len(columns) - 2, table[:, 0] + (name == "edgesegmentsgi3"), table[:, 1:]


def _block(dim: int, cells: np.ndarray, groups: dict[str, np.ndarray]) -> Block:
    return block_of(dim, cells[:, TO_MESHIO_ORDER.get((dim, cells.shape[1]), slice(None))], groups)
