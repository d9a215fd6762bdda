"""From rows of an Abaqus model's elements to blocks of cells and of their faces."""

import re
from collections.abc import Iterator

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.meshes.abaqus.elements import ElementType
from jaxfem.files.meshes.abaqus.sets import FREE_FACES
from jaxfem.files.meshes.blocks import Block, block_of, named_block
from jaxfem.mesh.topology import pair_sides


class ElementTable:
    """Runs of elements of one type. Rows count through all of them."""

    def __init__(self, runs: list[tuple[ElementType, np.ndarray]]) -> None:
        self.runs, self.starts = runs, np.cumsum([0, *(len(cells) for _, cells in runs)])

    def nodes_of(self, rows: np.ndarray) -> list[np.ndarray]:
        return [self.runs[run][1][own].ravel() for run, own in self._by_run(rows)]

    def blocks(self, regions: dict[str, list[np.ndarray]]) -> list[Block]:
        blocks = [block_of(kind.dim, cells, {}) for kind, cells in self.runs]
        for name, rows in regions.items():
            for run, own in self._by_run(np.concatenate(rows)):
                blocks[run].groups[name] = own
        return [block for block in blocks if block.dim]

    def facets(self, rows: np.ndarray, label: str, name: str) -> Iterator[Block]:
        for run, own in self._by_run(rows):
            kind, cells = self.runs[run]
            if not kind.faces:
                continue
            if kind.dim == 3 and re.fullmatch(r"E\d+|EDGE", label):
                warn(f"the surface {name!r} is made of edges of solids, which are no facets, so it was left out.")
            elif label == FREE_FACES and not kind.shell and kind.dim > 1 or label in ("EDGE", "INTERIOR"):
                for width in sorted(set(map(len, kind.faces))):
                    faces, free = self._faces(run, own, width)
                    yield named_block(kind.dim - 1, faces[free != (label == "INTERIOR")], name)
            elif label != FREE_FACES and (face := kind.face(label)) is not None:
                yield named_block(kind.dim - 1, cells[own][:, face], name)
            else:
                yield named_block(kind.dim, cells[own], name)

    def _faces(self, run: int, rows: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Those elements' faces with so many corners, and which of them no other element shares."""

        def faces_of(kind: ElementType, cells: np.ndarray) -> np.ndarray:
            return cells[:, [k for face in kind.faces if len(face) == width for k in face]].reshape(-1, width)

        kind, cells = self.runs[run]
        others = [faces_of(*entry) for k, entry in enumerate(self.runs) if k != run and entry[0].dim == kind.dim]
        own = faces_of(kind, cells[rows])
        alone = pair_sides(np.concatenate([own, faces_of(kind, np.delete(cells, rows, axis=0)), *others]))[0]
        return own, np.isin(np.arange(len(own)), alone)

    def _by_run(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        rows = np.sort(rows)
        rows = rows[np.append(True, np.diff(rows) > 0)[: len(rows)]]
        ends = np.searchsorted(rows, self.starts)
        for run in np.flatnonzero(np.diff(ends)).tolist():
            yield run, rows[ends[run] : ends[run + 1]] - self.starts[run]
