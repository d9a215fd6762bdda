"""From rows of an Abaqus model's elements to blocks of cells and of their faces."""

from collections.abc import Iterator

import numpy as np

from jaxfem.files.meshes.abaqus.elements import ElementType
from jaxfem.files.meshes.abaqus.sets import FREE_FACES
from jaxfem.files.meshes.blocks import Block, block_of, named_block
from jaxfem.mesh.topology import pair_sides


class ElementTable:
    """Runs of elements of one type. Rows count through all of them."""

    def __init__(self, runs: list[tuple[ElementType, np.ndarray]]) -> None:
        self.runs, self.starts = runs, np.cumsum([0, *(len(cells) for _, cells in runs)])

    def of(self, rows: np.ndarray) -> Iterator[tuple[ElementType, np.ndarray]]:
        for run, own in self._by_run(rows):
            yield self.runs[run][0], self.runs[run][1][own]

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
            if label == FREE_FACES and not kind.shell and kind.dim > 1 or label == "EDGE":
                yield named_block(kind.dim - 1, self._free_faces(run, own), name)
            elif label != FREE_FACES and (face := kind.face(label)) is not None:
                yield named_block(kind.dim - 1, cells[own][:, face], name)
            else:
                yield named_block(kind.dim, cells[own], name)

    def _free_faces(self, run: int, rows: np.ndarray) -> np.ndarray:
        """The faces of those elements that no other element shares."""
        kind, cells = self.runs[run]
        width = len(kind.faces[0])
        others = [np.delete(cells, rows, axis=0)[:, kind.faces].reshape(-1, width)] + [
            theirs[:, other.faces].reshape(-1, width)
            for k, (other, theirs) in enumerate(self.runs)
            if k != run and other.dim == kind.dim and other.faces and len(other.faces[0]) == width
        ]
        own = cells[rows][:, kind.faces].reshape(-1, width)
        alone = pair_sides(np.concatenate([own, *others]))[0]
        return own[alone[alone < len(own)]]

    def _by_run(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        rows = np.sort(rows)
        rows = rows[np.append(True, np.diff(rows) > 0)[: len(rows)]]
        ends = np.searchsorted(rows, self.starts)
        for run in np.flatnonzero(np.diff(ends)).tolist():
            yield run, rows[ends[run] : ends[run + 1]] - self.starts[run]
