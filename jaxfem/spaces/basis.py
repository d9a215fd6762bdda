"""A function on any space, at a set of points. Local values are (..., k, cells), as the cells' nodes number them."""

from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.arrays import contract, segment_sum, take, total
from jaxfem.base.drivers import compiled, once_a_call, xp
from jaxfem.base.tracing import as_real, opaque, real
from jaxfem.reference.piola import Piola, piola_map
from jaxfem.spaces.geometry import Geometry, cell_jacobian, jacobian_bends
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space


def field_values(V: Space, points: QuadraturePoints, u: Any) -> Array:
    """From nodal values (nodes, ...), the function (..., [dim,] points, cells)."""
    return local_values(V, points, points.gather(V.cell_nodes, u))


def field_gradient(V: Space, points: QuadraturePoints, geometry: Geometry, u: Array) -> Array:
    """As `field_values`, with a further axis for x before the points."""
    return local_gradient(V, points, geometry, points.gather(V.cell_nodes, u))


def each_basis_function(V: Space) -> Any:
    """The local values (k, k, 1) of each, which are the same in all the cells."""
    return np.eye(V.element.size, dtype=real())[..., None]


def local_values(V: Space, points: QuadraturePoints, local: Any) -> Array:
    if V.element.nodal:
        return contract(points.basis(V.element), local)
    return _as_shaped(V, cell_map(V, points).push(_reference(V, points, points.basis(V.element), local)))


def local_gradient(V: Space, points: QuadraturePoints, geometry: Geometry, local: Any) -> Array:
    if V.element.nodal:
        return geometry.to_physical(points.slopes(V.element, local))
    tables = points.basis(V.element), *points.basis_gradients(V.element)
    values, *slopes = (_reference(V, points, table, local) for table in tables)
    return geometry.to_physical([_as_shaped(V, slope) for slope in cell_map(V, points).push_slopes(values, slopes)])


@once_a_call
def cell_map(V: Space, points: QuadraturePoints) -> Piola:
    return piola_map(V.element.tables.mapping, cell_jacobian(V, points), jacobian_bends(V, points))


def turned(V: Space, cells: Array | None, local: Array, transposed: bool = False, inverse: bool = False) -> Array:
    """T local, where T takes the reference cell's functions to those that agree with the neighbours'."""
    parts = []
    for (_, nodes), table, codes in zip(V.element.entities, V.element.tables.turns, V.turns):
        own = local[..., nodes.min() : nodes.max() + 1, :]
        if table is not None:
            table = np.linalg.inv(table) if inverse else table
            codes = xp.asarray(codes) if cells is None else xp.asarray(codes)[:, cells]
            matrices = xp.moveaxis(take(as_real(table.mT if transposed else table), codes), 1, -1)
            own = own.reshape(*own.shape[:-2], *nodes.shape, -1)
            own = total(matrices[:, :, k] * own[..., k : k + 1, :] for k in range(nodes.shape[1]))
            own = own.reshape(*own.shape[:-3], nodes.size, -1)
        parts.append(own)
    count = max(part.shape[-1] for part in parts)
    return xp.concatenate([xp.broadcast_to(part, (*part.shape[:-1], count)) for part in parts], axis=-2)


@compiled
def facet_mask(V: Space) -> np.ndarray:
    """1 where a local node lies on a side of the cell and 0 elsewhere, (sides, nodes)."""
    return np.eye(V.element.size)[V.element.facet_nodes].sum(1)


def nodal_moments(V: Space, points: QuadraturePoints, values: Array) -> Array:
    """The nodal values (nodes, width) of a function (width, [dim,] points, cells) at the element's own places.

    On facets, that is only their own unknowns. One that several cells share gets the average of theirs.
    """
    V, points = opaque((V, points))
    element, count = V.element, points.rule()[0].shape[1]
    moments, read = element.tables.moments[None], np.ones((1, element.size, 1))
    if points.lie_on_facets:
        read = facet_mask(V)[..., None]
        moments = np.moveaxis(moments[0][..., element.facet_places], 2, 0) * read[..., None]
    nodes = points.of_cells(V.cell_nodes)
    pulled = cell_map(V, points).pull(values if element.shape else values[:, None])
    pulled = xp.broadcast_to(pulled, (*pulled.shape[:2], count, nodes.shape[1])).reshape(
        len(pulled), -1, nodes.shape[1]
    )
    local = contract(points.pick(moments.reshape(*moments.shape[:2], -1)), pulled)
    local = turned(V, points.cells, local, transposed=True, inverse=True)
    shares = segment_sum(
        xp.broadcast_to(as_real(points.pick(read)).reshape(element.size, -1), nodes.shape), nodes, V.n_dofs
    )
    return segment_sum(xp.moveaxis(local, 0, -1), nodes, V.n_dofs) / xp.maximum(shares, 1)[:, None]


def _reference(V: Space, points: QuadraturePoints, table: Array, local: Array) -> Array:
    """On the reference cell, (..., components, points, cells)."""
    values = contract(table, turned(V, points.cells, local, transposed=True))
    return values.reshape(*values.shape[:-2], len(V.element.tables.basis), -1, values.shape[-1])


def _as_shaped(V: Space, values: Array) -> Array:
    return values if V.element.shape else values[..., 0, :, :]
