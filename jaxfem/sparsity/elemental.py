"""The layout for any list of fields: the matrix stays a sum of element matrices, so it needs no pattern.

A pattern is made on the host, but a dict of spaces may first come together inside a trace.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import scatter_add, segment_sum, take, tally, total, unstack
from jaxfem.base.drivers import in_numpy, once_a_call, traced_once, xp
from jaxfem.base.pytree import Named, pytree, replace, static
from jaxfem.base.tracing import epsilon
from jaxfem.sparsity.components import Components
from jaxfem.sparsity.fronts import Fronts
from jaxfem.sparsity.graph import Graph

# Up to so many, a product is written out. XLA would store all the terms of a reduction, for each vector of a batch.
UNROLLED_COLUMNS = 24


class Patch(NamedTuple):
    """The elements of a term: the cells, or the facets of some `parts`, with one or two `sides`.

    An element's unknowns run over its `fields`, their components, their nodes and the sides. `labels` has the
    component of each.
    """

    parts: tuple[str, ...]
    sides: int
    fields: tuple[int, ...]
    labels: tuple[int, ...]

    @property
    def alike(self) -> np.ndarray:
        """Which pairs of unknowns are of one component, (k, k, 1)."""
        return np.equal.outer(self.labels, self.labels)[..., None]

    @property
    def spans(self) -> dict[int, slice]:
        """Where each component's unknowns are."""
        first = {label: self.labels.index(label) for label in self.labels}
        return {label: slice(start, start + self.labels.count(label)) for label, start in first.items()}

    def sums(self, block: Array) -> Array:
        """The rows' sums over each component's columns, (components, rows, elements)."""
        return xp.stack([block[span].sum(0) for span in self.spans.values()])

    def own(self, sums: Array) -> Array:
        """Of those, the ones within each row's component."""
        return xp.concatenate([sums[k, span] for k, span in enumerate(self.spans.values())])

    def others(self, sums: Array) -> Array:
        return xp.where(np.equal.outer(list(self.spans), self.labels)[..., None], 0, sums)


@pytree
class ElementMatrix:
    """It acts as `Matrix` does, on differences and with exact row sums, so constants in a component cost no digits.

    Attributes:
        blocks: (columns, rows, elements). They are zero where row and column are one unknown.
        row_sums: a vector, of the sums within each row's own component.
        across: (components, rows, elements), the sums over each other component. Differences in that one are taken from
            its first value in the element. Where they are missing, it acts on the values themselves.
    """

    blocks: dict[Patch, Array]
    row_sums: Array
    across: dict[Patch, Array]
    grouping: Components = static()
    symmetric: bool = static()

    @property
    def components(self) -> int:
        return len(self.grouping)

    def is_symmetric(self, roundings: float = 100) -> Array:
        """Whether each element's matrix is, to within some roundings of its components' largest entries."""
        if self.symmetric:
            return xp.ones((), bool)
        skew = {patch: block - block.swapaxes(0, 1) for patch, block in self.blocks.items()}
        sizes, gaps = self.block_sizes(), replace(self, blocks=skew, row_sums=0 * self.row_sums).block_sizes()
        roots = xp.sqrt(xp.diagonal(sizes))
        return (gaps <= roundings * epsilon() * xp.maximum(sizes, roots[:, None] * roots)).all()

    def block_sizes(self) -> Array:
        """The largest magnitude (c, c) with which each column's component enters each row's."""
        count = self.components
        sizes = xp.diag(tally(maxima=[self.grouping.apart(xp.abs(self.row_sums))], axis=0)[0])
        for patch, block in self.blocks.items():
            (largest,), within = tally(maxima=[xp.abs(block)], axis=2), np.equal.outer(range(count), patch.labels)
            by_column = xp.where(within[:, :, None], largest, 0).max(1)
            sizes = xp.maximum(sizes, xp.where(within[:, None], by_column, 0).max(2))
        return sizes

    def with_rows_times(self, factors: Array) -> "ElementMatrix":
        """Each component's equations times its factor."""
        blocks, across = (
            {patch: values * factors[np.array(patch.labels), None] for patch, values in part.items()}
            for part in (self.blocks, self.across)
        )
        return ElementMatrix(blocks, self.row_sums * self.grouping.each(factors), across, self.grouping, False)

    def __add__(self, other: "ElementMatrix") -> "ElementMatrix":
        blocks, across = (
            ours | theirs | {patch: ours[patch] + theirs[patch] for patch in ours if patch in theirs}
            for ours, theirs in ((self.blocks, other.blocks), (self.across, other.across))
        )
        symmetric = self.symmetric and other.symmetric
        return ElementMatrix(blocks, self.row_sums + other.row_sums, across, self.grouping, symmetric)

    def __mul__(self, factor: Array | float) -> "ElementMatrix":
        return jax.tree.map(lambda values: values * factor, self)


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

    def operator(self, matrix: ElementMatrix) -> "ElementOperator":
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


