"""The parts of the right-hand side."""

import math
from typing import Any

from jax import Array

from jaxfem.assembly import kernels
from jaxfem.assembly.streamlines import tilted
from jaxfem.assembly.sums import sum_vector
from jaxfem.base.arrays import unfused
from jaxfem.base.checks import is_number, require_numbers, require_real
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import as_pairs
from jaxfem.problem.term import Domain, Load
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.probe import Probe, probe
from jaxfem.spaces.space import Space, joined
from jaxfem.terms.coefficients import Loads, PointSources
from jaxfem.terms.sampling import Sampler


@pytree
class Source:
    """The integral of density·v, for a density as `Sampler.field` gives it: f in the cells, or g on a boundary."""

    density: Array
    domain: Domain = static()
    tilt: Array | None = None

    def vector(self, V: Space) -> Array:
        points = self.domain.points(V)
        # XLA would evaluate a user's function again for each node of a cell.
        density = unfused(self.density) if min(self.density.shape[-2:]) > 1 else self.density
        flux = None if self.tilt is None else tilted(V, points, self.tilt, density, None)
        return sum_vector(V, points, kernels.tested(V, points, cell_geometry(V, points), density, flux))

    def inflow(self, V: Space, u: Array) -> Array:
        return self.density


@pytree
class PointLoads:
    """Strengths (points, width) at located points."""

    located: Probe
    strengths: Array

    def vector(self, V: Space) -> Array:
        return self.located.spread(self.strengths)


def state_loads(sample: Sampler, cells: Domain, f: Loads | None) -> list[Load]:
    V, parts = sample.V, _listed_loads(sample.V, f)
    densities = [sample.field(part, "f", elsewhere=0.0) for part in parts if not isinstance(part, PointSources)]
    loads: list[Load] = [Source(sum(densities[1:], densities[0]), cells)] if densities else []
    return loads + [_point_loads(V, part) for part in parts if isinstance(part, PointSources)]


def _listed_loads(V: Space, f: Any) -> list[Any]:
    if f is None:
        return []
    if not isinstance(f, list | tuple):
        return [f]
    numbers = all(map(is_number, f))
    # Plain numbers, as many as the components, nodes or cells, are a vector and not terms to add.
    if numbers and len(f) > 1 and (len(f) in (V.n_dofs, V.n_cells) or len(f) > 8 or math.prod(V.field_shape) > 1):
        return [f]
    return [part for term in f for part in _listed_loads(V, term)]


def _point_loads(V: Space, sources: PointSources) -> PointLoads:
    located, shape = probe(joined(V), sources.points, tol=sources.tol), V.field_shape
    strengths, count = (
        (require_numbers if V.is_complex else require_real)(sources.strengths, "a strength"),
        len(located.nodes),
    )
    if strengths.shape not in (shape, (count, *shape)):
        raise ValueError(
            f"PointSources has {count} points, so its strengths must have shape {(count, *shape)}, "
            f"but they have shape {strengths.shape}."
        )
    strengths = xp.broadcast_to(strengths, (count, *shape)).reshape(count, -1, *V.element.shape)
    return PointLoads(
        located, as_pairs(strengths, 2).reshape(count, -1, *V.element.shape) if V.is_complex else strengths
    )
