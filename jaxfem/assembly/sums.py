"""Segment sums from cells to the whole space."""

import numpy as np
from jax import Array

from jaxfem.assembly.kernels import Pairs
from jaxfem.base.arrays import segment_sum
from jaxfem.base.drivers import once_a_call, xp
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space
from jaxfem.sparsity.chain import Chain, sum_cells
from jaxfem.sparsity.components import for_components
from jaxfem.sparsity.element_matrix import ElementMatrix, Patch
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.layout import AnyMatrix
from jaxfem.sparsity.matrix import Matrix


@once_a_call
def upper_pairs(V: Space) -> Pairs:
    """A cell's pairs of nodes i < j, in the order in which layouts expect them."""
    return np.triu_indices(V.element.size, 1)  # type: ignore[return-value]


def sum_vector(V: Space, points: QuadraturePoints, local: Array) -> Array:
    """Local values (..., nodes, cells) summed to (all nodes, ...)."""
    if isinstance(V.layout, Chain) and points.cells is None and local.size == V.cell_nodes.size:
        return sum_cells(list(local.reshape(V.cell_nodes.shape))).reshape(V.n_dofs, *local.shape[:-2])
    return segment_sum(local.transpose(-2, -1, *range(local.ndim - 2)), points.of_cells(V.cell_nodes), V.n_dofs)


def sum_scalar(V: Space, patch: Patch, entries: Array, row_sums: Array | None, symmetric: bool) -> ElementMatrix:
    """A scalar operator's element matrices (columns, rows, elements) on each component of a field."""

    def spread(values: Array) -> Array:
        blocks = for_components(values[..., None, None], V.width).transpose(4, 0, 3, 1, 2)
        return blocks.reshape(-1, len(patch.labels), values.shape[-1])

    sums = None if row_sums is None else spread(row_sums[None])
    return V.layout.matrix(patch, spread(entries), sums, symmetric and not xp.iscomplexobj(entries))


def sum_unsymmetric(V: Space, points: QuadraturePoints, entries: Array, row_sums: Array | None) -> AnyMatrix:
    """`sum_scalar` for all the cells, in any layout."""
    if isinstance(V.layout, Elemental):
        return sum_scalar(V, V.layout.patch((), 1, (0,)), entries, row_sums, symmetric=False)
    first, second = upper_pairs(V)
    return sum_matrix(V, points, entries[second, first], entries[first, second], row_sums).for_components(V.width)


def sum_matrix(V: Space, points: QuadraturePoints, upper: Array, lower: Array | None, row_sums: Array | None) -> Matrix:
    """Local values summed to a matrix.

    Shapes: upper and lower (c, c, pairs, cells); row_sums (c, c, nodes, cells). A scalar's have no (c, c).
    """

    def blocks(local: Array) -> Array:
        return local[None, None] if local.ndim == 2 else local

    def by_pair(local: Array) -> Array:
        return blocks(local).transpose(2, 3, 0, 1)

    upper, lower = V.layout.sum_edges(by_pair(upper), None if lower is None else by_pair(lower), points.cells)
    return Matrix(upper, lower, None if row_sums is None else sum_vector(V, points, blocks(row_sums)))
