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
from jaxfem.base.tracing import is_traced, opaque
from jaxfem.spaces.corners import look_up
from jaxfem.spaces.lagrange import warn_if_stretched
from jaxfem.spaces.remainders import corner_remainders, is_far, warn_if_rounded
from jaxfem.spaces.space import Space, as_points, require_space


@standard_promotion
def move(V: Space, points: Numbers) -> Space:
    """The same space on moved mesh points. Traceable, so shapes have gradients.

    A solve fails, and an integral is NaN, if the move turns a cell inside out.
    """
    require_space(V)
    moved = require_real(points, "the points")
    moved = moved[:, None] if V.dim == 1 and moved.ndim == 1 else moved
    if moved.shape != V.mesh.points.shape:
        raise ValueError(
            f"move needs new values for V.mesh.points, of shape {V.mesh.points.shape}, but got shape {moved.shape}."
        )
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
