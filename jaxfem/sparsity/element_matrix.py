"""A matrix as a sum of element matrices, and its product with a vector."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import scatter_add, take, tally, total, unstack
from jaxfem.base.drivers import in_numpy, traced_once, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import epsilon
from jaxfem.sparsity.components import Components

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

    def norm_of_flows(self, x: Array) -> Array:
        """That of aᵢⱼ (xⱼ - xᵢ), over the pairs within one component of an element."""

        def squares(patch: Patch, block: Array) -> Array:
            local = take(x.ravel(), self.unknowns[patch])
            return tally([xp.where(patch.alike, block * (local[:, None] - local), 0) ** 2 / 2])[0]

        return xp.sqrt(total(squares(*pair) for pair in self.matrix.blocks.items()))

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
