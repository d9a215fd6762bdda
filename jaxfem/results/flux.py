"""Fluxes through boundaries, from the residual, so that they balance the load."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfem.assembly import kernels
from jaxfem.assembly.sums import sum_vector
from jaxfem.assembly.system import load_vector, term_matrix
from jaxfem.base.arrays import take, total
from jaxfem.base.checks import require_name
from jaxfem.base.tracing import opaque
from jaxfem.reference.lattice import facet_nodes
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.geometry import cell_geometry, field_gradient
from jaxfem.spaces.quadrature_points import QuadraturePoints, choose_rule, in_cells, on_facets
from jaxfem.spaces.space import Space, nodal_values
from jaxfem.sparsity.layout import multiply
from jaxfem.terms.conditions import Conditions
from jaxfem.terms.equation import Equation, sample_equation
from jaxfem.terms.sampling import Sampler


def flux(
    V: Space,
    u: Any,
    name: str,
    *,
    p: Any = 1.0,
    q: Any = None,
    f: Any = None,
    bcs: Conditions = None,
    quadrature: Quadrature | None = None,
) -> Array:
    """The integral of p du/dn over a boundary, given the terms with which u was solved.

    The fluxes through all parts sum to the integral of q u - f, to the solver's tolerance. On an interior
    part it is the sum over both sides: what that part feeds into the domain. Without `bcs`, flux at the
    part's end nodes is all counted as its own, so pass them if a neighbouring part has any.
    """
    values = nodal_values(V, u)
    name = require_name(name, V.boundaries, "boundary")
    equation = sample_equation(V, choose_rule(V, quadrature), p, q, f, bcs)
    held_points = [on_facets(V, equation.rule, V.boundary(part.name).sides) for part in equation.held]
    held_p = [Sampler(V, points)(p, "p", ((), (V.dim, V.dim))) for points in held_points]
    return _flux(V, values, equation, held_p, name).reshape(V.value_shape)


@functools.partial(jax.jit, static_argnames="name")
def _flux(V: Space, u: Array, equation: Equation, held_p: list[Array], name: str) -> Array:
    """Neumann and Robin facets carry what their condition says, and Dirichlet facets the rest of the residual.

    Where Dirichlet facets share a node, each takes its own p du/dn, and they split the remainder by size.
    """
    V, rule = opaque(V), equation.rule
    n_sides = V.n_cells * len(V.mesh.cell.facets)
    wanted = jnp.zeros(n_sides, bool).at[V.boundary(name).sides].set(True)
    holders = jnp.zeros((V.width, n_sides), u.dtype)
    masks = [
        1.0 if part.component is None else jnp.eye(V.width, dtype=u.dtype)[:, part.component, None]
        for part in equation.held
    ]
    for held, mask in zip(equation.held, masks):
        holders = holders.at[:, V.boundary(held.name).sides].add(mask)

    residual = multiply(V.layout, term_matrix(V, in_cells(V, rule), equation.p, equation.q), u)
    residual -= load_vector(V, rule, equation.f, ())
    result = jnp.zeros(V.width, u.dtype)
    known = []
    for part in equation.natural:
        sides = V.boundary(part.name).sides
        points = on_facets(V, rule, sides)
        density = part.g if part.alpha is None else part.g - part.alpha * points.values(V, u)
        known.append((sides, density * (holders[:, None, sides] == 0)))

    claims, own_claims = jnp.zeros_like(u), jnp.zeros_like(u)
    for held, mask, p in zip(equation.held, masks, held_p):
        sides = V.boundary(held.name).sides
        points = on_facets(V, rule, sides)
        share = (mask / jnp.maximum(holders[:, sides], 1))[:, None]
        known.append((sides, share * _normal_flow(V, points, p, u)))
        sizes = share * _on_facet(V, points) * cell_geometry(V, points).weights(points).sum(0)
        claims += sum_vector(V, points, sizes)
        own_claims += sum_vector(V, points, sizes * wanted[sides])

    for sides, density in known:
        points = on_facets(V, rule, sides)
        local = kernels.load(V.element, points, cell_geometry(V, points), density)
        residual -= sum_vector(V, points, local)
        result += (local * wanted[sides]).sum((1, 2))
    on_part = jnp.zeros((V.n_dofs, 1), u.dtype).at[V.boundary(name).nodes].set(1)
    return result + (residual * jnp.where(claims > 0, own_claims / jnp.where(claims > 0, claims, 1), on_part)).sum(0)


def _normal_flow(V: Space, points: QuadraturePoints, p: Array, u: Array) -> Array:
    geometry, axes = cell_geometry(V, points), range(V.dim)
    slope, normal = field_gradient(V, points, geometry, u), geometry.normal
    if p.ndim == 2:
        return p * total(normal[d] * slope[:, d] for d in axes)
    return total(normal[d] * p[d, e] * slope[:, e] for d in axes for e in axes)


def _on_facet(V: Space, points: QuadraturePoints) -> Array:
    """1 for the local nodes (nodes, facets) that lie on each facet."""
    return jax.nn.one_hot(take(facet_nodes(V.mesh.cell, V.degree), points.variants), V.element.size).sum(1).T
