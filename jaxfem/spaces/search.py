"""Finding the cell that holds a point, inside the trace.

Cells are boxed in groups along a space-filling curve, and the groups in larger ones. The boxes are
computed from the mesh's current points, so the search holds on a moved mesh too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import matmul, take
from jaxfem.base.tracing import as_real, epsilon, select
from jaxfem.reference.element import Element
from jaxfem.reference.jacobians import adjugate, determinant
from jaxfem.spaces.space import Space

FAN_OUT = 8
NEWTON_STEPS = 12


def find_cells(V: Space, points: Array) -> tuple[Array, Array, Array]:
    """For points (n, dim): a cell, the reference point in it, and whether it was found. No gradients."""
    mesh_points, points = lax.stop_gradient((as_real(V.mesh.points), points))
    geometry, cell_points = V.mesh.geometry, jnp.asarray(V.cell_points)
    # Coordinates carry rounding errors, and a point on the boundary must count as inside.
    slack = 4 * epsilon() * jnp.abs(mesh_points).max()
    boxes, *levels = _box_tree(take(mesh_points, cell_points[:, V.search_order]), geometry, slack)
    starts, counts = jnp.asarray(levels, jnp.int32)
    leaves = len(counts) - 1

    def following(level: Array, index: Array) -> tuple[Array, Array]:
        rises = ((index + 1) % FAN_OUT == 0) & (level > 0)
        return level - rises, jnp.where(rises, (index + 1) // FAN_OUT, index + 1)

    def find(x: Array) -> tuple[Array, Array, Array]:
        def holds(level: Array, index: Array) -> Array:
            low, high = boxes[starts[level] + index]
            return ((low <= x) & (x <= high)).all()

        def before_leaf(place: tuple[Array, Array]) -> Array:
            return (place[1] < counts[place[0]]) & ~((place[0] == leaves) & holds(*place))

        def walk(place: tuple[Array, Array]) -> tuple[Array, Array]:
            return select(holds(*place), (place[0] + 1, place[1] * FAN_OUT), following(*place))

        def try_next_cell(state: tuple) -> tuple:
            level, index = lax.while_loop(before_leaf, walk, state[0])
            cell = jnp.asarray(V.search_order)[index]
            xi, excess = _invert(geometry, take(mesh_points, cell_points[:, cell]), x, slack)
            better = (index < counts[level]) & (excess < state[1][2])
            return following(level, index), select(better, (cell, xi, excess), state[1])

        def searching(state: tuple) -> Array:
            (level, index), (_, _, excess) = state
            return (index < counts[level]) & (excess > 0)

        zero = jnp.zeros((), jnp.int32)
        start = (zero, zero), (zero, jnp.zeros_like(x), as_real(jnp.inf))
        cell, xi, excess = lax.while_loop(searching, try_next_cell, start)[1]
        return cell, xi, excess <= 1

    return jax.vmap(find)(points)


def newton_step(geometry: Element, corners: Array, x: Array, xi: Array) -> tuple[Array, Array]:
    """A better reference point for x in the cell with points `corners`, and ∂ξ/∂x there."""
    offsets = corners - corners[0]

    def position(at: Array) -> Array:
        return matmul(geometry.traced_values(at), offsets)

    jacobian = [list(row) for row in jax.jacfwd(position)(xi)]
    inverse = as_real(adjugate(jacobian)) / determinant(jacobian)
    return xi + matmul(inverse, x - corners[0] - position(xi)), inverse


def _invert(geometry: Element, corners: Array, x: Array, slack: Array) -> tuple[Array, Array]:
    """The reference point, and how far it lies outside the cell, in units of what rounding allows."""

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        xi, inverse = newton_step(geometry, corners, x, state[0])
        return jnp.clip(xi, -0.25, 1.25), jnp.abs(xi - state[0]).max(), jnp.abs(inverse).sum()

    state = as_real(np.mean(geometry.cell.vertices, axis=0)), as_real(0), as_real(0)
    xi, change, stretch = step(0, state) if geometry.affine else lax.fori_loop(0, NEWTON_STEPS, step, state)
    allowed = epsilon() ** 0.6 + slack * stretch
    outside = jnp.maximum(-xi.min(), (xi.sum() if geometry.cell.simplex else xi.max()) - 1)
    return xi, jnp.where(geometry.affine | (change <= allowed), outside / allowed, jnp.inf)


def _box_tree(corners: Array, geometry: Element, slack: Array) -> tuple[Array, list[int], list[int]]:
    """Boxes (all, 2, dim) level by level from the top, with each level's start and length."""
    low, high = corners.min(0), corners.max(0)
    # A curved cell can bulge past its points.
    margin = (high - low) * (0.5 if geometry.degree > 1 else epsilon() ** 0.6) + slack
    levels = [jnp.stack([low - margin, -high - margin], axis=1)]
    while len(levels[0]) > FAN_OUT:
        padded = jnp.pad(levels[0], ((0, -len(levels[0]) % FAN_OUT), (0, 0), (0, 0)), constant_values=jnp.inf)
        levels.insert(0, padded.reshape(-1, FAN_OUT, *padded.shape[1:]).min(1))
    counts = [len(level) for level in levels]
    return jnp.concatenate(levels) * as_real([[1], [-1]]), np.cumsum([0, *counts[:-1]]).tolist(), counts
