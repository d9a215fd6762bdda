"""The sets and surfaces of an Abaqus model, as rows of its nodes and elements."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.abaqus.deck import Keyword, Record
from jaxfem.files.meshes.labels import Labels

# What a surface holds, as labels of its pieces. Any other label names a face of elements.
NODES, FREE_FACES = "nodes", "free faces"
# Sets that are made of sets or ranges may name this many rows for each node and element, beyond a first allowance.
MAX_GROWTH, ALLOWANCE = 200, 10**7


class Piece(NamedTuple):
    label: str
    rows: np.ndarray


@dataclasses.dataclass
class Group:
    """A set or surface. It is `hidden` if it only serves to build a surface."""

    name: str
    pieces: list[Piece] = dataclasses.field(default_factory=list)
    internal: bool = False
    hidden: bool = False


@dataclasses.dataclass
class Budget:
    rows: int = ALLOWANCE

    def spend(self, count: int) -> None:
        self.rows -= count
        if self.rows < 0:
            raise Unreadable(f"its sets hold each node and element over {MAX_GROWTH} times. Remove some of them.")


class Scope:
    """An instance, or the assembly with its `instances`. Rows count through the whole model.

    `labels` and `starts` are by "NSET" and "ELSET". `groups` is by those or "SURFACE", and the name in capitals.
    """

    def __init__(self, name: str, part: str, labels: dict[str, Labels], starts: dict[str, int], budget: Budget) -> None:
        self.name, self.part, self.labels, self.starts, self.budget = name, part, labels, starts, budget
        self.groups: dict[tuple[str, str], Group] = {}
        self.instances: dict[str, Scope] = {}
        budget.rows += MAX_GROWTH * sum(len(each.sorted) for each in labels.values())

    def group(self, kind: str, name: str) -> Group:
        return self.groups.setdefault((kind, name.upper()), Group(name))

    def add(self, keyword: Keyword, nodes_of: Callable[[np.ndarray], list[np.ndarray]]) -> None:
        """`nodes_of` gives the nodes of rows of elements."""
        kind = keyword.name
        if kind == "SURFACE":
            pieces = list(self._surface(keyword))
            self.group(kind, keyword.required("NAME")).pieces += pieces
            return
        instance = keyword.option("INSTANCE")
        if instance and self.instances and instance.upper() not in self.instances:
            raise Damaged(f"{keyword.place} names the instance {instance!r}, which is not defined")
        owner, group = self.instances.get((instance or "").upper(), self), self.group(kind, keyword.required(kind))
        group.internal = keyword.option("INTERNAL") is not None
        if kind == "NSET" and keyword.option("ELSET") is not None:
            parts = [nodes for record in _set_names(keyword) for nodes in nodes_of(owner.members("ELSET", record))]
            self.budget.spend(sum(map(len, parts)))
            group.pieces += [Piece("", nodes) for nodes in parts]
        elif keyword.option("GENERATE") is not None:
            group.pieces += [Piece("", owner._generated(kind, record)) for record in keyword.records()]
        else:
            records = list(keyword.records())
            fields = [field for record in records for field in record.fields]
            group.pieces.append(Piece("", owner.members(kind, Record(fields, f"*{kind} in {keyword.place}"))))

    def members(self, kind: str, record: Record, for_surface: bool = False) -> np.ndarray:
        """The rows that numbers and names stand for. As in Abaqus, a number that nothing has is passed over."""
        numbers = [int(field) for field in record.fields if _is_number(field)]
        found = [self._numbered(kind, numbers)]
        for field in (field for field in record.fields if field and not _is_number(field)):
            owner, name = self._owner(kind, field)
            if _is_number(name):
                found.append(owner._numbered(kind, [int(name)]))
                continue
            group = owner._named(kind, name, record.place)
            group.hidden |= for_surface and group.internal
            self.budget.spend(sum(len(piece.rows) + 1 for piece in group.pieces))
            found += [piece.rows for piece in group.pieces]
        return np.concatenate(found)

    def _owner(self, kind: str, field: str) -> tuple["Scope", str]:
        """The assembly reaches into an instance as in Bolt-1.Head."""
        instance, _, name = field.replace('"', "").rpartition(".")
        if (kind, field.upper()) not in self.groups and instance.upper() in self.instances:
            return self.instances[instance.upper()], name
        return self, field

    def _named(self, kind: str, name: str, place: str) -> Group:
        if (kind, name.upper()) not in self.groups:
            raise Unreadable(f"{place} names the set {name[:80]!r}, which is not defined before it. Define it first.")
        return self.groups[kind, name.upper()]

    def _numbered(self, kind: str, numbers: list[int]) -> np.ndarray:
        rows = self.labels[kind].find(np.array(numbers, np.int64))
        return rows[rows >= 0] + self.starts[kind]

    def _generated(self, kind: str, record: Record) -> np.ndarray:
        first, last, step = [*record.numbers(int), 0, 0][:3]
        if last < first or step < 0:
            raise Damaged(f"the range in {record.place} does not run upwards")
        self.budget.spend(min(last - first, len(self.labels[kind].sorted)) // min(step or 1, 100))
        return self.labels[kind].between(first, last, step or 1) + self.starts[kind]

    def _surface(self, keyword: Keyword) -> Iterator[Piece]:
        kind, combine = (keyword.option("TYPE") or "ELEMENT").upper(), keyword.option("COMBINE")
        if keyword.option("CROP") is not None or combine is not None and combine.upper() != "UNION":
            warn(f"the surface in {keyword.place} is cropped or cut from others, so it was not read.")
        elif combine is not None:
            for record in keyword.records():
                for owner, name in (self._owner("SURFACE", field) for field in record.fields if field):
                    pieces = owner._named("SURFACE", name, record.place).pieces
                    self.budget.spend(sum(len(piece.rows) + 1 for piece in pieces))
                    yield from pieces
        elif kind in ("ELEMENT", "NODE"):
            by_label: dict[str, list[str]] = {}
            for fields, _ in keyword.records():
                label = NODES if kind == "NODE" else "".join(fields[1:2]).upper() or FREE_FACES
                by_label.setdefault(label, []).append(fields[0])
            for label, fields in by_label.items():
                named = Record(fields, f"*SURFACE in {keyword.place}")
                yield Piece(label, self.members("NSET" if label == NODES else "ELSET", named, for_surface=True))


def _set_names(keyword: Keyword) -> list[Record]:
    """Element sets whose nodes are meant: the option's value, or those in the data lines."""
    return [Record([keyword.option("ELSET") or ""], keyword.place), *keyword.records()]


def _is_number(field: str) -> bool:
    return field.isascii() and field.isdigit() and len(field) < 19
