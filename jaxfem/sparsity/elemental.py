"""The layout for any list of fields: the matrix stays a sum of element matrices, so it needs no pattern.

A pattern is made on the host, but a dict of spaces may first come together inside a trace.
"""

from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.arrays import scatter_add, segment_sum, total
from jaxfem.base.drivers import once_a_call, xp
from jaxfem.base.pytree import Named, pytree, replace, static
from jaxfem.sparsity.components import Components
from jaxfem.sparsity.element_matrix import ElementMatrix, ElementOperator, Patch, own_sums
from jaxfem.sparsity.fronts import Fronts
from jaxfem.sparsity.graph import Graph


@pytree
class Elemental:
    """The solver keeps the caller's order.

    Attributes:
        cell_nodes: each field's, (k, cells).
        sides: for each part, its facets' side numbers, and those of their other sides if they have any.
        graphs: each field's own layout, if multigrid can serve all of them.
        most_entries: a bound on those of the blocks of the problem's matrices, which a user's solver is traced for.
    """

    cell_nodes: tuple[Any, ...]
    sides: Named
    fronts: Fronts | None
    graphs: tuple[Graph, ...]
    grouping: Components = static()
    facets_a_cell: int = static()
    most_entries: int = static(default=0)

    @property
    def n_nodes(self) -> int:
        return self.grouping.shape[0]

    def to_solver(self, x: Array) -> Array:
        return x

    def from_solver(self, x: Array) -> Array:
        return x

    def patch(self, parts: tuple[str, ...], sides: int, fields: tuple[int, ...]) -> Patch:
        labels = (np.repeat(self.grouping.of_field(k), len(self.cell_nodes[k]) * sides) for k in fields)
        return Patch(parts, sides, fields, tuple(np.concatenate(list(labels)).tolist()))

    def count(self, patch: Patch) -> int:
        """Its elements."""
        return sum(len(self.sides[name][0]) for name in patch.parts) if patch.parts else self.cell_nodes[0].shape[1]

    def cells(self, patch: Patch) -> Array | None:
        """Those of all the first sides, and then of the second. None stands for every cell."""
        sides = [xp.asarray(self.sides[name][side]) for side in range(patch.sides) for name in patch.parts]
        return xp.concatenate(sides) // self.facets_a_cell if sides else None

    @once_a_call
    def unknowns(self, patch: Patch) -> Array:
        """Their places (k, elements) in the flattened vector."""
        cells, parts = self.cells(patch), []
        for field in patch.fields:
            nodes, width = xp.asarray(self.cell_nodes[field]), self.grouping.widths[field]
            nodes = nodes if cells is None else nodes[:, cells]
            first = self.grouping.starts[field] + np.arange(width, dtype=np.int32)[:, None, None]
            parts.append((first + nodes * width).reshape(-1, nodes.shape[1] // patch.sides))
        return xp.concatenate(parts)

    def summed(self, patch: Patch, local: Array) -> Array:
        """Local values (k, elements) as a vector."""
        return segment_sum(local, self.unknowns(patch), self.grouping.starts[-1]).reshape(self.grouping.shape)

    def matrix(self, patch: Patch, blocks: Array, sums: Array | None, symmetric: bool = False) -> ElementMatrix:
        """From element matrices (columns, rows, elements) and their exact `Patch.sums`, or None if those are zero."""
        unknowns, several = self.unknowns(patch), len(patch.spans) > 1
        own = xp.zeros(self.grouping.shape, blocks.dtype) if sums is None else self.summed(patch, patch.own(sums))
        sums = xp.zeros_like(blocks[: len(patch.spans)]) if sums is None else sums
        blocks, across = (
            xp.where(unknowns[:, None] == unknowns, 0, blocks),
            {patch: patch.others(sums)} if several else {},
        )
        return ElementMatrix({patch: blocks}, own, across, self.grouping, symmetric)

    def operator(self, matrix: ElementMatrix) -> ElementOperator:
        return ElementOperator(matrix, {patch: self.unknowns(patch) for patch in matrix.blocks})

    def transposed(self, matrix: ElementMatrix) -> ElementMatrix:
        blocks = {patch: block.swapaxes(0, 1) for patch, block in matrix.blocks.items()}
        skew = (self.summed(patch, own_sums(patch, blocks[patch] - matrix.blocks[patch])) for patch in blocks)
        across = {patch: patch.others(patch.sums(blocks[patch])) for patch in matrix.across}
        return replace(matrix, blocks=blocks, row_sums=matrix.row_sums + total(skew), across=across)

    def places(self, patches: Any) -> tuple[Array, Array]:
        """The row and column of each entry of the diagonal, and then of each patch's blocks."""
        every = xp.arange(self.grouping.starts[-1], dtype=xp.int32)
        pairs = [xp.broadcast_arrays(self.unknowns(patch), self.unknowns(patch)[:, None]) for patch in patches]
        rows, columns = (xp.concatenate([every, *(pair[end].ravel() for pair in pairs)]) for end in range(2))
        return rows, columns

    def row_sizes(self, matrix: ElementMatrix) -> Array:
        """The size (unknowns, c) of the entries by which each component enters the elements around each row.

        The elements' other rows count too, since all of its own can be rounding, as a Taylor-Hood vertex's are.
        """

        def largest(patch: Patch, block: Array) -> Array:
            return xp.stack([xp.abs(block[:, rows]).sum(0).max(0) for rows in patch.spans.values()])[
                np.searchsorted(list(patch.spans), patch.labels)
            ]

        return self._by_component(matrix, largest) + self._in_own_column(xp.abs(matrix.row_sums))

    def responses_to_constants(self, matrix: ElementMatrix) -> Array:
        """The product (unknowns, c) with ones in each component. In that component's rows it is exact."""
        own = self._in_own_column(xp.ones(self.grouping.shape, bool))
        sums = self._by_component(matrix, lambda _, block: block.sum(0))
        return xp.where(own, matrix.row_sums.reshape(-1, 1), sums)

    def _by_component(self, matrix: ElementMatrix, reduce: Any) -> Array:
        sums = xp.zeros((self.grouping.starts[-1], matrix.components), matrix.row_sums.dtype)
        for patch, block in matrix.blocks.items():
            found = {label: reduce(patch, block[span]) for label, span in patch.spans.items()}
            local = xp.stack([found.get(label, xp.zeros_like(block[0])) for label in range(matrix.components)], -1)
            sums = scatter_add(sums, self.unknowns(patch), local)
        return sums

    def _in_own_column(self, x: Array) -> Array:
        labels = np.arange(len(self.grouping), dtype=np.int32)
        own = xp.broadcast_to(self.grouping.each(labels), x.shape).reshape(-1, 1) == labels
        return own * x.reshape(-1, 1)
