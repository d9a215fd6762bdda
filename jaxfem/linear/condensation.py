"""Eliminating each 1D cell's inner nodes, which leaves a chain of degree 1 to iterate on.

It works on couplings and row sums, never on the diagonal, so nothing large cancels.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.arrays import total
from jaxfem.base.pytree import pytree
from jaxfem.base.tracing import epsilon
from jaxfem.sparsity.chain import ChainOperator, interleave, separate, sum_ends

# Below this share of its row, a pivot costs digits that only a further pass can win back.
SMALL_PIVOT = 1e-3
# Up to this many nodes, a cell's row is a list of arrays, which fuse. Beyond, one array compiles faster.
LISTED_NODES = 5


@pytree
class Step:
    """One inner node eliminated from every cell: 1/pivot (cells,), and its column and row.

    Column and row run over the nodes that remain, (nodes, cells): left, right, then the inner ones.
    The column is None where it equals the row.
    """

    reciprocal: Array
    column: Any
    row: Any

    @property
    def mirrored(self) -> Any:
        return self.row if self.column is None else self.column


@pytree
class Condensation:
    """Steps run from the last inner node to the first."""

    steps: tuple[Step, ...]
    has_small_pivot: Array

    def reduce(self, load: Array) -> tuple[Array, list[Array]]:
        """The load left on the vertices, and what each step saw of it."""
        vertices, inner = separate(load, len(self.steps) + 1)
        remaining: list[Any] = [0, 0, *inner]
        eliminated = []
        for step in self.steps:
            eliminated.append(remaining.pop())
            share = eliminated[-1] * step.reciprocal
            remaining = [value - entry * share for value, entry in zip(remaining, step.mirrored)]
        return (vertices + sum_ends(*remaining))[:, None], eliminated

    def expand(self, vertices: Array, eliminated: list[Array]) -> Array:
        known = [vertices[:-1, 0], vertices[1:, 0]]
        for step, load in zip(self.steps[::-1], eliminated[::-1]):
            known.append(step.reciprocal * (load - total(entry * value for entry, value in zip(step.row, known))))
        return interleave(vertices[:, 0], known[2:])

    def positive_definite(self) -> Array:
        return jnp.stack([(step.reciprocal >= 0).all() for step in self.steps]).all()


def condense(operator: ChainOperator, free: Array) -> tuple[Condensation, ChainOperator]:
    """The steps, and the operator that they leave on the vertices. Inner nodes are free but in padding."""
    degree, symmetric = operator.nodes - 1, operator.lower is None
    order = np.array([0, degree, *range(1, degree)])
    bundle: Any = list if operator.nodes <= LISTED_NODES else jnp.stack
    inner_free = separate(free, degree)[1]
    vertex_sums, inner_sums = (None, []) if operator.own is None else separate(operator.own, degree)
    steps: list[Step] = []
    sums: list[Array] = []

    def current(node: int, count: int, transposed: bool) -> Any:
        """The node's row, or column, over the first `count` nodes, after the steps so far."""
        ends = [(other, order[node])[:: 1 if transposed else -1] for other in order[:count]]
        values = bundle([operator.coupling(*pair) for pair in ends])
        for step in steps:
            along, across = (step.mirrored, step.row) if transposed else (step.row, step.mirrored)
            values = _less_multiple(values, across[node] * step.reciprocal, along[:count])
        return values

    def row_sum(node: int, own: Any) -> Any:
        return own - sum(step.mirrored[node] * step.reciprocal * earlier for step, earlier in zip(steps, sums))

    small = []
    for node in range(degree, 1, -1):
        row = current(node, node, transposed=False)
        column = None if symmetric else current(node, node, transposed=True)
        if inner_sums:
            sums.append(row_sum(node, inner_sums[node - 2]))
        pivot, size = (sums[-1] if sums else 0) - total(row), total(jax.tree.map(jnp.abs, row))
        # An indefinite cell can have a zero pivot. A small one stands in, and further passes mend the error.
        least = epsilon() ** 0.5 * size
        reciprocal = 1 / jnp.where(inner_free[node - 2], jnp.where(jnp.abs(pivot) < least, least, pivot), jnp.inf)
        small.append(jnp.abs(reciprocal) * size > 1 / SMALL_PIVOT)
        steps.append(Step(reciprocal, column, row))

    own = None if vertex_sums is None else (vertex_sums + sum_ends(row_sum(0, 0), row_sum(1, 0)))[:, None]
    upper, lower = current(1, 1, transposed=True)[0][None], current(1, 1, transposed=False)[0][None]
    return Condensation(tuple(steps), total(small).any()), ChainOperator(upper, None if symmetric else lower, own)


def _less_multiple(values: Any, factor: Array, others: Any) -> Any:
    return jax.tree.map(lambda value, other: value - factor * other, values, others)
