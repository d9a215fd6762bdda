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
# A cell's polynomials are continued past its facets by up to this share of its width, and level off there.
OVERHANG = 0.25


def find_cells(V: Space, points: Array, remainders: Array, reach: Array) -> tuple[Array, Array, Array]:
    """For points (n, dim): the nearest cell, the reference point in it, and the distance to it. No gradients.

    The distance is at most zero inside, and may be infinite past `reach`.
    """
    V, points, reach = lax.stop_gradient((V, points, reach))
    mesh_points, geometry = as_real(V.mesh.points), V.mesh.geometry
    slack = reach + 2 * epsilon() * jnp.abs(mesh_points).max()
    boxes, *levels = _box_tree(take(mesh_points, jnp.asarray(V.cell_points)[:, V.search_order]), geometry, slack)
    starts, counts = jnp.asarray(levels, jnp.int32)
    leaves = len(counts) - 1

    def following(level: Array, index: Array) -> tuple[Array, Array]:
        rises = ((index + 1) % FAN_OUT == 0) & (level > 0)
        return level - rises, jnp.where(rises, (index + 1) // FAN_OUT, index + 1)

    def find(x: Array, remainder: Array) -> tuple[Array, Array, Array]:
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
            xi, distance = _invert(geometry, *from_first_corner(V, cell, x, remainder))
            better = (index < counts[level]) & (distance < state[1][2])
            return following(level, index), select(better, (cell, xi, distance), state[1])

        def searching(state: tuple) -> Array:
            (level, index), (_, _, distance) = state
            return (index < counts[level]) & (distance > 0)

        zero = jnp.zeros((), jnp.int32)
        start = (zero, zero), (zero, jnp.zeros_like(x), as_real(jnp.inf))
        return lax.while_loop(searching, try_next_cell, start)[1]

    return jax.vmap(find)(points, remainders)


def from_first_corner(V: Space, cell: Array, x: Array, remainder: Array) -> tuple[Array, Array]:
    """A cell's points (k, dim) and x, both measured from the first of those."""
    corners = take(as_real(V.mesh.points), jnp.asarray(V.cell_points)[:, cell])
    offsets, x = corners - corners[0], x - corners[0]
    if V.remainders is None or x.dtype != np.float32:
        return offsets, x
    rest = jnp.asarray(V.remainders)[:, :, cell].T
    return offsets + (rest - rest[0]), x + (remainder - rest[0])


def newton_step(geometry: Element, offsets: Array, x: Array, xi: Array) -> tuple[Array, Array]:
    """A better reference point for x, and ∂ξ/∂x there."""

    def position(at: Array) -> Array:
        return matmul(geometry.traced_values(at), offsets)

    jacobian = [list(row) for row in jax.jacfwd(position)(xi)]
    inverse = as_real(adjugate(jacobian)) / determinant(jacobian)
    return xi + matmul(inverse, x - position(xi)), inverse


def near_cell(xi: Array) -> Array:
    """Derivatives pass through, since the clip's zero would hide the NaN of a point that is outside."""
    frozen = lax.stop_gradient(xi)
    return jnp.clip(frozen, -OVERHANG, 1 + OVERHANG) + (xi - frozen)


def _invert(geometry: Element, offsets: Array, x: Array) -> tuple[Array, Array]:
    """The reference point, and the distance to the plane of a facet or to the cell's box, whichever is further."""

    def step(_: int, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        xi, inverse = newton_step(geometry, offsets, x, near_cell(state[0]))
        return xi, inverse, jnp.abs(near_cell(xi) - near_cell(state[0])).max()

    state = as_real(np.mean(geometry.cell.vertices, axis=0)), jnp.zeros((len(x),) * 2, x.dtype), as_real(0)
    xi, inverse, change = step(0, state) if geometry.affine else lax.fori_loop(0, NEWTON_STEPS, step, state)
    lengths = jnp.linalg.norm(inverse, axis=1)
    beyond = (xi.sum() - 1) / jnp.linalg.norm(inverse.sum(0)) if geometry.cell.simplex else ((xi - 1) / lengths).max()
    distance = jnp.maximum((-xi / lengths).max(), beyond)
    if geometry.degree == 1:
        to_box = jnp.linalg.norm(x - jnp.clip(x, offsets.min(0), offsets.max(0)))
        distance = jnp.where(distance > 0, jnp.maximum(distance, to_box), distance)
    settled = change <= epsilon() ** 0.6 + 8 * epsilon() * jnp.abs(offsets).max() * lengths.sum()
    return xi, jnp.where(geometry.affine | settled, distance, jnp.inf)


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
