"""What all the layouts offer, with vectors (nodes, components) in the caller's order."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import block_apply, block_diagonals, segment_sum, take
from jaxfem.base.drivers import xp
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.edges import along_edges
from jaxfem.sparsity.element_matrix import ElementMatrix
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.matrix import Matrix

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO

Layout = Chain | Graph | Elemental
# A `Matrix`, or on an elemental layout an `ElementMatrix`.
AnyMatrix = Any
# Up to this many Dirichlet nodes, a chain reads only their cells.
FEW_NODES = 32


def multiply(layout: Layout, matrix: AnyMatrix, x: Array) -> Array:
    """A x, in the form that is cheapest for one product and for its derivatives."""
    return _along_edges(layout, matrix, x, None) if isinstance(layout, Graph) else layout.operator(matrix)(x)


def subtract_near_boundary(layout: Layout, matrix: AnyMatrix, load: Array, x: Array, nodes: Array) -> Array:
    """load - A x in the rows where x is zero, which is all but some boundary `nodes`. It reads only their cells."""
    if isinstance(layout, Graph):
        return load - _along_edges(layout, matrix, x, layout.rim)
    if isinstance(layout, Chain) and len(nodes) <= FEW_NODES:
        return layout.subtract_near(matrix, load, x, nodes)
    return load - multiply(layout, matrix, x)


def diagonal(layout: Layout, matrix: AnyMatrix) -> Array:
    """As a vector."""
    if isinstance(layout, Elemental):
        return layout.operator(matrix).diagonal()
    return block_diagonals(diagonal_blocks(layout, matrix))


def diagonal_blocks(layout: Chain | Graph, matrix: Matrix) -> Array:
    blocks = -_sum_rows(layout, matrix.upper, matrix.mirrored)
    return blocks if matrix.row_sums is None else matrix.row_sums + blocks


def diagonal_matrix(layout: Layout, values: Array) -> AnyMatrix:
    """The matrix that has this vector on its diagonal."""
    if isinstance(layout, Elemental):
        return ElementMatrix({}, values, {}, layout.grouping, symmetric=True)
    identity, edges = xp.eye(values.shape[1], dtype=values.dtype), (count_entries(layout, 1) - layout.n_nodes) // 2
    return Matrix(xp.zeros((edges, *identity.shape), values.dtype), None, values[..., None] * identity)


def transposed(layout: Layout, matrix: AnyMatrix) -> AnyMatrix:
    if matrix.symmetric:
        return matrix
    if isinstance(layout, Elemental):
        return layout.transposed(matrix)
    upper, lower = matrix.lower.mT, matrix.upper.mT
    # The skew part alone moves the row sums, so they stay exact where the matrix is symmetric.
    row_sums = _sum_rows(layout, matrix.lower - matrix.upper, matrix.upper - matrix.lower).mT
    return Matrix(upper, lower, row_sums if matrix.row_sums is None else matrix.row_sums.mT + row_sums)


def entries(layout: Layout, matrix: AnyMatrix, free: Array) -> tuple[Array, Array, Array]:
    """Rows, columns and values of the scalar entries, with the identity in place of what is not free.

    On an elemental layout, several may stand in one place. The first entries are the diagonal's, whole.
    """
    if isinstance(layout, Elemental):
        rows, columns = layout.places(matrix.blocks)
        values = xp.concatenate([part.ravel() for part in (diagonal(layout, matrix), *matrix.blocks.values())])
        kept = take(free.ravel(), rows) & take(free.ravel(), columns)
        return rows, columns, xp.where(kept, values, xp.arange(len(rows), dtype=xp.int32) < free.size)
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
    """The length of what `entries` returns, or on an elemental layout a bound on that."""
    if isinstance(layout, Elemental):
        return layout.n_nodes * components + layout.most_entries
    if isinstance(layout, Graph):
        return (layout.n_nodes + 2 * len(layout.edges.rows)) * components**2
    return layout.n_nodes + layout.n_cells * layout.degree * (layout.degree + 1)


def half_band(layout: Layout, components: int) -> int:
    """About how far from the diagonal the matrix reaches, in a good order."""
    if isinstance(layout, Elemental):
        return 0 if layout.fronts is None else layout.fronts.size
    return components * (layout.degree if isinstance(layout, Chain) else layout.bandwidth)


def as_bcoo(layout: Layout, matrix: AnyMatrix, free: Array) -> "BCOO":
    rows, columns, values = entries(layout, matrix, free)
    return bcoo_from(values, xp.column_stack([rows, columns]), free.size, not isinstance(layout, Elemental))


def bcoo_from(values: Any, places: Any, size: int, unique: bool) -> "BCOO":
    from jax.experimental.sparse import BCOO

    return BCOO((values, places), shape=(size, size), unique_indices=unique)


def _along_edges(graph: Graph, matrix: Matrix, x: Array, chosen: Any) -> Array:
    """A x from the chosen edges, or from all."""
    parts = graph.edges.rows, graph.edges.columns, matrix.upper, matrix.mirrored
    rows, columns, upper, lower = parts if chosen is None else (take(part, chosen) for part in parts)
    y = graph.from_solver(along_edges(rows, columns, upper, lower, graph.to_solver(x)))
    return y if matrix.row_sums is None else y + block_apply(matrix.row_sums, x)


def _sum_rows(layout: Chain | Graph, upper: Array, lower: Array) -> Array:
    rows, columns = layout.edge_ends()
    return segment_sum(upper, rows, layout.n_nodes) + segment_sum(lower, columns, layout.n_nodes)
