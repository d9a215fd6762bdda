"""Exodus II files, with their blocks, side sets and node sets."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.child import read_in_child
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.blocks import READABLE, UPRIGHT_EDGES_FIRST, Block, Contents, named_block
from jaxfem.files.meshes.names import merged_groups
from jaxfem.files.text import decode, fixed_width_names
from jaxfem.mesh.topology import pair_sides

WANTED = r"coord[xyz]?|connect\d+|(eb|ss|ns)_(prop1|names)|(elem_ss|side_ss|node_ns)\d+|qa_records"
EDGES: dict[int, list[tuple[int, ...]]] = {3: [(0, 1), (1, 2), (2, 0)], 4: [(0, 1), (1, 2), (2, 3), (3, 0)]}
# By the first letters of a type's name: its dimension, and the vertices of its sides.
SHAPES: dict[str, tuple[int, list[tuple[int, ...]]]] = {
    **dict.fromkeys(("SPH", "CIR"), (0, [])),
    **dict.fromkeys(("BAR", "BEA", "TRU", "EDG", "ROD"), (1, [(0,), (1,)])),
    "TRI": (2, EDGES[3]),
    **dict.fromkeys(("QUA", "SHE"), (2, EDGES[4])),
    "TET": (3, [(0, 1, 3), (1, 2, 3), (0, 3, 2), (0, 2, 1)]),
    "PYR": (3, [(0, 1, 4), (1, 2, 4), (2, 3, 4), (0, 4, 3), (0, 3, 2, 1)]),
    "WED": (3, [(0, 1, 4, 3), (1, 2, 5, 4), (0, 3, 5, 2), (0, 2, 1), (3, 4, 5)]),
    "HEX": (3, [(0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (0, 4, 7, 3), (0, 3, 2, 1), (4, 5, 6, 7)]),
}
SIZES = {"TRI": (3, 6), "QUA": (4, 8, 9), "SHE": (4, 8, 9), "TET": (4, 10), "HEX": (8, 20, 27)}
SIZES |= {"PYR": (5, 13, 14), "WED": (6, 15, 18)}
TO_MESHIO_ORDER = {20: UPRIGHT_EDGES_FIRST, 27: [*UPRIGHT_EDGES_FIRST, 23, 24, 25, 26, 21, 22, 20]}


class Run(NamedTuple):
    """A block, and its sides by their numbers from 1. A shell's first two are its faces, and no facets.

    It is `doubtful` if it has triangles with three coordinates, which only some programs number as shells.
    """

    block: Block
    sides: dict[int, tuple[int, ...]]
    doubtful: bool


def read_exodus(path: Path) -> Contents:
    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"CDF\x05":
        raise Unreadable("we do not read netCDF's CDF-5 form. Convert it with: nccopy -k nc4 FILE mesh.exo.")
    complaint = "it is truncated, or not the netCDF file that Exodus is: {}. Export it again."
    return parse_exodus(read_in_child("SciPy" if magic[:3] == b"CDF" else "h5py", path, WANTED, complaint=complaint))


def parse_exodus(found: dict[str, Any]) -> Contents:
    axes = [found[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in found] or found["coord"]
    points = np.transpose(axes)
    runs = [_run(found, k, name or number, points.shape[1]) for k, number, name in _entries(found, "eb", "connect")]
    blocks = [run.block for run in runs]
    side_sets = [
        (found[f"elem_ss{k}"].astype(np.int64) - 1, found[f"side_ss{k}"], name or number)
        for k, number, name in _entries(found, "ss", "elem_ss")
    ]
    if side_sets and any(run.doubtful for run in runs) and _counts_as_shells(runs, side_sets, found):
        runs = [run._replace(sides=dict(enumerate(EDGES[3], 3))) if run.doubtful else run for run in runs]
    for side_set in side_sets:
        blocks += _side_set(runs, *side_set)
    node_sets = merged_groups(
        (name or f"nodeset_{number}", found[f"node_ns{k}"].astype(np.int64) - 1)
        for k, number, name in _entries(found, "ns", "node_ns")
    )
    return Contents(points, blocks, node_sets)


def _counts_as_shells(runs: list[Run], side_sets: list[tuple[Any, ...]], found: dict[str, Any]) -> bool:
    """Cubit numbers the edges of such triangles 3 to 5, and libMesh and MOOSE 1 to 3."""
    elements, sides = (np.concatenate([side_set[k] for side_set in side_sets]) for k in range(2))
    doubtful = np.repeat([run.doubtful for run in runs], [len(run.block.cells) for run in runs])
    own = np.isin(elements, np.flatnonzero(doubtful))
    by_cubit = re.search(rb"(?i)cubit|trelis|coreform", np.asarray(found.get("qa_records", b"")).tobytes())
    if by_cubit or set(sides[own].tolist()) != {3}:
        return bool(by_cubit or (sides[own] > 3).any())
    # Side 3 is the first edge or the last. A side set nearly always lies on the outside.
    edges = [
        run.block.cells[:, list(run.sides.values())]
        for run in sorted(runs, key=lambda run: not run.doubtful)
        if run.block.dim == 2
    ]
    outside = pair_sides(np.concatenate([part.reshape(-1, 2) for part in edges]))[0]
    first, last = (np.isin(3 * (np.cumsum(doubtful) - 1)[elements[own]] + edge, outside).all() for edge in (0, 2))
    if first == last:
        warn(
            "the side sets name only side 3 of triangles with three coordinates. That was taken for the last edge, as "
            "in libMesh and MOOSE, but for Cubit it is the first. Check them, or export the mesh with two coordinates."
        )
    return bool(first and not last)


def _entries(found: dict[str, Any], kind: str, prefix: str) -> Iterator[tuple[int, str, str]]:
    """Each block's or set's place from 1, its number, and its name. An empty one has no array."""
    names = fixed_width_names(found[f"{kind}_names"]) if f"{kind}_names" in found else []
    numbers = found.get(f"{kind}_prop1", ())
    for k in sorted(int(name.removeprefix(prefix)) for name in found if re.fullmatch(prefix + r"\d+", name)):
        yield k, str(numbers[k - 1] if k <= len(numbers) else k), "".join(names[k - 1 : k])


def _run(found: dict[str, Any], k: int, name: str, space_dim: int) -> Run:
    cells, kind = found[f"connect{k}"].astype(np.int64) - 1, found[f"connect{k}@elem_type"]
    kind = (kind if isinstance(kind, str) else decode(bytes(kind))).upper().strip("\0 ")
    size = cells.shape[1]
    shape = {2: "BAR", 3: "TRI", 6: "TRI"}.get(size, "SHE") if kind.startswith("SHE") else kind[:3]
    if shape not in SHAPES or size not in SIZES.get(shape, [size]):
        raise Unreadable(f"its element type {kind} of {size} nodes is unsupported. Mesh with {READABLE}.")
    dim, sides = SHAPES[shape]
    shell = dim == 2 and "SHELL" in kind
    block = named_block(dim, cells[:, TO_MESHIO_ORDER.get(size, slice(None))], name)
    return Run(block, dict(enumerate(sides, 3 if shell else 1)), shape == "TRI" and space_dim == 3 and not shell)


def _side_set(runs: list[Run], elements: np.ndarray, sides: np.ndarray, name: str) -> Iterator[Block]:
    """Elements are counted through the blocks in their order."""
    starts, taken = np.cumsum([0, *(len(run.block.cells) for run in runs)]), 0
    if ((elements < 0) | (elements >= starts[-1])).any():
        raise Damaged(f"its side set {name!r} names an element that it does not hold")
    for (block, vertices, _), start, end in zip(runs, starts, starts[1:]):
        own = (start <= elements) & (elements < end)
        for side, corners in vertices.items():
            rows = elements[own & (sides == side)] - start
            taken += len(rows)
            yield named_block(block.dim - 1, block.cells[rows][:, corners], name)
    if taken < len(elements):
        warn(f"in the side set {name!r}, {len(elements) - taken} sides are no facets, as a shell's faces are not.")
