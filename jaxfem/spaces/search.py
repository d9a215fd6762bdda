"""Finding the cell that holds a point.

Cells are boxed in groups along a space-filling curve, and the groups in larger ones. The boxes are
computed from the mesh's current points, so the search holds on a moved mesh too. JAX maps the work on one point over
all of them, and in NumPy the same lines have a first axis for the points.
"""

import functools
import operator
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import block_apply, matmul, take, tally, total
from jaxfem.base.drivers import at, flow, in_numpy, stop_gradient, xp
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import as_real, epsilon, select
from jaxfem.mesh.topology import OBLIQUE
from jaxfem.reference.element import Element
from jaxfem.reference.jacobians import adjugate, determinant
from jaxfem.spaces.space import Space

FAN_OUT = 8
NEWTON_STEPS = 12
# A cell's polynomials are continued past its facets by up to this share of its width, and level off there.
OVERHANG = 0.25
# A point is on a facet within so many roundings. A cell that holds it further in gets a rank that no other can beat.
ON_SURFACE, WITHIN = 16, -2.0


@pytree
class Reach:
    """A point that is within `rounding` of no cell is sought again, `further` from them.

    If only `nearby` cells count, each reaches no further than its overhang, or a graded mesh has thousands to try.
    """

    rounding: Array
    further: Array
    nearby: bool = static()

    def holds(self, low: Array, high: Array, x: Array, again: Any) -> Array:
        margin = self.further
        if self.nearby:
            margin = xp.minimum(margin, x.shape[-1] * (1 + OVERHANG) * (high - low))
        margin = xp.where(again, margin, 0)
        return ((low - margin <= x) & (x <= high + margin)).all(-1)


def find_cells(V: Space, points: Array, remainders: Array, reach: Reach) -> tuple[Array, Array, Array]:
    """For points (n, dim): the nearest cell, the reference point in it, and the distance to it. No gradients.

    The distance is negative inside, and may be infinite beyond the reach.
    """
    V, points, reach = stop_gradient((V, points, reach))
    mesh_points, geometry = as_real(V.mesh.points), V.mesh.geometry
    corners = take(mesh_points, xp.asarray(V.cell_points)[:, xp.asarray(V.search_order)])
    tree = _box_tree(corners, geometry, reach.rounding)
    if not in_numpy():
        return _depth_first(V, points, remainders, reach, *tree)
    found = _level_by_level(V, points, remainders, reach, False, *tree)
    if (missed := found[2] > reach.rounding).any():
        for whole, part in zip(found, _level_by_level(V, points[missed], remainders[missed], reach, True, *tree)):
            whole[missed] = part
    return found


def _level_by_level(V: Space, points: Any, remainders: Any, reach: Reach, again: bool, boxes: Any, *levels: Any) -> Any:
    """Every pair of a point and a box that holds it, and of those the one at which `_depth_first` would stop."""
    owners, places = np.arange(len(points)), np.zeros(len(points), int)
    for start, count in zip(*levels):
        owners, places = owners.repeat(FAN_OUT), (places[:, None] * FAN_OUT + np.arange(FAN_OUT)).ravel()
        (low, high), x = boxes.take(start + places, 0, mode="clip").swapaxes(0, 1), points.take(owners, 0)
        held = (places < count) & reach.holds(low, high, x, again)
        owners, places = owners[held], places[held]
    cells = take(V.search_order, places)
    xi, distances = _invert(V.mesh.geometry, *from_first_corner(V, cells, points[owners], remainders[owners]))
    order = np.lexsort((distances, owners))
    best = order[np.unique(owners[order], return_index=True)[1]]
    best = best[distances[best] < np.inf]
    found = np.zeros(len(points), np.int32), np.zeros_like(points), np.full(len(points), np.inf, points.dtype)
    return tuple(at(none)[owners[best]].set(part[best]) for none, part in zip(found, (cells, xi, distances)))


