"""A form's element matrices from its derivatives at the points, for NumPy, which cannot differentiate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.closure import Closure
from jaxfem.base.drivers import once_a_call
from jaxfem.base.promotion import standard_promotion
from jaxfem.spaces.geometry import Geometry
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space
from jaxfem.spaces.stack import stacked_fields


@standard_promotion
def point_jacobian(form: Closure, u: list[Array], du: list[Array], x: Array, named: dict[str, Array]) -> Array:
    """∂(s, F)/∂(u, du) at one point, (width, 1 + dim, width, 1 + dim), over the components of all the fields."""
    widths = [each.size for each in u]

    def joint(values: Any, slopes: Any) -> Array:
        def column(part: Array | None, width: int, count: int) -> Array:
            return jnp.zeros((width, count), x.dtype) if part is None else part.reshape(width, count)

        rows = zip(values, slopes, widths)
        return jnp.block([[column(value, width, 1), column(slope, width, x.size)] for value, slope, width in rows])

    def of_joint(point: Array) -> Array:
        own = jnp.split(point, np.cumsum(widths)[:-1])
        values = [part[:, 0].reshape(like.shape) for part, like in zip(own, u)]
        return joint(*form(values, [part[:, 1:].reshape(like.shape) for part, like in zip(own, du)], x, named))

    return jax.jacfwd(of_joint)(joint(u, du))


def cell_blocks(V: Space, points: QuadraturePoints, geometry: Geometry, jacobian: Any) -> Any:
    """The blocks (width, width, nodes, nodes + 1, cells), whose last column holds the row sums.

    `jacobian` is (width, 1 + dim, width, 1 + dim, points, cells).
    """
    fields, weights = stacked_fields(V), np.asarray(geometry.weights(points))
    trials = [_basis_and_gradients(V, number, points, geometry) for number in range(len(fields))]
    weighted = (jacobian * weights).transpose(5, 4, 1, 0, 2, 3)
    cells, count = weights.T.shape
    blocks = np.empty((V.width, V.width, V.element.size, V.element.size + 1, cells), jacobian.dtype)
    for test, row in zip(trials, fields):
        tests = test[..., :-1].reshape(cells, -1, V.element.size).mT
        for trial, column in zip(trials, fields):
            part = weighted[:, :, :, row.columns, column.columns]
            columns = (part.reshape(cells, count, -1, 1 + V.dim) @ trial).reshape(cells, count * (1 + V.dim), -1)
            block = (tests @ columns).reshape(cells, V.element.size, row.space.width, column.space.width, -1)
            blocks[row.columns, column.columns] = block.transpose(2, 3, 1, 4, 0)
    return blocks


@once_a_call
def _basis_and_gradients(V: Space, number: int, points: QuadraturePoints, geometry: Geometry) -> Any:
    """A field's basis in the stacked space's slots, and then the constant 1: (cells, points, 1 + dim, nodes + 1)."""
    field = stacked_fields(V)[number]
    element = field.space.element

    def by_node(table: Any) -> Any:
        return np.moveaxis(table if table.ndim == 3 else table[..., None], 1, 0)

    slopes = geometry.to_physical([by_node(table) for table in points.basis_gradients(element)])
    table = np.empty((1 + V.dim, len(points.rule()[1]), element.size, slopes.shape[-1]), slopes.dtype)
    table[0], table[1:] = by_node(points.basis(element)).swapaxes(0, 1), slopes.transpose(1, 2, 0, 3)
    embedded = field.embed_local(V, points, table.reshape(-1, *table.shape[2:]))
    whole = np.zeros((table.shape[3], table.shape[1], 1 + V.dim, V.element.size + 1), table.dtype)
    whole[..., :-1] = embedded.reshape(*table.shape[:2], *embedded.shape[1:]).transpose(3, 1, 0, 2)
    whole[:, :, 0, -1] = 1
    return whole