@pytree
class ElementOperator:
    """A matrix ready for products."""

    matrix: ElementMatrix
    unknowns: dict[Patch, Array]

    def __call__(self, x: Array) -> Array:
        def products(patch: Patch, block: Array) -> Array:
            local = take(x.ravel(), self.unknowns[patch])
            origins, level = self._origins(patch, local)
            return _products(block, local, origins, patch.alike) + total(level)

        return self._summed(self.matrix.row_sums * x, products)

    def diagonal(self) -> Array:
        return self._summed(self.matrix.row_sums, lambda patch, block: -own_sums(patch, block))

    def energy_rounding(self, x: Array, energies: Any) -> Array:
        """The magnitudes that cancel in xᵀ A x, with each row over its energy."""

        def size(patch: Patch, block: Array) -> Array:
            local, shares = (take(xp.broadcast_to(y, x.shape).ravel(), self.unknowns[patch]) for y in (x, energies))
            origins, level = self._origins(patch, local)
            steps = local - origins
            terms = xp.where(patch.alike, (local[:, None] - local) ** 2 / 2, steps[:, None] * steps)
            return (
                tally([xp.abs(block * terms / shares)])[0] + tally([xp.abs(local / shares) * total(map(abs, level))])[0]
            )

        own = tally([xp.abs(x / energies * self.matrix.row_sums * x)])[0]
        return total([own, *(size(patch, block) for patch, block in self.matrix.blocks.items())])

    def _origins(self, patch: Patch, local: Array) -> tuple[Array, list[Any]]:
        """For each value, the one from which other components' rows count it; and what those add to the rows."""
        if patch not in self.matrix.across:
            return xp.zeros_like(local), [0]
        level = [sums * local[span.start] for sums, span in zip(self.matrix.across[patch], patch.spans.values())]
        return local[np.array([patch.spans[label].start for label in patch.labels])], level

    def _summed(self, start: Array, local: Any) -> Array:
        def add(sums: Array, patch: Patch) -> Array:
            return scatter_add(sums, self.unknowns[patch], local(patch, self.matrix.blocks[patch]))

        return functools.reduce(add, self.matrix.blocks, start.ravel()).reshape(start.shape)


@traced_once
def _products(block: Array, local: Array, origins: Array, alike: Any) -> Array:
    if len(block) > UNROLLED_COLUMNS and not in_numpy():
        return (block * (local[:, None] - xp.where(alike, local, origins[:, None]))).sum(0)
    columns = zip(*map(unstack, (block, local, origins, alike)))
    return total(column * (value - xp.where(own, local, origin)) for column, value, origin, own in columns)


def own_sums(patch: Patch, block: Array) -> Array:
    """`patch.own(patch.sums(block))`, without the others."""
    return xp.concatenate([block[span, span].sum(0) for span in patch.spans.values()])
