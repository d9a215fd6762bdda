"""The layout for any mesh: nodes reordered for locality, their edges, and a multigrid hierarchy."""

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import inverse_permutation, segment_sum, take
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import pytree, renamed, static
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.edges import EdgeOperator, Edges, edges_of
from jaxfem.sparsity.hierarchy import Level, build_hierarchy
from jaxfem.sparsity.matrix import Matrix
from jaxfem.sparsity.patterns import Pattern, entry_numbers, entry_rows, pattern_of
from jaxfem.sparsity.periods import Periods


@pytree
class Graph:
    """The solver's vectors are (nodes, components), in the order `order`; `rank` undoes it.

    `cell_edges` (cells, pairs) is the edge of each cell's pair a < b, and `cell_flips` whether it runs b to a.
    `pieces` labels each node, in the caller's order, with its connected piece.
    `rim` lists the edges that touch a node of a named boundary.
    `cell_loops` marks the pairs that are one node, as in a periodic mesh that is one cell wide. They have no edge.
    """

    order: np.ndarray
    rank: np.ndarray
    edges: Edges = renamed("links")
    cell_edges: np.ndarray = renamed("cell_links")
    cell_flips: np.ndarray
    levels: tuple[Level, ...]
    pieces: np.ndarray
    n_pieces: int = static()
    bandwidth: int = static()
    rim: np.ndarray | None = None
    cell_loops: np.ndarray | None = None

    @property
    def n_nodes(self) -> int:
        return len(self.order)

    def to_solver(self, x: Array) -> Array:
        return take(x, self.order)

    def from_solver(self, x: Array) -> Array:
        return take(x, self.rank)

    def edge_ends(self) -> tuple[Array, Array]:
        return take(self.order, self.edges.rows), take(self.order, self.edges.columns)

    def sum_edges(self, upper: Array, lower: Array | None, cells: Array | None) -> tuple[Array, Array | None]:
        """Edge values from local ones, (pairs, cells, c, c), of the given cells or of all."""
        count, chosen = len(self.edges.rows), slice(None) if cells is None else cells
        edges, flipped = (xp.asarray(self.cell_edges)[chosen], xp.asarray(self.cell_flips)[chosen, :, None, None])
        if self.cell_loops is not None:
            loops = xp.asarray(self.cell_loops)[chosen].T[:, :, None, None]
            upper, lower = jax.tree.map(lambda values: xp.where(loops, 0, values), (upper, lower))
        if lower is None:
            return segment_sum(upper.swapaxes(0, 1), edges, count), None
        upper, lower = upper.swapaxes(0, 1), lower.swapaxes(0, 1)
        return tuple(segment_sum(xp.where(flipped, *sides), edges, count) for sides in ((lower, upper), (upper, lower)))  # type: ignore[return-value]

    def operator(self, matrix: Matrix) -> EdgeOperator:
        row_sums = None if matrix.row_sums is None else self.to_solver(matrix.row_sums)
        return self.edges.operator(matrix.upper, matrix.mirrored, row_sums, differences=True)


def build_graph(
    cell_nodes: np.ndarray,
    points: np.ndarray,
    on_boundary: np.ndarray,
    components: int,
    vertex_weights: np.ndarray | None = None,
    sweeps: int = 0,
    periods: Periods | None = None,
) -> Graph:
    """The layout for cells with the nodes `cell_nodes` (cells, k), at `points` (nodes, dim).

    `on_boundary` marks the nodes of the named boundaries.
    `vertex_weights` (k, vertices) interpolates from a cell's vertices, its first nodes, to all of them; without it
    there is no multigrid. `sweeps` is the smoothing that the step down to the vertices needs.
    """
    size = (len(points),) * 2
    first, second = (cell_nodes[:, end] for end in np.triu_indices(cell_nodes.shape[1], 1))
    loops = first == second
    if loops.any():
        # Any other pair will do in their place, since they add nothing to it.
        first, second = (np.where(loops, ends[~loops][0], ends) for ends in (first, second))
    unordered = pattern_of(np.minimum(first, second), np.maximum(first, second), size)
    order, n_pieces, pieces = _sweep_order(unordered.astype(bool, copy=True), size[0])
    rank = inverse_permutation(order)
    rows, columns = rank[entry_rows(unordered)], rank[unordered.indices]
    pattern = pattern_of(np.minimum(rows, columns), np.maximum(rows, columns), size)
    edges = edges_of(pattern, fuse=components == 1)
    # A line's band is so narrow that factoring it beats multigrid.
    levels = (
        ()
        if points.shape[1] == 1 or vertex_weights is None
        else build_hierarchy(edges, points[order], components, rank[cell_nodes], vertex_weights, sweeps, periods)
    )
    first, second = rank[first], rank[second]
    cell_edges = entry_numbers(pattern, np.minimum(first, second), np.maximum(first, second))
    return Graph(
        order,
        rank,
        edges,
        cell_edges,
        first > second,
        levels,
        pieces,
        n_pieces,
        int((edges.columns - edges.rows).max()),
        np.flatnonzero(on_boundary[order][edges.rows] | on_boundary[order][edges.columns]),
        loops if loops.any() else None,
    )


def as_graph(chain: Chain) -> Graph:
    """A chain holds only scalar matrices. This holds blocks too."""
    cell_nodes = chain.degree * np.arange(chain.n_cells, dtype=np.int32)[:, None] + np.arange(chain.degree + 1)
    return build_graph(cell_nodes, np.zeros((chain.n_nodes, 1)), np.ones(chain.n_nodes, bool), components=2)


def _sweep_order(upper: Pattern, count: int) -> tuple[np.ndarray, int, np.ndarray]:
    """Nodes in the order of a front that sweeps the mesh from one end, and the mesh's connected pieces."""
    from scipy.sparse import csgraph

    upper.data[:] = True
    graph = (upper + upper.T).astype(np.float64)
    reached = csgraph.breadth_first_order(graph, 0, return_predecessors=False)
    if len(reached) == count:
        return (
            csgraph.breadth_first_order(graph, reached[-1], return_predecessors=False),
            1,
            np.zeros(count, np.int32),
        )
    n_pieces, pieces = csgraph.connected_components(graph, directed=False)
    return csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True), int(n_pieces), pieces
