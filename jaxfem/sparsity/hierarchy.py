"""The patterns of a multigrid hierarchy. They depend on the mesh alone; the values come later, traced.

Aggregates are chosen greedily, on a graph of the short edges. Each sparse product in the set-up is a list of terms, and
so a segment sum when traced. Higher degrees first coarsen to degree 1.
"""

import numpy as np

from jaxfem.base.pytree import pytree, renamed, replace, static
from jaxfem.sparsity.aggregates import aggregate
from jaxfem.sparsity.edges import Edges, edges_of
from jaxfem.sparsity.padded import PaddedRows, pad_rows
from jaxfem.sparsity.patterns import (
    Pattern,
    edge_numbers,
    entry_numbers,
    entry_rows,
    numbered,
    pattern_of,
    ragged_ranges,
)
from jaxfem.sparsity.periods import Periods, shortest

# The coarsest level is inverted as a dense matrix: with at most this many unknowns, and this many
# operations for each node of the finest.
MAX_DENSE, DENSE_WORK = 500, 1200
# An edge is strong unless it is this many times as long as the shortest edges at both of its ends.
WEAK_LENGTH = 2.0


@pytree
class Interpolation:
    """Coarsening to degree 1, with fixed weights. `vertices` is each coarse node's fine number."""

    weights: np.ndarray
    vertices: np.ndarray


@pytree
class Aggregation:
    """Coarsening by smoothed aggregation.

    `own_entries` is each node's entry of P for its own aggregate, and `edge_entries` the entry into which
    each edge, upper then lower, is smoothed. Positions are kept only for rigid-body rotations.
    """

    own_entries: np.ndarray
    edge_entries: tuple[np.ndarray, ...] = renamed("link_entries")
    points: np.ndarray | None
    centres: np.ndarray | None
    periods: Periods | None = None


@pytree
class Product:
    """A sparse product as a segment sum: result[target] += left[left] × right[right]."""

    left: np.ndarray
    right: np.ndarray
    target: np.ndarray
    size: int = static()


@pytree
class Level:
    """The step from one level to the next coarser one, through the prolongator P at (rows, columns).

    With A = U + Uᵀ, the coarse matrix is C + Cᵀ for C = Pᵀ (U P), which halves the first product.
    U is listed as [diagonal, upper], and C as [diagonal, upper, lower].
    """

    coarsening: Interpolation | Aggregation
    rows: np.ndarray
    columns: np.ndarray
    prolong: PaddedRows
    restrict: PaddedRows
    first: Product
    second: Product
    coarse: Edges
    n_coarse: int = static()
    sweeps: int = static()


def build_hierarchy(
    edges: Edges,
    points: np.ndarray,
    components: int,
    cell_nodes: np.ndarray,
    vertex_weights: np.ndarray,
    sweeps: int,
    periods: Periods | None,
) -> tuple[Level, ...]:
    levels, dense = [], min(MAX_DENSE, (DENSE_WORK * len(points) * components**3) ** (1 / 3))
    rotations = components == points.shape[1]
    if vertex_weights.shape[0] > vertex_weights.shape[1]:
        prolongator, interpolation = _interpolation(cell_nodes, vertex_weights, len(points))
        levels.append(_level(edges, prolongator, interpolation, sweeps, fuse=components == 1))
        edges, points = levels[-1].coarse, points[interpolation.vertices]
    while not levels or len(points) * components > dense and len(points) > 1:
        prolongator, aggregation, points = _aggregation(edges, points, rotations, periods)
        levels.append(_level(edges, prolongator, aggregation, sweeps=1, fuse=components == 1 and not levels))
        edges = levels[-1].coarse
    return tuple(levels)


def _interpolation(cell_nodes: np.ndarray, vertex_weights: np.ndarray, count: int) -> tuple[Pattern, Interpolation]:
    from scipy import sparse

    vertices, corners = np.unique(cell_nodes[:, : vertex_weights.shape[1]], return_inverse=True)
    home = np.empty(count, np.int64)
    home[cell_nodes.ravel()] = np.arange(cell_nodes.size)
    cell, local = np.divmod(home, cell_nodes.shape[1])
    rows, corner = np.nonzero(vertex_weights[local])
    columns = corners.reshape(len(cell_nodes), -1)[cell[rows], corner]
    places = rows.astype(np.int32), columns.astype(np.int32)
    prolongator = sparse.csr_array((vertex_weights[local[rows], corner], places), (count, len(vertices)))
    prolongator.sort_indices()
    interpolation = Interpolation(prolongator.data, vertices)
    return numbered(prolongator), interpolation


