"""Abaqus and CalculiX input files: parts are placed as instances, and their sets are named."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxfem.base.limits import require_memory
from jaxfem.base.messages import Message, message_of
from jaxfem.base.warn import warn
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.abaqus.deck import Keyword, read_keywords
from jaxfem.files.meshes.abaqus.elements import ElementType
from jaxfem.files.meshes.abaqus.faces import ElementTable
from jaxfem.files.meshes.abaqus.parts import Part, instance_placement
from jaxfem.files.meshes.abaqus.sets import NODES, Budget, Group, Piece, Scope
from jaxfem.files.meshes.blocks import Block, Contents
from jaxfem.files.meshes.labels import Labels
from jaxfem.files.meshes.placement import Placement

# Keywords that make, move or remove nodes and elements, and that we do not apply.
NOT_APPLIED = {
    name.replace(" ", ""): name
    for name in (
        *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "ADJUST", "IMPERFECTION", "IMPORT"),
        *("PARAMETER SHAPE VARIATION", "SYMMETRIC MODEL GENERATION", "SUBSTRUCTURE PROPERTY", "PERIODIC MEDIA"),
    )
}
# Keywords that leave the mesh as it is, but not the body that the analysis solves for.
REMARKS = {
    "TIE": "*TIE is not applied, so the surfaces that it ties stay apart. Merge the parts and mesh them as one.",
    "MODELCHANGE": "*MODEL CHANGE is not applied, so the mesh has every element, also those that a step removes.",
}
MAX_INSTANCES = 10_000


class Instance(NamedTuple):
    name: str
    part: Part
    placement: Placement | None


def read_abaqus(path: Path) -> Contents:
    instances, assembly = _read_structure(path)
    size = sum(block.table.size for instance in instances for block in instance.part.elements)
    require_memory("the assembly", 150 * size, "Use fewer instances.")
    model = Model()
    scopes = [model.place(instance, {}) for instance in instances]
    scopes.append(model.place(Instance("", assembly, None), {scope.name.upper(): scope for scope in scopes}))
    return model.contents(scopes)


def _read_structure(path: Path) -> tuple[list[Instance], Part]:
    """The instances, and what stands outside any part."""
    parts: dict[str, Part] = {}
    instances: list[Instance] = []
    assembly = current = Part("")
    open_keywords, remarks, by_meshio = [], {}, False
    for keyword in read_keywords(path):
        name = keyword.name
        if name in NOT_APPLIED or name == "INSTANCE" and keyword.option("PART") is None:
            raise Unreadable(
                f"*{NOT_APPLIED.get(name, 'INSTANCE with no PART')} in {keyword.place} changes the geometry, and we do "
                "not apply it. Import the file into Abaqus/CAE and write it again, which lists every node and element."
            )
        if name in ("PART", "INSTANCE", "ASSEMBLY"):
            open_keywords.append(name)
        if name == "PART":
            current = parts[keyword.required("NAME").upper()] = Part(keyword.required("NAME"))
        elif name == "INSTANCE":
            current = _copy_of_part(parts, keyword, len(instances))
            instances.append(Instance(keyword.required("NAME"), current, instance_placement(keyword)))
        elif name in ("ENDPART", "ENDINSTANCE", "ENDASSEMBLY"):
            current, open_keywords = assembly, open_keywords[:-1]
        elif name == "HEADING":
            by_meshio |= any("meshio" in lines.text for lines in keyword.data)
        elif name in REMARKS:
            remarks[name] = REMARKS[name]
        else:
            current.add(keyword)
        # meshio gives every quadrilateral an axisymmetric type.
        if name == "ELEMENT" and "AX" in keyword.required("TYPE").upper() and not by_meshio:
            cause = "the elements are axisymmetric, which a mesh cannot say."
            remarks[name] = Message(cause, "axisymmetric", "Pass axisymmetric=True to lagrange.")
    if open_keywords:
        raise Damaged(f"its last *{open_keywords[-1]} never ends")
    for remark in remarks.values():
        warn(message_of(remark).after(f"in {path}, "))
    return instances or [Instance(part.name, part, None) for part in parts.values()], assembly


def _copy_of_part(parts: dict[str, Part], keyword: Keyword, count: int) -> Part:
    """An instance may add nodes, elements and sets of its own."""
    if count >= MAX_INSTANCES:
        raise Unreadable(f"it has over {MAX_INSTANCES:,} instances. Merge them into one part.")
    if (part := parts.get(keyword.required("PART").upper())) is None:
        raise Damaged(f"{keyword.place} names the part {keyword.required('PART')!r}, which is not defined")
    return dataclasses.replace(part, nodes=[*part.nodes], elements=[*part.elements], sets=[*part.sets], system=None)


class Model:
    """The nodes and elements of all instances, in the order in which they were placed."""

    def __init__(self) -> None:
        self.points: list[np.ndarray] = []
        self.cells: list[tuple[ElementType, np.ndarray]] = []
        self.counts, self.budget = {"NSET": 0, "ELSET": 0}, Budget()

    def place(self, instance: Instance, instances: dict[str, Scope]) -> Scope:
        part, none = instance.part, np.zeros(0, np.int64)
        numbers = np.concatenate([none, *(block.numbers for block in part.nodes)])
        points = np.concatenate([np.zeros((0, 3)), *(block.points for block in part.nodes)])
        # A node that is given twice takes its last position.
        last = np.sort(len(numbers) - 1 - np.unique(numbers[::-1], return_index=True)[1])
        numbers, points = numbers[last], points[last]
        labels = {
            "NSET": Labels(numbers, "node"),
            "ELSET": Labels(np.concatenate([none, *(block.table[:, 0] for block in part.elements)]), "element"),
        }
        scope = Scope(instance.name, part.name, labels, dict(self.counts), self.budget)
        scope.instances = instances
        self.points.append(points if instance.placement is None else instance.placement(points))
        for kind, table, keyword in part.elements:
            self.cells.append((kind, labels["NSET"].rows(table[:, 1:])[:, kind.order] + scope.starts["NSET"]))
            if name := keyword.option("ELSET"):
                scope.group("ELSET", name).pieces.append(Piece("", self.counts["ELSET"] + np.arange(len(table))))
            self.counts["ELSET"] += len(table)
        for block in part.nodes:
            if name := block.keyword.option("NSET"):
                rows = labels["NSET"].rows(block.numbers) + scope.starts["NSET"]
                scope.group("NSET", name).pieces.append(Piece("", rows))
        self.counts["NSET"] += len(numbers)
        for keyword in part.sets:
            scope.add(keyword, lambda rows: ElementTable(self.cells).nodes_of(rows))
        return scope

    def contents(self, scopes: list[Scope]) -> Contents:
        elements = ElementTable(self.cells)
        regions: dict[str, list[np.ndarray]] = {}
        node_sets: dict[str, list[np.ndarray]] = {}
        facets: list[Block] = []
        for kind, name, group in _named_groups(scopes):
            for label, rows in group.pieces:
                if kind == "SURFACE" and label != NODES:
                    facets += elements.facets(rows, label, name)
                else:
                    (regions if kind == "ELSET" else node_sets).setdefault(name, []).append(rows)
        point_groups = {name: np.concatenate(rows) for name, rows in node_sets.items()}
        return Contents(np.concatenate(self.points), elements.blocks(regions) + facets, point_groups)


def _named_groups(scopes: list[Scope]) -> Iterator[tuple[str, str, Group]]:
    """A set of an instance goes by its own name, unless another part or the assembly uses that name too.

    If it does, or if there are several instances, the set also goes by a name such as Bolt-1.Head.
    """
    *instances, assembly = scopes
    users = Counter(name for _, name in {(scope.part, name) for scope in scopes for _, name in scope.groups})
    spellings: dict[str, str] = {}
    for scope in scopes:
        if scope is not assembly and len(instances) > 1 and scope.name.upper() not in users:
            rows = scope.starts["ELSET"] + np.arange(len(scope.labels["ELSET"].sorted))
            yield "ELSET", scope.name, Group(scope.name, [Piece("", rows)])
        for (kind, key), group in scope.groups.items():
            name = spellings.setdefault(key, group.name)
            if not group.hidden and (scope is assembly or users[key] == 1):
                yield kind, name, group
            if not group.hidden and scope is not assembly and (len(instances) > 1 or users[key] > 1):
                yield kind, f"{scope.name}.{name}", group
