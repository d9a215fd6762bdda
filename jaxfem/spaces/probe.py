"""Located points: reading a function there, or loading it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.arrays import matmul, segment_sum, take
from jaxfem.base.checks import Numbers, require_real
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import as_real, is_traced, nan_unless, opaque
from jaxfem.spaces.search import find_cells, newton_step
from jaxfem.spaces.space import Space, require_space


@pytree
class Probe:
    """Points located in a space. Called with nodal values, it gives the function's values there.

    Shapes: nodes and weights (points, k); slopes (points, k, dim); inside (points,).
    """

    nodes: Array
    weights: Array
    slopes: Array
    inside: Array
    n_dofs: int = static()
    shape: tuple[int, ...] = static()

    def __call__(self, u: Numbers) -> Array:
        local = self._local(u)
        return jnp.einsum("pk,pk...->p...", self.weights, local, precision="highest").reshape(
            self.shape + local.shape[2:]
        )

    def gradient(self, u: Numbers) -> Array:
        """The function's gradient at the points, with a last axis for x unless the mesh is 1D."""
        local = self._local(u)
        slopes = jnp.einsum("pkd,pk...->p...d", self.slopes, local - local[:, :1], precision="highest")
        slopes = slopes[..., 0] if slopes.shape[-1] == 1 else slopes
        return slopes.reshape(self.shape + slopes.shape[1:])

    def spread(self, strengths: Array) -> Array:
        """The load (nodes, c) of sources (points, c) at the points."""
        return segment_sum(self.weights[:, :, None] * strengths[:, None], self.nodes, self.n_dofs)

    def _local(self, u: Numbers) -> Array:
        values = require_real(u, "u")
        if values.ndim not in (1, 2) or len(values) != self.n_dofs:
            raise ValueError(f"u must have one row for each of {self.n_dofs} nodes, but it has shape {values.shape}.")
        return take(values, self.nodes)

    def __repr__(self) -> str:
        return f"Probe({int(np.prod(self.shape))} points)"


def probe(V: Space, x: Numbers) -> Probe:
    """Locate one point or many, once. Outside the mesh is a ValueError, or NaN when traced."""
    located = locate(V, x)
    if not is_traced(located.inside) and not np.all(located.inside):
        outside = np.flatnonzero(~np.asarray(located.inside))
        more = f", and so are {len(outside) - 1} more" if len(outside) > 1 else ""
        span = (
            ""
            if is_traced(V.mesh.points)
            else f" It spans {V.mesh.points.min(0).tolist()} to {V.mesh.points.max(0).tolist()}."
        )
        point = "" if is_traced(x) else f" at {np.asarray(x, float).reshape(-1, V.dim)[outside[0]].tolist()}"
        raise ValueError(f"point {outside[0]}{point} is outside the mesh{more}.{span}")
    return located


def locate(V: Space, x: Numbers) -> Probe:
    """As `probe`, but points outside the mesh are only marked."""
    require_space(V)
    points = require_real(x, "x")
    if V.dim == 1:
        shape = points.shape[:1] if points.ndim == 2 and points.shape[1] == 1 else points.shape
    elif points.shape[-1:] == (V.dim,):
        shape = points.shape[:-1]
    else:
        raise ValueError(f"x must be one point ({V.dim},) or many (n, {V.dim}), but it has shape {points.shape}.")
    nodes, weights, slopes, inside = _locate(V, points.reshape(-1, V.dim))
    return Probe(nodes, weights, slopes, inside, V.n_dofs, shape)


@jax.jit
def _locate(V: Space, points: Array) -> tuple[Array, Array, Array, Array]:
    V, points = opaque((V, points))
    cells, xi, inside = find_cells(V, points)
    corners = take(as_real(V.mesh.points), take(V.cell_points.T, cells))

    def basis_at(corners: Array, x: Array, xi: Array, inside: Array) -> tuple[Array, Array]:
        # The search has no gradients. Each Newton step from its answer doubles the order of right ones.
        for _ in range(1 if V.mesh.geometry.affine else 3):
            xi, inverse = newton_step(V.mesh.geometry, corners, x, xi)
        slopes = matmul(jax.jacfwd(V.element.traced_values)(xi), inverse)
        return nan_unless(inside, V.element.traced_values(xi)), nan_unless(inside, slopes)

    return take(V.cell_nodes.T, cells), *jax.vmap(basis_at)(corners, points, xi, inside), inside
