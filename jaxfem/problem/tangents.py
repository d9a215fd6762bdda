"""A form's derivatives at the points, and its matrices from those."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.assembly import kernels
from jaxfem.assembly.sums import sum_matrix, upper_pairs
from jaxfem.base.arrays import total
from jaxfem.base.closure import Closure
from jaxfem.base.drivers import once_a_call
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import real
from jaxfem.spaces.basis import local_gradient, local_values
from jaxfem.spaces.geometry import Geometry, cell_geometry
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space
from jaxfem.sparsity.layout import AnyMatrix


def _derivatives(form: Closure, u: list[Array], du: list[Array], *others: Any) -> Any:
    """[[∂s/∂u, ∂s/∂du], [∂F/∂u, ∂F/∂du]], with each of the four flattened, one field after another."""

    def flat(parts: Any, likes: list[Array]) -> Array:
        return jnp.concatenate(
            [(jnp.zeros_like(like) if part is None else part).ravel() for part, like in zip(parts, likes)]
        )

    def shaped(vector: Array, likes: list[Array]) -> list[Array]:
        parts = jnp.split(vector, np.cumsum([like.size for like in likes])[:-1])
        return [part.reshape(like.shape) for part, like in zip(parts, likes)]

    def of_vectors(values: Array, slopes: Array) -> list[Array]:
        return list(map(flat, form(shaped(values, u), shaped(slopes, du), *others), (u, du)))

    return list(map(list, jax.jacfwd(of_vectors, (0, 1))(flat(u, u), flat(du, du))))


@standard_promotion
def point_jacobian(form: Closure, *point: Any) -> Array:
    """∂(s, F)/∂(u, du) at one point, as one matrix."""
    return jnp.block(_derivatives(form, *point))


@standard_promotion
def point_coefficients(form: Closure, *point: Any) -> tuple[Array, Array]:
    """For one field, ∂F/∂du as (c², dim, dim) and ∂s/∂u as (c²,): the p and the q between each two components."""
    (q, _), (_, p) = _derivatives(form, *point)
    dim = len(p) // len(q)
    return p.reshape(2 * (len(q), dim)).swapaxes(1, 2).reshape(-1, dim, dim), q.ravel()


@standard_promotion
def least_at_point(form: Closure, *point: Any) -> tuple[Array, Array, Array]:
    """The least diagonal entry of ∂F/∂du, a lower bound on ∂s/∂u, and the diagonal of that."""
    (reaction, _), (coupling, stiffness) = _derivatives(form, *point)
    own = jnp.diagonal(reaction)
    bound = (own + jnp.abs(own) - jnp.abs(reaction).sum(1)).min()
    # Where F depends on u, as in (u' - c u)², the slope can cancel a positive reaction.
    return jnp.diagonal(stiffness).min(), jnp.where(coupling.any(), jnp.minimum(bound, 0), bound), own


def in_scalar_blocks(V: Space, points: QuadraturePoints, p: Array | None, q: Array | None) -> AnyMatrix:
    """The matrix of `point_coefficients`, as that of a scalar problem between each two components.

    The plain forms are `element_columns`, and `WeakForm._by_direction` with a derivative for each of a cell's unknowns.
    """
    cells, (first, second) = (V.element, points, cell_geometry(V, points)), upper_pairs(V)
    pairs = np.append(first, second), np.append(second, first)

    def block(own: tuple[Any, Any]) -> AnyMatrix:
        terms = zip((kernels.stiffness, kernels.mass), own)
        local = total(kernel(*cells, part, pairs) for kernel, part in terms if part is not None)
        upper, lower = jnp.split(local, 2)
        return sum_matrix(V, points, upper, lower, None if q is None else kernels.load(*cells, own[1]))

    return jax.tree.map(lambda values: values[:, :, 0, 0].T.reshape(-1, V.width, V.width), lax.map(block, (p, q)))


def element_columns(spaces: list[Space], points: QuadraturePoints, geometry: Geometry, jacobian: Any) -> Any:
    """The element matrices (columns, rows, elements), with a further column for a constant in each component.

    It is for NumPy, which cannot differentiate.
    Unknowns are in the order of a `Patch`. `jacobian` is `point_jacobian` at all the points.
    """
    sides, weights = 1 + points.two_sided, np.asarray(geometry.weights(points))
    count, ends = weights.shape[1] // sides, np.cumsum([0, *(W.width * W.element.size * sides for W in spaces)])
    weighted = (jacobian * weights[:, :count]).transpose(3, 2, 0, 1)
    firsts = ends[-1] + np.cumsum([0, *(W.width for W in spaces)])
    columns = np.zeros((firsts[-1], ends[-1], count), jacobian.dtype)
    places, each = _places(spaces, sides), list(itertools.product(range(len(spaces)), range(sides)))
    jets = [np.split(_basis_and_gradients(W, points, geometry), sides) for W in spaces]
    for (row, side), (column, other) in itertools.product(each, each):
        test, trial, width = jets[row][side][..., :-1], jets[column][other], spaces[column].width
        part = weighted[:, :, places[row][side].T[:, :, None, None], places[column][other]]
        if not part.any():
            continue
        tried = (part.reshape(*part.shape[:2], -1, trial.shape[2]) @ trial).reshape(
            count, math.prod(test.shape[1:3]), -1
        )
        block = (test.reshape(count, -1, test.shape[3]).mT @ tried).reshape(
            count, test.shape[3], -1, width, trial.shape[3]
        )
        block, rows = block.transpose(3, 4, 2, 1, 0), slice(ends[row] + side, ends[row + 1], sides)
        columns[ends[column] + other : ends[column + 1] : sides, rows] = block[:, :-1].reshape(
            -1, block[0, 0].size // count, count
        )
        columns[firsts[column] : firsts[column + 1], rows] += block[:, -1].reshape(width, -1, count)
    return columns


def _places(spaces: list[Space], sides: int) -> list[np.ndarray]:
    """For each field, where its values and then its slopes stand in `point_jacobian`: (sides, width, both)."""
    sizes = [sides * W.width * math.prod(W.element.shape) for W in spaces]
    values = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    slopes = [sum(sizes) + own[:, None] * spaces[0].dim + np.arange(spaces[0].dim) for own in values]
    return [
        np.concatenate([part.reshape(sides, W.width, -1) for part in both], 2)
        for W, *both in zip(spaces, values, slopes)
    ]


@once_a_call
def _basis_and_gradients(V: Space, points: QuadraturePoints, geometry: Geometry) -> Any:
    """Each basis function and then their sum, as (cells, points, values and slopes, nodes + 1)."""
    grid, size = geometry.weights(points).shape, V.element.size
    local = np.vstack([np.eye(size), np.ones(size)]).astype(real())[..., None]
    parts = np.array(local_values(V, points, local)), local_gradient(V, points, geometry, local)
    if V.element.nodal:
        parts[0][-1] = 1
    flat = [
        np.broadcast_to(part.reshape(size + 1, -1, *part.shape[-2:]), (size + 1, part[0, ..., 0, 0].size, *grid))
        for part in parts
    ]
    return np.ascontiguousarray(np.concatenate(flat, axis=1).T)