def _aggregation(
    edges: Edges, points: np.ndarray, rotations: bool, periods: Periods | None
) -> tuple[Pattern, Aggregation, np.ndarray]:
    """Aggregates follow the short edges, so stretched cells coarsen across their thin direction first."""
    count = len(points)
    rows, columns = np.append(edges.rows, edges.columns), np.append(edges.columns, edges.rows)
    steps = shortest(points.take(edges.rows, 0) - points.take(edges.columns, 0), periods)
    squares, least = np.tile(np.einsum("ed,ed->e", steps, steps), 2), np.full(count, np.inf)
    np.minimum.at(least, rows, squares)
    strong = squares <= WEAK_LENGTH**2 * 0.999 * np.maximum(least[rows], least[columns])
    aggregates = aggregate(pattern_of(rows[strong], columns[strong], (count, count)))
    sizes = np.bincount(aggregates)
    centres = np.empty((len(sizes), points.shape[1]))
    centres[aggregates] = points
    centres += np.column_stack(
        [np.bincount(aggregates, axis) / sizes for axis in shortest(points - centres[aggregates], periods).T]
    )
    # A weak edge is lumped into its row's own aggregate, which keeps P and the coarse matrix thin.
    nodes = np.append(np.arange(count, dtype=np.int32), rows)
    reached = np.append(aggregates, aggregates[np.where(strong, columns, rows)])
    prolongator = pattern_of(nodes, reached, (count, len(sizes)))
    entries = entry_numbers(prolongator, nodes, reached)
    positions = (points - points.mean(0), centres - points.mean(0), periods) if rotations else (None, None, None)
    return prolongator, Aggregation(entries[:count], tuple(np.split(entries[count:], 2)), *positions), centres


def _level(
    edges: Edges, prolongator: Pattern, coarsening: Interpolation | Aggregation, sweeps: int, fuse: bool
) -> Level:
    """`fuse` is for the finest level, where the time goes, unless its blocks would take too long to compile."""
    from scipy import sparse

    count, n_coarse = prolongator.shape
    nodes = np.arange(count, dtype=np.int32)
    p_rows, p_columns = entry_rows(prolongator), prolongator.indices
    left, right, rows, columns = _terms(np.append(nodes, edges.rows), np.append(nodes, edges.columns), prolongator)
    half = pattern_of(rows, columns, prolongator.shape)
    first = Product(left, right, entry_numbers(half, rows, columns), half.nnz)

    left, right, rows, columns = _terms(p_columns, p_rows, half)
    whole = numbered((_ones(prolongator).T @ _ones(half)).tocsr())
    coarse = numbered(sparse.triu(_ones(whole) + _ones(whole).T, 1, format="csr"))
    c_rows, c_columns = entry_rows(whole), whole.indices
    places = np.where(c_rows == c_columns, c_rows, n_coarse + edge_numbers(coarse, c_rows, c_columns))
    second = Product(left, right, places[entry_numbers(whole, rows, columns)], n_coarse + 2 * coarse.nnz)

    prolong = pad_rows(p_rows, p_columns, (count, n_coarse), fuse)
    restrict = pad_rows(p_columns, p_rows, (n_coarse, count), fuse)
    return Level(
        coarsening, p_rows, p_columns, prolong, restrict, first, second, edges_of(coarse, fuse=False), n_coarse, sweeps
    )


def _terms(rows: np.ndarray, columns: np.ndarray, right: Pattern) -> tuple[np.ndarray, ...]:
    """Every term of a product with `right`: its left entry, right entry, row and column."""
    left_entries, right_entries = ragged_ranges(right.indptr[columns], np.diff(right.indptr)[columns])
    return left_entries, right_entries, rows[left_entries], right.indices[right_entries]


def _ones(pattern: Pattern) -> Pattern:
    return type(pattern)((np.ones(pattern.nnz, bool), pattern.indices, pattern.indptr), pattern.shape)


def without_rotations(levels: tuple[Level, ...]) -> tuple[Level, ...]:
    """The same hierarchy for any number of components, which then only translate."""
    return tuple(
        replace(level, coarsening=replace(level.coarsening, points=None, centres=None, periods=None))
        if isinstance(level.coarsening, Aggregation)
        else level
        for level in levels
    )
