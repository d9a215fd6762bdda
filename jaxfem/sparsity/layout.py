"""What both layouts offer, with vectors (nodes, components) in the caller's order."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import IN_BOUNDS, block_apply, segment_sum, take
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.matrix import Matrix

Layout = Chain | Graph
# Up to this many held nodes, a chain reads only their cells.
FEW_HELD = 32


def multiply(layout: Layout, matrix: Matrix, x: Array) -> Array:
    """A x, in the form that is cheapest for one product and for its derivatives."""
    return layout.operator(matrix)(x) if isinstance(layout, Chain) else _along_edges(layout, matrix, x, None)


def lift(layout: Layout, matrix: Matrix, load: Array, held: Array, nodes: list[Any]) -> Array:
    """load - A held in the free rows, for values that are zero but at the listed boundary nodes."""
    count = sum(map(len, nodes))
    if count == 0:
        return load
    if isinstance(layout, Graph):
        return load - _along_edges(layout, matrix, held, layout.rim)
    if count <= FEW_HELD:
        return layout.lift(matrix, load, held, jnp.concatenate(nodes))
    return load - multiply(layout, matrix, held)


def diagonal_blocks(layout: Layout, matrix: Matrix) -> Array:
    blocks = -_sum_rows(layout, matrix.upper, matrix.mirrored)
    return blocks if matrix.row_sums is None else matrix.row_sums + blocks


def transposed(layout: Layout, matrix: Matrix) -> Matrix:
    if matrix.lower is None:
        return matrix
    upper, lower = matrix.lower.mT, matrix.upper.mT
    # The skew part alone moves the row sums, so they stay exact where the matrix is symmetric.
    row_sums = _sum_rows(layout, matrix.lower - matrix.upper, matrix.upper - matrix.lower).mT
    return Matrix(upper, lower, row_sums if matrix.row_sums is None else matrix.row_sums.mT + row_sums)


def entries(layout: Layout, matrix: Matrix, free: Array) -> tuple[Array, Array, Array]:
    """Rows, columns and values of the scalar entries, with the identity in place of what is not free."""
    count, c = free.shape
    first, second = layout.edge_ends()
    nodes = jnp.arange(count, dtype=jnp.int32)
    blocks = jnp.concatenate([diagonal_blocks(layout, matrix), matrix.upper, matrix.mirrored])
    within = jnp.arange(c, dtype=jnp.int32)
    rows = jnp.concatenate([nodes, first, second])[:, None, None] * c + within[:, None]
    columns = jnp.concatenate([nodes, second, first])[:, None, None] * c + within
    rows, columns = (jnp.broadcast_to(index, blocks.shape).ravel() for index in (rows, columns))
    return (rows, columns, jnp.where(free.ravel()[rows] & free.ravel()[columns], blocks.ravel(), rows == columns))


def _along_edges(graph: Graph, matrix: Matrix, x: Array, chosen: Any) -> Array:
    """A x from the chosen edges, or from all."""
    parts = graph.edges.rows, graph.edges.columns, matrix.upper, matrix.mirrored
    rows, columns, upper, lower = parts if chosen is None else (take(part, chosen) for part in parts)
    ordered = graph.to_solver(x)
    steps = take(ordered, columns) - take(ordered, rows)
    y = segment_sum(block_apply(upper, steps), rows, len(x))
    y = graph.from_solver(y.at[columns].add(-block_apply(lower, steps), **IN_BOUNDS))
    return y if matrix.row_sums is None else y + block_apply(matrix.row_sums, x)


def _sum_rows(layout: Layout, upper: Array, lower: Array) -> Array:
    rows, columns = layout.edge_ends()
    return segment_sum(upper, rows, layout.n_nodes) + segment_sum(lower, columns, layout.n_nodes)
