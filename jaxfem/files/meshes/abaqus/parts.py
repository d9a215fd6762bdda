"""The nodes, elements and sets that an Abaqus file defines in one part, instance or assembly."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.abaqus.deck import Keyword, Record
from jaxfem.files.meshes.abaqus.elements import ElementType, element_type
from jaxfem.files.meshes.placement import Placement, cosine_and_sine


class Elements(NamedTuple):
    """`table` has a row for each element: its number, and then those of its nodes."""

    kind: ElementType
    table: np.ndarray
    keyword: Keyword


class Nodes(NamedTuple):
    numbers: np.ndarray
    points: np.ndarray
    keyword: Keyword


@dataclasses.dataclass
class Part:
    """`sets` holds the keywords of sets and surfaces, in their order."""

    name: str
    nodes: list[Nodes] = dataclasses.field(default_factory=list)
    elements: list[Elements] = dataclasses.field(default_factory=list)
    sets: list[Keyword] = dataclasses.field(default_factory=list)
    system: Placement | None = None

    def add(self, keyword: Keyword) -> None:
        if keyword.name == "SYSTEM":
            self.system = _local_system(keyword)
        elif keyword.name == "NODE":
            numbers, points = _read_nodes(keyword)
            self.nodes.append(Nodes(numbers, points if self.system is None else self.system(points), keyword))
            keyword.data = []
        elif keyword.name == "ELEMENT":
            self.elements.append(_read_elements(keyword))
            keyword.data = []
        elif keyword.name in ("NSET", "ELSET", "SURFACE"):
            self.sets.append(keyword)


def instance_placement(keyword: Keyword) -> Placement:
    """The first line moves the part. The second then turns it, in degrees, about the axis through two points."""
    lines = list(keyword.records())
    # A part that is only turned may have its zeros left blank.
    shift = _padded(lines.pop(0), 3) if lines and len(lines[0].fields) <= 3 else np.zeros(3)
    if not lines:
        return Placement(np.eye(3), shift)
    start, end, (degrees,) = np.split(_padded(lines[0], 7), [3, 6])
    if degrees == 0:
        return Placement(np.eye(3), shift)
    axis, (cosine, sine) = _unit(end - start, keyword), cosine_and_sine(degrees)
    turn = cosine * np.eye(3) + sine * np.cross(axis, np.eye(3)) + (1 - cosine) * np.outer(axis, axis)
    return Placement(turn, (shift - start) @ turn + start)


def _local_system(keyword: Keyword) -> Placement | None:
    """From an origin, a point on the new x axis, and one in the new xy plane. Without the last, z stays."""
    lines = list(keyword.records())
    if not lines:
        return None
    origin, ahead = _padded(lines[0], 6).reshape(2, 3)
    if len(lines[0].fields) <= 3 or len(lines) == 1 and not ahead.any() and not origin[:2].any():
        return Placement(np.eye(3), origin)
    if len(lines) == 1:
        x, z = _unit((ahead - origin) * [1, 1, 0], keyword), np.array([0.0, 0.0, 1.0])
    else:
        x = _unit(ahead - origin, keyword)
        z = _unit(np.cross(x, _padded(lines[1], 3) - origin), keyword)
    return Placement(np.array([x, np.cross(z, x), z]), origin)


def _padded(record: Record, length: int) -> np.ndarray:
    return np.array([*record.numbers(), *[0.0] * length][:length])


def _unit(vector: np.ndarray, keyword: Keyword) -> np.ndarray:
    if not 0 < (length := np.linalg.norm(vector)) < np.inf:
        raise Unreadable(f"the points under *{keyword.name} in {keyword.place} give no direction. Correct them.")
    return vector / length


def _read_nodes(keyword: Keyword) -> tuple[np.ndarray, np.ndarray]:
    table = keyword.table(float)
    if table is None:
        table = np.reshape([_padded(record, 4) for record in keyword.records()], (-1, 4))
    numbers, points = table[:, 0], np.pad(table[:, 1:4], ((0, 0), (0, max(4 - table.shape[1], 0))))
    if not ((np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))).all():
        raise Damaged(f"a node under {keyword.place} has a number that is not whole")
    system = (keyword.option("SYSTEM") or "R").upper()
    if system.startswith("C"):
        points[:, :2] = points[:, :1] * np.column_stack(cosine_and_sine(points[:, 1]))
    elif not system.startswith("R"):
        raise Unreadable(f"we do not apply *NODE, SYSTEM={system} in {keyword.place}. Give those nodes as x, y, z.")
    return numbers.astype(np.int64), points


def _read_elements(keyword: Keyword) -> Elements:
    kind = element_type(keyword.required("TYPE").upper())
    for option in ("OFFSET", "FILE"):
        if keyword.option(option) is not None:
            raise Unreadable(f"we do not apply *ELEMENT, {option} in {keyword.place}. List every node of each element.")
    width, table = 1 + kind.size, keyword.table(np.int64)
    if kind.dim < 2 and table is None and any("." in lines.text for lines in keyword.data):
        # In the assembly, a spring or a bar names its nodes with their instances, and belongs to no part's mesh.
        numbers = [record._replace(fields=record.fields[:1]).numbers(int) for record in keyword.records()]
        return Elements(ElementType(0, 0), np.array(numbers, np.int64).reshape(-1, 1), keyword)
    if table is not None and (table.shape[1] == width or kind.dim < 2 and table.shape[1] > width):
        return Elements(kind, table[:, :width], keyword)
    rows: list[np.ndarray] = []
    row: list[int] = []
    surplus: dict[int, str] = {}
    for record in keyword.records():
        row += record.numbers(int)
        if len(row) >= width:
            rows.append(np.array(row[:width]))
            surplus |= dict.fromkeys(row[width:] if kind.dim > 1 else (), record.place)
            row = []
    if row:
        raise Damaged(f"the last element under {keyword.place} does not have {kind.size} nodes")
    table = np.array(rows, np.int64).reshape(-1, width)
    # CalculiX passes over further nodes, such as those that turn a beam's section or lie between the corners. But
    # one that is another element's corner means a wrong type, or a line that is cut short.
    if len(misplaced := np.intersect1d(list(surplus), table[:, 1:])):
        raise Damaged(f"the element that ends in {surplus[int(misplaced[0])]} does not have {kind.size} nodes")
    return Elements(kind, table, keyword)
