"""Penalties on roughness that do not change with the mesh size."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfem.assembly.fields import solution_at
from jaxfem.base.arrays import safe_sqrt
from jaxfem.base.checks import require_real
from jaxfem.base.drivers import compiled, xp
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import opaque
from jaxfem.spaces.geometry import cell_geometry, centre_gaps
from jaxfem.spaces.quadrature_points import default_rule, in_cells, on_facets
from jaxfem.spaces.space import Space, require_lagrange
from jaxfem.terms.coefficients import Field, Nodal, PerCell
from jaxfem.terms.sampling import Sampler


@standard_promotion
def tikhonov(V: Space, values: Field) -> Array:
    """The integral of `|grad v|²`, for nodal values, `Nodal` or `PerCell`.

    Between cells the slope is the jump over the distance between their centres.

    On triangles and tetrahedra, a smooth field that is given as `PerCell` is a staircase, so its penalty settles
    somewhat above the integral.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> print(f"{fem.tikhonov(V, 3 * V.points):.4f}")
        9.0000
    """
    squares, weights = _squared_slopes(V, values)
    return (squares * weights).sum()


@standard_promotion
def total_variation(V: Space, values: Field, smoothing: ArrayLike = 0.0) -> Array:
    """The integral of `|grad v|`. For `PerCell`, that is each jump times its facet's area.

    Slopes below `smoothing` count quadratically, which rounds the kink at zero that slows L-BFGS.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 3))
        >>> print(f"{fem.total_variation(V, fem.PerCell([0.0, 2.0, 1.0])):.4f}")
        3.0000
    """
    squares, weights = _squared_slopes(V, values)
    return ((safe_sqrt(squares + jnp.square(smoothing)) - smoothing) * weights).sum()


def _squared_slopes(V: Space, values: Any) -> tuple[Array, Array]:
    require_lagrange(V, "a penalty on gradients", "It cannot see a jump between cells.")
    points = in_cells(V, default_rule(V))
    if not isinstance(values, Nodal | PerCell):
        values = Nodal(require_real(values, "the values"))
    checked = Sampler(V, points)(values, "the penalised field", None)
    if isinstance(values, PerCell):
        return _slopes_between(V, checked.reshape(-1, V.n_cells))
    W = V if values.space is None else values.space
    _, slopes, _, weights = solution_at(W, in_cells(W, default_rule(W)), require_real(values.values, "the values"))
    return (slopes**2).reshape(-1, *slopes.shape[-2:]).sum(0), weights


@compiled
def _slopes_between(V: Space, values: Array) -> tuple[Array, Array]:
    V = opaque(V)
    (first, second), (distances, measures) = V.mesh.neighbours.T // len(V.mesh.cell.facets), between_cells(V)
    return (((values[:, first] - values[:, second]) / distances) ** 2).sum(0), measures


def between_cells(V: Space) -> tuple[Array, Array]:
    """For each inner facet, the distance between the centres of its cells, and that times its area."""
    rule, sides = default_rule(V), V.mesh.neighbours
    facets, (first, second) = on_facets(V, rule, sides[:, 0]), sides.T // len(V.mesh.cell.facets)
    distances = xp.linalg.norm(centre_gaps(V, in_cells(V, rule), first, second), axis=0)
    return distances, cell_geometry(V, facets).weights(facets).sum(0) * distances
