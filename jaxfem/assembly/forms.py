"""The residual of a pointwise weak form, and its tangent by autodiff in each cell."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.assembly import kernels
from jaxfem.assembly.sums import sum_matrix, sum_vector, upper_pairs
from jaxfem.base.arrays import contract, total
from jaxfem.base.checks import require_real
from jaxfem.base.tracing import as_real
from jaxfem.spaces.geometry import cell_geometry, positions
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space
from jaxfem.sparsity.matrix import Matrix
from jaxfem.terms.pointwise import as_seen, map_points


class Term(NamedTuple):
    """A part of the residual: a map from local values to local residuals, both (width, nodes, cells)."""

    points: QuadraturePoints
    residual: Callable[[Array], Array]


def form_term(V: Space, points: QuadraturePoints, form: Callable[..., Any], coefficients: dict[str, Array]) -> Term:
    """The integral of s·v + F:grad v."""
    geometry, x = cell_geometry(V, points), as_seen(positions(V, points))

    def pointwise(u: Array, du: Array, x: Array, named: dict[str, Array]) -> tuple[Array, Array]:
        result = form(u, du, x, **named)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("the form must return a pair (s, F): s multiplies v, and F multiplies grad v.")
        source, flux = _shaped(result[0], u.shape, "the form's s"), require_real(result[1], "the form's F")
        if flux.shape != du.shape:
            raise ValueError(f"the form's F must have the shape of du, {du.shape}, but it has shape {flux.shape}.")
        return source.reshape(V.width), flux.reshape(V.width, V.dim)

    def residual(local: Array) -> Array:
        du = as_seen(geometry.to_physical(points.slopes(V.element, _as_field(V, local))))
        source, flux = map_points(pointwise, "the form", _values(V, points, local), du, x, coefficients)
        local = kernels.load(V.element, points, geometry, source)
        return local + kernels.divergence_load(V.element, points, geometry, flux)

    return Term(points, residual)


def flux_term(V: Space, points: QuadraturePoints, function: Callable[..., Any], what: str) -> Term:
    """Minus the integral of function(u, x, n)·v over facets."""
    geometry, x = cell_geometry(V, points), as_seen(positions(V, points))

    def pointwise(u: Array, x: Array, n: Array) -> Array:
        return _shaped(function(u, x, n), u.shape, what).reshape(V.width)

    def residual(local: Array) -> Array:
        inflow = map_points(pointwise, what, _values(V, points, local), x, as_seen(geometry.normal))
        return -kernels.load(V.element, points, geometry, inflow)

    return Term(points, residual)


def robin_term(V: Space, points: QuadraturePoints, alpha: Array) -> Term:
    """The integral of alpha u·v over facets."""
    geometry, basis = cell_geometry(V, points), points.basis(V.element)
    return Term(points, lambda local: kernels.load(V.element, points, geometry, alpha * contract(basis, local)))


def residual_vector(V: Space, terms: list[Term], u: Array) -> Array:
    return total(sum_vector(V, points, residual(points.gather(V.cell_nodes, u))) for points, residual in terms)


def tangent_matrix(V: Space, terms: list[Term], u: Array) -> Matrix:
    return total(_term_tangent(V, term, u) for term in terms)


def _term_tangent(V: Space, term: Term, u: Array) -> Matrix:
    local = term.points.gather(V.cell_nodes, u)
    width, size, _ = local.shape
    # Each local value in turn, and then all of a component's at once: that gives the row sums exactly.
    patterns = np.vstack([np.eye(size), np.ones(size)])
    directions = as_real(np.einsum("jl,bk->jblk", np.eye(width), patterns).reshape(-1, width, size, 1))
    _, derivative = jax.linearize(term.residual, local)
    columns = lax.map(lambda direction: derivative(jnp.broadcast_to(direction, local.shape)), directions)
    blocks = columns.reshape(width, size + 1, *local.shape).transpose(2, 0, 3, 1, 4)
    first, second = upper_pairs(V)
    return sum_matrix(V, term.points, blocks[:, :, first, second], blocks[:, :, second, first], blocks[:, :, :, size])


def _as_field(V: Space, local: Array) -> Array:
    return local.reshape(V.value_shape + local.shape[1:])


def _values(V: Space, points: QuadraturePoints, local: Array) -> Array:
    return contract(points.basis(V.element), _as_field(V, local))


def _shaped(value: Any, shape: tuple[int, ...], what: str) -> Array:
    array = require_real(value, what)
    if array.shape not in ((), shape):
        raise ValueError(f"{what} must have the shape of u, {shape}, but it has shape {array.shape}.")
    return jnp.broadcast_to(array, shape)
