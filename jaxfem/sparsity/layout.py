"""What both layouts offer, with vectors (nodes, components) in the caller's order."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import block_apply, segment_sum, take
from jaxfem.base.drivers import xp
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.edges import along_edges
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.matrix import Matrix

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO

Layout = Chain | Graph
# Up to this many Dirichlet nodes, a chain reads only their cells.
FEW_NODES = 32


def multiply(layout: Layout, matrix: Matrix, x: Array) -> Array:
    """A x, in the form that is cheapest for one product and for its derivatives."""
    return layout.operator(matrix)(x) if isinstance(layout, Chain) else _along_edges(layout, matrix, x, None)


def subtract_near_boundary(layout: Layout, matrix: Matrix, load: Array, x: Array, nodes: Array) -> Array:
    """load - A x in the rows where x is zero, which is all but some boundary `nodes`. It reads only their cells."""
    if isinstance(layout, Graph):
        return load - _along_edges(layout, matrix, x, layout.rim)
    if len(nodes) <= FEW_NODES:
        return layout.subtract_near(matrix, load, x, nodes)
    return load - multiply(layout, matrix, x)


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
    rows, columns = entry_places(jnp, *layout.edge_ends(), *free.shape)
    blocks = xp.concatenate([diagonal_blocks(layout, matrix), matrix.upper, matrix.mirrored])
    return rows, columns, xp.where(free.ravel()[rows] & free.ravel()[columns], blocks.ravel(), rows == columns)


def entry_places(xp: Any, first: Any, second: Any, count: int, c: int) -> tuple[Any, Any]:
    """The row and column of each entry of the diagonal, upper and lower blocks. `xp` is NumPy or `jax.numpy`."""
    nodes, within = xp.arange(count, dtype=xp.int32), xp.arange(c, dtype=xp.int32)
    rows = xp.concatenate([nodes, first, second])[:, None, None] * c + within[:, None]
    columns = xp.concatenate([nodes, second, first])[:, None, None] * c + within
    rows, columns = xp.broadcast_arrays(rows, columns)
    return rows.ravel(), columns.ravel()


def count_entries(layout: Layout, components: int) -> int:
    """The length of what `entries` returns."""
    if isinstance(layout, Graph):
        return (layout.n_nodes + 2 * len(layout.edges.rows)) * components**2
    return layout.n_nodes + layout.n_cells * layout.degree * (layout.degree + 1)


def as_bcoo(layout: Layout, matrix: Matrix, free: Array) -> "BCOO":
    rows, columns, values = entries(layout, matrix, free)
    return bcoo_from(values, xp.column_stack([rows, columns]), free.size)


def bcoo_from(values: Any, places: Any, size: int) -> "BCOO":
    from jax.experimental.sparse import BCOO

    return BCOO((values, places), shape=(size, size), unique_indices=True)


def _along_edges(graph: Graph, matrix: Matrix, x: Array, chosen: Any) -> Array:
    """A x from the chosen edges, or from all."""
    parts = graph.edges.rows, graph.edges.columns, matrix.upper, matrix.mirrored
    rows, columns, upper, lower = parts if chosen is None else (take(part, chosen) for part in parts)
    y = graph.from_solver(along_edges(rows, columns, upper, lower, graph.to_solver(x)))
    return y if matrix.row_sums is None else y + block_apply(matrix.row_sums, x)


def _sum_rows(layout: Layout, upper: Array, lower: Array) -> Array:
    rows, columns = layout.edge_ends()
    return segment_sum(upper, rows, layout.n_nodes) + segment_sum(lower, columns, layout.n_nodes)
