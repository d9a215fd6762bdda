"""A solution as users' pointwise functions see it."""

from jax import Array

from jaxfem.base.drivers import compiled
from jaxfem.base.tracing import opaque
from jaxfem.spaces.basis import field_gradient, field_values
from jaxfem.spaces.geometry import cell_geometry, positions
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space
from jaxfem.terms.pointwise import as_seen


@compiled
def solution_at(V: Space, points: QuadraturePoints, u: Array) -> tuple[Array, Array, Array, Array]:
    """u, du, x and the quadrature weights at the points, from nodal values of any shape (nodes, ...)."""
    V, points = opaque((V, points))
    geometry = cell_geometry(V, points)
    return (
        field_values(V, points, u),
        as_seen(field_gradient(V, points, geometry, u)),
        as_seen(positions(V, points)),
        geometry.weights(points),
    )
