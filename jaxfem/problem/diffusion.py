"""The term p ∇u·∇v + q u v. With q alone it is a mass, on a boundary a Robin term, and on two sides a contact."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jax import Array

from jaxfem.assembly import kernels
from jaxfem.assembly.sums import sum_matrix, sum_scalar, upper_pairs
from jaxfem.base.arrays import any_of, total
from jaxfem.base.drivers import once_a_call, xp
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import as_pairs, epsilon, from_pairs
from jaxfem.problem.forms import WeakForm, by_side
from jaxfem.problem.jumps import exchange_matrix
from jaxfem.problem.penalty import penalty_matrix
from jaxfem.problem.term import Domain, LinearTerm
from jaxfem.problem.transport import Transport
from jaxfem.problem.users_forms import reaction_form
from jaxfem.reference.jacobians import determinant
from jaxfem.spaces.basis import field_gradient, field_values
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.space import Space
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.layout import AnyMatrix


@pytree
class Diffusion(LinearTerm):
    """Shapes: q (points, cells); p the same, or (dim, dim, points, cells). Each component has this term for itself."""

    p: Array | None
    q: Array | None
    domain: Domain = static()
    transport: Transport | None = None

    def doubtful(self, V: Space, u: Array | None = None) -> Array:
        if V.is_complex:
            return xp.ones((), bool)
        flags = [] if self.q is None else [self.q < 0]
        if self.p is not None:
            flags.append(self.p <= 0 if self.p.ndim == 2 else degenerate(self.p))
        return total(map(any_of, flags)) if flags else xp.zeros((), bool)

    @once_a_call
    def matrix(self, V: Space) -> AnyMatrix:
        if self.domain.sides == 2:
            return exchange_matrix(V, self.domain, cast(Array, self.q))
        parts = [] if self.p is None and self.q is None else [self._at_rest(V)]
        return total(
            parts if self.transport is None else [*parts, self.transport.matrix(V, self.domain, self.p, self.q)]
        )

    def _at_rest(self, V: Space) -> AnyMatrix:
        """Only q adds to the row sums, and a scalar p needs half the pairs."""
        points, pairs = self.domain.points(V), upper_pairs(V)
        row_sums = None if self.q is None else kernels.load(V.element, points, cell_geometry(V, points), self.q)
        symmetric = self.p is None or self.p.shape[:-2] in ((), (1, 1))
        if isinstance(V.layout, Elemental):
            return self._by_element(V, row_sums, symmetric)
        upper, lower = self.cell_entries(V, pairs), None if symmetric else self.cell_entries(V, pairs[::-1])
        return sum_matrix(V, points, upper, lower, row_sums).for_components(V.width)

    def _by_element(self, V: Space, row_sums: Array | None, symmetric: bool) -> AnyMatrix:
        size = V.element.size
        columns, rows = np.indices((size, size)).reshape(2, -1)
        entries = self.cell_entries(V, (rows, columns)).reshape(size, size, -1)
        matrix = sum_scalar(V, self.domain.patch(V), entries, row_sums, symmetric)
        if self.p is None or V.element.continuous or V.degree == 0 or V.n_cells == 1:
            return matrix
        return matrix + penalty_matrix(V, self.domain.rule, self.p)

    def cell_entries(self, V: Space, pairs: kernels.Pairs) -> Array:
        """The element matrices' entries (pairs, cells)."""
        points = self.domain.points(V)
        geometry, parts = cell_geometry(V, points), ((kernels.stiffness, self.p), (kernels.mass, self.q))
        return total(kernel(V.element, points, geometry, value, pairs) for kernel, value in parts if value is not None)

    def inflow(self, V: Space, u: Array) -> Array:
        """As a Robin term or a contact, what it lets in through its facets, (width, points, facets)."""
        return -self.densities(V, u)[0]

    def densities(self, V: Space, u: Array) -> list[Array]:
        """q u at the points, as `WeakForm` has it. On two sides, that is of each side's excess over the other."""
        q: Any = self.q

        def density(u: Array) -> Array:
            values = field_values(V, self.domain.points(V), u)
            if self.domain.sides == 1:
                return q * values
            first, second = by_side(values)
            return xp.concatenate([q * (first - second), q * (second - first)], axis=-1)

        return [by_parts(V, density, u)]

    def normal_flux(self, V: Space, u: Array) -> Array:
        """p du/dn (width, points, facets), for a p that was sampled on a boundary."""
        p: Any = self.p
        points, axes = self.domain.points(V), range(V.dim)
        geometry = cell_geometry(V, points)

        def outflow(u: Array) -> Array:
            slope, normal = field_gradient(V, points, geometry, u), geometry.normal
            if p.ndim == 2:
                return p * total(normal[d] * slope[:, d] for d in axes)
            return total(normal[d] * p[d, e] * slope[:, e] for d in axes for e in axes)

        return by_parts(V, outflow, u)

    def least_coefficients(self, V: Space, u: Array) -> tuple[Array, Array]:
        """The least conductivity anywhere, and the reaction at each point."""
        assert self.p is not None
        least = (self.p if self.p.ndim == 2 else xp.diagonal(self.p)).min()
        return least, xp.zeros((1, 1), least.dtype) if self.q is None else self.q


def by_parts(V: Space, function: Callable[[Array], Array], u: Array) -> Array:
    """A function of each component, which on a complex space is one of each pair of them."""
    if not V.is_complex:
        return function(u)
    values = function(from_pairs(u.reshape(len(u), -1, 2)))
    return as_pairs(values, 1).reshape(-1, *values.shape[1:])


def mass_term(V: Space, domain: Domain, density: Array) -> "Diffusion | WeakForm":
    return Diffusion(None, density, domain) if V.element.nodal else reaction_form(V, domain, density)


def degenerate(p: Array) -> Array:
    """Where a conductivity (dim, dim, ...) carries nothing in some direction, or is not definite."""
    own = xp.stack([p[d, d] for d in range(len(p))])
    unit = xp.where(own > 0, own, 1) ** -0.5
    scaled = (p + p.swapaxes(0, 1)) / 2 * unit * unit[:, None]
    return (own <= 0).any(0) | (determinant([list(row) for row in scaled]) <= 16 * epsilon())
