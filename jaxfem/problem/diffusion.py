"""The term p ∇u·∇v + q u v. With q alone it is a mass, and on a boundary a Robin term."""

from jax import Array

from jaxfem.assembly import kernels
from jaxfem.assembly.sums import sum_matrix, upper_pairs
from jaxfem.base.arrays import any_of, total
from jaxfem.base.drivers import once_a_call, xp
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import epsilon
from jaxfem.problem.term import Domain
from jaxfem.reference.jacobians import determinant
from jaxfem.spaces.geometry import cell_geometry, field_gradient
from jaxfem.spaces.space import Space
from jaxfem.sparsity.layout import multiply
from jaxfem.sparsity.matrix import Matrix


@pytree
class Diffusion:
    """Shapes: q (points, cells); p the same, or (dim, dim, points, cells). Each component has this term for itself."""

    p: Array | None
    q: Array | None
    domain: Domain = static()
    linear = True

    def residual(self, V: Space, u: Array) -> Array:
        return multiply(V.layout, self.matrix(V), u)

    def tangent(self, V: Space, u: Array) -> Matrix:
        return self.matrix(V)

    def doubtful(self, V: Space, u: Array | None = None) -> Array:
        flags = [] if self.q is None else [self.q < 0]
        if self.p is not None:
            flags.append(self.p <= 0 if self.p.ndim == 2 else degenerate(self.p))
        return total(map(any_of, flags))

    @once_a_call
    def matrix(self, V: Space) -> Matrix:
        """The tangent without differentiation. Only q adds to the row sums, and a scalar p needs half the pairs."""
        points, pairs = self.domain.points(V), upper_pairs(V)
        upper = self.cell_entries(V, pairs)
        lower = None if self.p is None or self.p.shape[:-2] in ((), (1, 1)) else self.cell_entries(V, pairs[::-1])
        row_sums = None if self.q is None else kernels.load(V.element, points, cell_geometry(V, points), self.q)
        return sum_matrix(V, points, upper, lower, row_sums).for_components(V.width)

    def cell_entries(self, V: Space, pairs: kernels.Pairs) -> Array:
        """The element matrices' entries (pairs, cells)."""
        points = self.domain.points(V)
        geometry, parts = cell_geometry(V, points), ((kernels.stiffness, self.p), (kernels.mass, self.q))
        return total(kernel(V.element, points, geometry, value, pairs) for kernel, value in parts if value is not None)

    def inflow(self, V: Space, u: Array) -> Array:
        """As a Robin term, what it lets in through its facets, (width, points, facets)."""
        assert self.q is not None
        return -self.q * self.domain.points(V).values(V, u)

    def normal_flux(self, V: Space, u: Array) -> Array:
        """p du/dn (width, points, facets), for a p that was sampled on a boundary."""
        assert self.p is not None
        points, axes = self.domain.points(V), range(V.dim)
        geometry = cell_geometry(V, points)
        slope, normal = field_gradient(V, points, geometry, u), geometry.normal
        if self.p.ndim == 2:
            return self.p * total(normal[d] * slope[:, d] for d in axes)
        return total(normal[d] * self.p[d, e] * slope[:, e] for d in axes for e in axes)

    def least_coefficients(self, V: Space, u: Array) -> tuple[Array, Array]:
        """The least conductivity anywhere, and the reaction at each point."""
        assert self.p is not None
        least = (self.p if self.p.ndim == 2 else xp.diagonal(self.p)).min()
        return least, xp.zeros((1, 1), least.dtype) if self.q is None else self.q


def degenerate(p: Array) -> Array:
    """Where a conductivity (dim, dim, ...) carries nothing in some direction, or is not definite."""
    own = xp.stack([p[d, d] for d in range(len(p))])
    unit = xp.where(own > 0, own, 1) ** -0.5
    scaled = (p + p.swapaxes(0, 1)) / 2 * unit * unit[:, None]
    return (own <= 0).any(0) | (determinant([list(row) for row in scaled]) <= 16 * epsilon())
