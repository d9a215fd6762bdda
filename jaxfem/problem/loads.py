"""The parts of the right-hand side."""

from jax import Array

from jaxfem.assembly import kernels
from jaxfem.assembly.sums import sum_vector
from jaxfem.base.pytree import pytree, static
from jaxfem.problem.term import Domain
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.probe import Probe
from jaxfem.spaces.space import Space


@pytree
class Source:
    """The integral of density·v, for a density (width or 1, points, cells): f in the cells, or g on a boundary."""

    density: Array
    domain: Domain = static()

    def vector(self, V: Space) -> Array:
        points = self.domain.points(V)
        return sum_vector(V, points, kernels.load(V.element, points, cell_geometry(V, points), self.density))

    def inflow(self, V: Space, u: Array) -> Array:
        return self.density


@pytree
class PointLoads:
    """Strengths (points, width) at located points."""

    located: Probe
    strengths: Array

    def vector(self, V: Space) -> Array:
        return self.located.spread(self.strengths)
