"""What a velocity adds to the matrix of p and q."""

from jax import Array

from jaxfem.assembly import kernels
from jaxfem.assembly.streamlines import tilted
from jaxfem.assembly.sums import sum_unsymmetric
from jaxfem.base.arrays import total
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import pytree
from jaxfem.problem.jumps import exchange_matrix
from jaxfem.problem.term import Domain
from jaxfem.spaces.basis import each_basis_function, local_gradient, local_values
from jaxfem.spaces.fields import INTERIOR
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.space import Space
from jaxfem.sparsity.layout import AnyMatrix


@pytree
class Transport:
    """A `velocity` (dim, points, cells), and one of two ways to make it stable.

    A continuous space has the `tilt` of its test functions, which a mass has too, with no velocity. A discontinuous
    one has the speeds (2, points, facets) at which the flow is `entering` each side of the facets between cells.
    """

    velocity: Array | None
    tilt: Array | None = None
    entering: Array | None = None

    def matrix(self, V: Space, domain: Domain, p: Array | None, q: Array | None) -> AnyMatrix:
        points, basis, axes = domain.points(V), each_basis_function(V), range(V.dim)
        geometry = cell_geometry(V, points)
        slopes, flux, row_sums = local_gradient(V, points, geometry, basis), None, None
        carried = None if self.velocity is None else total(self.velocity[d] * slopes[:, d] for d in axes)
        if self.tilt is not None:
            sources = [
                part
                for part in (carried, None if q is None else q * local_values(V, points, basis))
                if part is not None
            ]
            if p is not None:
                flux = p * slopes if p.ndim == 2 else total(p[:, e] * slopes[:, None, e] for e in axes)
            flux = tilted(V, points, self.tilt, total(sources), flux)
            row_sums = None if q is None else kernels.tested(V, points, geometry, None, self.tilt * q)
        entries = kernels.tested(V, points, geometry, carried, flux)
        matrix = sum_unsymmetric(V, points, xp.broadcast_to(entries, (*basis.shape[:2], V.n_cells)), row_sums)
        if self.entering is None:
            return matrix
        return matrix + exchange_matrix(V, Domain(domain.rule, INTERIOR, 2), self.entering)
