"""A space on moved points."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.arrays import take, tally, total
from jaxfem.base.checks import Numbers, require_real
from jaxfem.base.drivers import compiled
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, is_traced, nan_unless, opaque
from jaxfem.mesh.periodic import OF_THE_MESH
from jaxfem.reference.lattice import facet_nodes
from jaxfem.spaces.building import require_radii, warn_if_stretched
from jaxfem.spaces.corners import look_up
from jaxfem.spaces.remainders import corner_remainders, is_far, warn_if_rounded
from jaxfem.spaces.space import Space, as_points, require_space


@standard_promotion
def move(V: Space, points: Numbers) -> Space:
    """The same space on moved mesh points. Traceable, so shapes have gradients.

    A solve fails, and an integral is NaN, if the move turns a cell inside out.

    It keeps the cells' connections, and all that the solvers have worked out from them. If periodic sides no longer
    match, it refuses, or under a transformation gives points that are NaN. For a scalar u, one side may also turn as a
    whole, as in a sector of a ring.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> print(f"{fem.integrate(fem.move(V, 3 * V.mesh.points), jnp.ones(V.n_dofs)):.4f}")
        3.0000
    """
    require_space(V)
    moved = require_real(points, "the points")
    moved = moved[:, None] if V.dim == 1 and moved.ndim == 1 else moved
    if moved.shape != V.mesh.points.shape:
        raise ValueError(
            f"move needs new values for V.mesh.points, of shape {V.mesh.points.shape}, but got shape {moved.shape}."
        )
    if V.periodicity is not None:
        moved = _still_periodic(V, moved)
    nodes, corners = _moved_places(V, moved)
    far = V.far if is_traced(points) else is_far(np.asarray(points, float).reshape(moved.shape))
    if not is_traced(corners):
        warn_if_stretched(np.asarray(corners), V.mesh.cell)
    if V.axisymmetric and not is_traced(points):
        require_radii(np.asarray(points).reshape(moved.shape))
    remainders = corner_remainders(points, V.cell_points, far)
    warn_if_rounded(far and remainders is None, "the moved points")
    if remainders is None and V.remainders is not None:
        # A loop that carries a space needs the moved one to have the same structure.
        remainders = jnp.zeros_like(V.remainders)
    return replace(V, mesh=replace(V.mesh, points=moved), points=nodes, corners=corners, remainders=remainders, far=far)


def _still_periodic(V: Space, points: Array) -> Array:
    """Traced points are NaN if a pair no longer matches."""
    gaps = _periodic_gaps(V, jax.lax.stop_gradient(points))
    if is_traced(gaps):
        return nan_unless(total(gaps) == 0, points)
    for (first, second), gap in zip(V.periodic, np.asarray(gaps)):
        if gap > 0:
            raise ValueError(
                f"after the move, the nodes of {first!r} and of {second!r} do not match by a translation. They are "
                f"as much as {gap:.3g} apart. Move both sides of a periodic pair alike."
            )
    return points


@compiled
def _periodic_gaps(V: Space, points: Array) -> list[Array]:
    """How far each pair is from matching, or zero if that is rounding."""
    V, cell = opaque(V), V.mesh.cell
    assert V.periodicity is not None
    cells, local = jnp.divmod(V.periodicity.sides, len(cell.facets))
    on_facet = take(facet_nodes(cell, V.mesh.geometry.degree).astype(np.int32), local)
    places = take(points, V.cell_points[on_facet, cells[..., None]]).transpose(2, 3, 1, 0)
    ends = np.cumsum([len(V.boundary(first).sides) for first, _ in V.periodic])
    return [_gap(part, turns=V.width == 1) for part in jnp.split(places, ends[:-1], axis=3)]


def _gap(places: Array, turns: bool) -> Array:
    """Compares the places (points a facet, dim, two sides, facets) by what does not depend on a facet's numbering.

    That is the facet's extent, and where it lies from the first. A scalar does not feel it if a whole side `turns`.
    """
    centres = total(places) / len(places)
    extents, offsets = total((places - centres) ** 2), centres - centres[..., :1]
    measures = [total(extents) ** 0.5, total(offsets**2) ** 0.5] if turns else [*extents**0.5, *offsets]
    size = total(jnp.abs(offsets[:, 0]) + jnp.abs(centres[:, 1] - centres[:, 0]) + extents[:, 0] ** 0.5)
    allowed = 4 * (OF_THE_MESH * size + epsilon() * total(jnp.abs(centres[:, 0])))
    gap, allowed = tally(maxima=[functools.reduce(jnp.maximum, (abs(a - b) for a, b in measures)), allowed])
    return jnp.where(gap > allowed, gap, 0)


@compiled
def _moved_places(V: Space, points: Array) -> tuple[Array, Array]:
    """The nodes and the corners."""
    V = opaque(V)
    cells, local = jnp.divmod(V.homes, V.element.size)
    weights = V.mesh.geometry.values(V.element.points)
    around = take(points, take(V.cell_points.T, cells))
    nearest = around[jnp.arange(len(cells)), take(weights.argmax(1), local)]
    nodes = nearest + (take(weights, local)[..., None] * (around - nearest[:, None])).sum(1)
    return as_points(nodes), look_up(jax.lax.stop_gradient(points), V.cell_points)
