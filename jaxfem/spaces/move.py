"""A space on moved points."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.checks import Numbers, require_real
from jaxfem.base.drivers import compiled
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, is_traced, nan_unless, opaque
from jaxfem.mesh.periodic import OF_THE_MESH
from jaxfem.reference.lattice import facet_nodes
from jaxfem.spaces.corners import look_up
from jaxfem.spaces.lagrange import warn_if_stretched
from jaxfem.spaces.remainders import corner_remainders, is_far, warn_if_rounded
from jaxfem.spaces.space import Space, as_points, require_space


@standard_promotion
def move(V: Space, points: Numbers) -> Space:
    """The same space on moved mesh points. Traceable, so shapes have gradients.

    A solve fails, and an integral is NaN, if the move turns a cell inside out. Periodic sides must still match.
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
        return nan_unless(~(gaps > 0).any(), points)
    for (first, second), gap in zip(V.periodic, np.asarray(gaps)):
        if gap > 0:
            raise ValueError(
                f"after the move, the nodes of {first!r} and of {second!r} do not match by a translation. The worst "
                f"distance is {gap:.3g}. Move both sides of a periodic pair alike."
            )
    return points


@compiled
def _periodic_gaps(V: Space, points: Array) -> Array:
    """How far each pair is from matching, or zero if that is rounding. A scalar does not feel a turn of one side."""
    V, cell = opaque(V), V.mesh.cell
    assert V.periodicity is not None
    allowed = 4 * (OF_THE_MESH * jnp.ptp(points, axis=0).max() + epsilon() * jnp.abs(points).max())
    cells, local = jnp.divmod(V.periodicity.sides, len(cell.facets))
    on_facet = take(facet_nodes(cell, V.mesh.geometry.degree).astype(np.int32), local)
    ends, gaps = np.cumsum([len(V.boundary(first).sides) for first, _ in V.periodic]), []
    # Shapes: (facets, two sides, points a facet, dim). Sorting spares us from knowing which point matches which.
    for places in jnp.split(take(points, V.cell_points[on_facet, cells[..., None]]), ends[:-1]):
        offsets = places - places.mean((0, 2), keepdims=True)
        if V.width == 1:
            offsets = jnp.linalg.norm(jnp.stack([offsets, offsets - offsets[:1].mean(2, keepdims=True)], 3), axis=4)
        gaps.append(jnp.abs(jnp.diff(jnp.sort(offsets, axis=2), axis=1)).max())
    return jnp.where(jnp.stack(gaps) > allowed, jnp.stack(gaps), 0)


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
