"""The layout for a line of cells numbered from left to right. It needs no index arrays."""

import jax
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import IN_BOUNDS, padded, segment_sum, take, total, unstack
from jaxfem.base.drivers import at, in_numpy, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.sparsity.matrix import Matrix


@pytree
class Chain:
    """Each edge lies in one cell, so edges are stored (pairs, cells). The solver keeps the caller's order."""

    n_cells: int = static()
    degree: int = static()

    @property
    def n_nodes(self) -> int:
        return self.n_cells * self.degree + 1

    def to_solver(self, x: Array) -> Array:
        return x

    def from_solver(self, x: Array) -> Array:
        return x

    def edge_ends(self) -> tuple[Array, Array]:
        first = self.degree * xp.arange(self.n_cells, dtype=xp.int32)
        rows, columns = (first + end[:, None].astype(np.int32) for end in np.triu_indices(self.degree + 1, 1))
        return rows.ravel(), columns.ravel()

    def sum_edges(self, upper: Array, lower: Array | None, cells: Array | None) -> tuple[Array, Array | None]:
        """Edge values from local ones, (pairs, cells, 1, 1), of the given cells or of all."""

        def place(local: Array) -> Array:
            whole = local if cells is None else segment_sum(local.swapaxes(0, 1), cells, self.n_cells).swapaxes(0, 1)
            return whole.reshape(-1, 1, 1)

        return place(upper), None if lower is None else place(lower)

    def operator(self, matrix: Matrix) -> "ChainOperator":
        upper, lower = jax.tree.map(lambda values: values.reshape(-1, self.n_cells), (matrix.upper, matrix.lower))
        return ChainOperator(upper, lower, None if matrix.row_sums is None else matrix.row_sums[:, 0])

    def subtract_near(self, matrix: Matrix, load: Array, x: Array, vertices: Array) -> Array:
        """load - A x in the rows where x is zero, which is all but some vertices. It reads only their cells."""
        cells = xp.clip(xp.concatenate([vertices, vertices - 1]) // self.degree, 0, self.n_cells - 1)
        repeated = xp.tril(cells[:, None] == cells, -1).any(1)
        nodes = self.degree * cells + np.arange(self.degree + 1, dtype=np.int32)[:, None]
        edges = cells + np.arange(0, len(matrix.upper), self.n_cells, dtype=np.int32)[:, None]
        upper, lower = jax.tree.map(lambda values: take(values, edges)[..., 0, 0], (matrix.upper, matrix.lower))
        near = ChainOperator(upper, lower, None)
        products = xp.stack(near.cell_products(list(take(x[:, 0], nodes))))
        return at(load)[nodes].add(xp.where(repeated, 0, -products)[..., None], **IN_BOUNDS)


@pytree
class ChainOperator:
    """Vectors are (nodes, 1), and so is `own`, the row sums."""

    upper: Array
    lower: Array | None
    own: Array | None

    @property
    def nodes(self) -> int:
        """Nodes in one cell."""
        return int(np.sqrt(2 * len(self.upper))) + 1

    def coupling(self, i: int, j: int) -> Array:
        """aᵢⱼ in every cell, for its local nodes i ≠ j."""
        low, high = min(i, j), max(i, j)
        return (self.upper if i < j or self.lower is None else self.lower)[
            low * (2 * self.nodes - low - 3) // 2 + high - 1
        ]

    def cell_products(self, local: list[Array]) -> list[Array]:
        # One split has one concatenation for its derivative, where each slice would have a padded copy.
        split, nodes = jax.tree.map(unstack, replace(self, own=None)), range(self.nodes)
        return [total(split.coupling(i, j) * (local[j] - local[i]) for j in nodes if j != i) for i in nodes]

    def __call__(self, x: Array) -> Array:
        vertices, inner = separate(x, self.nodes - 1)
        y = sum_cells(self.cell_products([vertices[:-1], *inner, vertices[1:]]))
        return y if self.own is None else y + self.own * x

    def diagonal(self) -> Array:
        nodes = range(self.nodes)
        sums = sum_cells([total(self.coupling(i, j) for j in nodes if j != i) for i in nodes])
        return -sums if self.own is None else self.own - sums


def separate(x: Array, degree: int) -> tuple[Array, list[Array]]:
    """A vector's values at the vertices, and for each inner node, its values in every cell."""
    vertices, *inner = (
        x[k::degree, 0] if in_numpy() else lax.slice(x[:, 0], (k,), (len(x),), (degree,)) for k in range(degree)
    )
    return vertices, inner


def interleave(vertices: Array, inner: list[Array]) -> Array:
    """The inverse of `separate`."""
    if not inner:
        return vertices[:, None]
    # Fused into the concatenation, their arithmetic would not be vectorised.
    vertices, inner = (vertices, inner) if in_numpy() else lax.optimization_barrier((vertices, inner))
    return xp.concatenate([xp.stack([vertices[:-1], *inner], axis=1).ravel(), vertices[-1:]])[:, None]


def sum_ends(left: Array, right: Array) -> Array:
    """At each vertex, the sum of what the cells on either side hold for it."""
    return padded(left, 0, 1) + padded(right, 1, 0)


def sum_cells(local: list[Array]) -> Array:
    """The segment sum of each local node's values. Neighbours share one node, so it is a shift and an add."""
    return interleave(sum_ends(local[0], local[-1]), local[1:-1])
