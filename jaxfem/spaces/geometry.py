"""The map from the reference cell, at a set of points."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import UNROLLED_TERMS, contract, take, total, unfused, unstack
from jaxfem.base.drivers import compiled, once_a_call, xp
from jaxfem.base.pytree import pytree
from jaxfem.base.tracing import as_real, epsilon, nan_unless, opaque
from jaxfem.reference.cells import facet_normals
from jaxfem.reference.element import Element
from jaxfem.reference.jacobians import Entries, adjugate, determinant
from jaxfem.spaces.corners import recall
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space


@pytree
class Geometry:
    """Arrays are (points, cells), with a single point where cells are affine.

    `inverse[a][d]` is ∂ξₐ/∂x_d. `measure` is the ratio of volumes, or on facets of areas; it is NaN in a
    cell that has been turned inside out or moved across the axis. About an axis it holds 2πr.
    `normal` (dim, ...) points outwards, and is None off the facets.
    """

    inverse: Entries
    measure: Array
    normal: Any

    @once_a_call
    def weights(self, points: QuadraturePoints) -> Array:
        return as_real(points.rule()[1])[:, None] * self.measure

    def to_physical(self, slopes: list[Array]) -> Array:
        """The gradient (..., dim, points, cells), from derivatives along the reference axes."""
        axes = range(len(slopes))
        return xp.stack([total(slopes[a] * self.inverse[a][d] for a in axes) for d in axes], axis=-3)


@once_a_call
def cell_jacobian(V: Space, points: QuadraturePoints) -> Entries:
    tables = points.basis_gradients(V.mesh.geometry)
    return [[_combine(table[:, 1:], offsets) for table in tables] for offsets in _corners(V, points)[1]]


def jacobian_bends(V: Space, points: QuadraturePoints) -> Array | None:
    geometry, offsets = V.mesh.geometry, xp.stack([xp.stack(axis) for axis in _corners(V, points)[1]])
    return bends_of(geometry, points.basis_gradients(geometry), offsets)


def bends_of(geometry: Element, slopes: list[Any], offsets: Array) -> Array | None:
    """The Jacobian's derivatives along the reference axes. Its entries are polynomials of the geometry's own kind.

    `slopes` are the geometry's gradients at the points, and `offsets` (dim, k - 1, cells) are from each first point.
    """
    if geometry.affine:
        return None
    tables = geometry.gradients(geometry.points)[..., 1:]
    at_nodes = unfused(contract(tables.reshape(-1, tables.shape[2]), offsets)).reshape(
        len(offsets), *tables.shape[:2], -1
    )
    return unfused(xp.stack([contract(table, at_nodes) for table in slopes]))


@once_a_call
def cell_geometry(V: Space, points: QuadraturePoints) -> Geometry:
    axes, jacobian = range(V.dim), cell_jacobian(V, points)
    signed = determinant(jacobian)
    volume = signed * points.of_cells(V.orientation).astype(signed.dtype)
    volume = nan_unless(~((volume < 0) | (signed == 0)), volume)
    volume = volume * _circumference(V, points) if V.axisymmetric else volume
    reciprocal = 1 / signed
    inverse = [[entry * reciprocal for entry in row] for row in adjugate(jacobian)]
    if not points.lie_on_facets:
        return Geometry(inverse, volume, None)
    reference = points.pick(facet_normals(points.cell))
    outward = [total(reference[a] * inverse[a][d] for a in axes) for d in axes]
    length = xp.sqrt(total(entry**2 for entry in outward))
    return Geometry(inverse, volume * length, xp.stack(outward) / length)


def _circumference(V: Space, points: QuadraturePoints) -> Array:
    origins, offsets = _corners(V, points)
    radius = origins[0] + _combine(points.basis(V.mesh.geometry)[:, 1:], offsets[0])
    least = xp.minimum(functools.reduce(xp.minimum, offsets[0]), 0) + origins[0]
    return nan_unless(least >= -(epsilon() ** 0.5) * total(map(xp.abs, offsets[0])), 2 * np.pi * radius)


@once_a_call
@compiled
def positions(V: Space, points: QuadraturePoints) -> Array:
    """The points' coordinates, (dim, points, cells)."""
    V, points = opaque((V, points))
    if isinstance(points.source, Element):
        nodes = xp.asarray(V.cell_nodes)[points.variants, points.cells]
        return take(as_real(V.points).reshape(V.n_dofs, V.dim), nodes).T[:, None]
    table = points.basis(V.mesh.geometry)[:, 1:]
    return xp.stack([origin + _combine(table, offsets) for origin, offsets in zip(*_corners(V, points))])


def centre_gaps(V: Space, points: QuadraturePoints, first: Array, second: Array) -> Array:
    """The vectors (dim, pairs) from the middle of the points in each second cell to that in each first."""
    origins, offsets = _corners(V, points)
    table, start = points.basis(V.mesh.geometry)[:, 1:], xp.stack(origins)
    within = xp.stack([_combine(table, axis).mean(0) for axis in offsets])
    if V.remainders is not None and within.dtype == np.float32:
        within += V.remainders[:, 0]
    return (start[:, first] - start[:, second]) + (within[:, first] - within[:, second])


@once_a_call
def _corners(V: Space, points: QuadraturePoints) -> tuple[list[Array], list[list[Array]]]:
    """For each axis, the cells' first point, and the offsets from it of the others. All are (cells,).

    As separate arrays they fuse into whatever uses them.
    """
    table = recall(V.corners if points.cells is None else None, V.mesh.points, points.of_cells(V.cell_points))
    origins, offsets = _from_first(table)
    if V.remainders is not None and table.dtype == np.float32:
        offsets = jax.tree.map(xp.add, offsets, _from_first(points.of_cells(V.remainders))[1])
    return origins, offsets


def _from_first(table: Array) -> tuple[list[Array], list[list[Array]]]:
    dim, count, cells = table.shape
    rows = unstack(table.reshape(dim * count, cells))
    corners = [rows[axis * count :][:count] for axis in range(dim)]
    return [axis[0] for axis in corners], [[point - axis[0] for point in axis[1:]] for axis in corners]


def _combine(table: Any, rows: list[Array]) -> Array:
    """`contract` for values that come as separate rows, which skips the table's zeros."""
    if len(rows) > UNROLLED_TERMS or table.ndim == 3:
        return contract(table, xp.stack(rows))
    return total(as_real(column[:, None]) * row for column, row in zip(table.T, rows) if column.any())