def _depth_first(V: Space, points: Array, remainders: Array, reach: Reach, boxes: Array, *levels: list[int]) -> Any:
    """Each point walks the tree until a cell holds it, which needs no array of unknown length."""
    (starts, counts), geometry = xp.asarray(levels, xp.int32), V.mesh.geometry
    leaves = len(counts) - 1

    def following(level: Array, index: Array) -> tuple[Array, Array]:
        rises = ((index + 1) % FAN_OUT == 0) & (level > 0)
        return level - rises, xp.where(rises, (index + 1) // FAN_OUT, index + 1)

    def find(x: Array, remainder: Array) -> tuple[Array, Array, Array]:
        def try_next_cell(state: tuple) -> tuple:
            place, best, again = state

            def holds(level: Array, index: Array) -> Array:
                low, high = boxes[starts[level] + index]
                return reach.holds(low, high, x, again)

            def before_leaf(place: tuple[Array, Array]) -> Array:
                return (place[1] < counts[place[0]]) & ~((place[0] == leaves) & holds(*place))

            def walk(place: tuple[Array, Array]) -> tuple[Array, Array]:
                return select(holds(*place), (place[0] + 1, place[1] * FAN_OUT), following(*place))

            level, index = flow.while_loop(before_leaf, walk, place)
            cell = xp.asarray(V.search_order)[index]
            xi, distance = _invert(geometry, *from_first_corner(V, cell, x, remainder))
            best = select((index < counts[level]) & (distance < best[2]), (cell, xi, distance), best)
            level, index = following(level, index)
            anew = (index >= counts[level]) & ~again & (best[2] > reach.rounding)
            return (level * ~anew, index * ~anew), best, again | anew

        def searching(state: tuple) -> Array:
            (level, index), (_, _, distance), _ = state
            return (index < counts[level]) & (distance > WITHIN)

        zero = xp.zeros((), xp.int32)
        start = (zero, zero), (zero, xp.zeros_like(x), as_real(xp.inf)), xp.zeros((), bool)
        return flow.while_loop(searching, try_next_cell, start)[1]

    return jax.vmap(find)(points, remainders)


def from_first_corner(V: Space, cell: Array, x: Array, remainder: Array) -> tuple[Array, Array]:
    """A cell's points (..., k, dim) and x, both measured from the first of those."""
    corners = take(as_real(V.mesh.points), xp.asarray(V.cell_points)[:, cell].T)
    offsets, x = corners - corners[..., :1, :], x - corners[..., 0, :]
    if V.remainders is None or x.dtype != np.float32:
        return offsets, x
    rest = xp.asarray(V.remainders)[:, :, cell].T
    return offsets + (rest - rest[..., :1, :]), x + (remainder - rest[..., 0, :])


def newton_step(geometry: Element, offsets: Array, x: Array, xi: Array) -> tuple[Array, Array]:
    """A better reference point for x, and ∂ξ/∂x there."""
    values, slopes = geometry.values_and_slopes(xi)
    jacobian = [list(row) for row in xp.moveaxis(matmul(offsets.mT, slopes), (-2, -1), (0, 1))]
    signed = determinant(jacobian)
    inverse = xp.stack([xp.stack([entry / signed for entry in row], -1) for row in adjugate(jacobian)], -2)
    return xi + block_apply(inverse, x - (values[..., None] * offsets).sum(-2)), inverse


def near_cell(xi: Array) -> Array:
    """Derivatives pass through, since the clip's zero would hide the NaN of a point that is outside."""
    frozen = stop_gradient(xi)
    return xp.clip(frozen, -OVERHANG, 1 + OVERHANG) + (xi - frozen)


def _invert(geometry: Element, offsets: Array, x: Array) -> tuple[Array, Array]:
    """The reference point, and the distance to the plane of a facet or to the cell's box, whichever is further."""

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        xi, inverse = newton_step(geometry, offsets, x, near_cell(state[0]))
        return xi, inverse, xp.abs(near_cell(xi) - near_cell(state[0])).max(-1), state[3] + 1

    def unsettled(state: tuple[Any, ...]) -> Any:
        return (state[3] < NEWTON_STEPS) & ~(state[2] <= 4 * epsilon()).all()

    middle = xp.broadcast_to(as_real(np.mean(geometry.cell.vertices, axis=0)), x.shape)
    state = middle, xp.zeros(x.shape + x.shape[-1:], x.dtype), xp.ones(x.shape[:-1], x.dtype), np.int32(0)
    xi, inverse, change, _ = step(state) if geometry.affine else flow.while_loop(unsettled, step, state)
    # For each facet: how far past it the point is in the reference cell, and that over the true distance.
    normals = np.vstack([-np.eye(x.shape[-1]), np.ones(x.shape[-1]) if geometry.cell.simplex else np.eye(x.shape[-1])])
    normals, levels = normals.astype(x.dtype), (normals.max(1) > 0).astype(x.dtype)
    past = total(xi[..., k, None] * normal for k, normal in enumerate(normals.T)) - levels
    slopes = total(inverse[..., None, k, :] * normal[:, None] for k, normal in enumerate(normals.T))
    lengths = xp.sqrt(total(xp.moveaxis(slopes**2, -1, 0)))
    # The facets through the reference origin have the slopes of the coordinates themselves.
    steepness, distance, past = tally([xp.where(levels == 0, lengths, 0)], [past / lengths, past], axis=past.ndim - 1)
    if geometry.degree == 1:
        low, high = (functools.reduce(bound, xp.moveaxis(offsets, -2, 0)) for bound in (xp.minimum, xp.maximum))
        to_box = xp.sqrt(total(xp.moveaxis((x - xp.clip(x, low, high)) ** 2, -1, 0)))
        distance = xp.where(distance > 0, xp.maximum(distance, to_box), distance)
    distance = _ranked(distance, past, offsets, x)
    settled = change <= epsilon() ** 0.6 + 8 * epsilon() * xp.abs(offsets).max((-2, -1)) * steepness
    return xi, xp.where(geometry.affine | settled, distance, np.inf)


def _ranked(distance: Array, past: Array, offsets: Array, x: Array) -> Array:
    """`WITHIN` inside the cell. On its surface, a negative number that is least for the cell on the lower side.

    The gradient jumps between the cells that share a point, so their numbering must not choose among them.
    """
    inwards = list(xp.moveaxis(total(xp.moveaxis(offsets, -2, 0)) / offsets.shape[-2] - x, -1, 0))
    leaning = total(map(operator.mul, inwards, OBLIQUE.tolist())) / total(map(xp.abs, inwards))
    return xp.where(
        past < -ON_SURFACE * epsilon(), WITHIN, xp.where(past <= ON_SURFACE * epsilon(), leaning - 1, distance)
    )


def _box_tree(corners: Array, geometry: Element, slack: Array) -> tuple[Array, list[int], list[int]]:
    """Boxes (all, 2, dim) level by level from the top, with each level's start and length."""
    low, high = functools.reduce(xp.minimum, corners), functools.reduce(xp.maximum, corners)
    # A curved cell can bulge past its points.
    margin = (high - low) * (0.5 if geometry.degree > 1 else epsilon() ** 0.6) + slack
    levels = [xp.stack([low - margin, -high - margin], axis=1)]
    while len(levels[0]) > FAN_OUT:
        padded = xp.concatenate([levels[0], xp.full((-len(levels[0]) % FAN_OUT, 2, low.shape[1]), np.inf, low.dtype)])
        levels.insert(0, padded.reshape(-1, FAN_OUT, *padded.shape[1:]).min(1))
    counts = [len(level) for level in levels]
    return xp.concatenate(levels) * as_real([[1], [-1]]), np.cumsum([0, *counts[:-1]]).tolist(), counts
