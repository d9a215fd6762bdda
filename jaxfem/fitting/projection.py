"""The nearest step that keeps to a box and to a few linear constraints.

For given multipliers the step is a clipped vector, so the search is over those alone. It is Newton's method on the
dual, which takes in one constraint at a time, and each of its turns costs a few passes over the parameters.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import largest, matmul
from jaxfem.base.drivers import traced_once
from jaxfem.base.tracing import epsilon

MAX_TURNS, MAX_TRIALS = 200, 60


class Region(NamedTuple):
    """The steps d with low ≤ d ≤ high and values + rows d ≤ 0. The rows have unit length, or none."""

    low: Array
    high: Array
    values: Array
    rows: Array


class Projection(NamedTuple):
    """If no step meets all the constraints, this one comes nearest to that, and is `relaxed`."""

    step: Array
    multipliers: Array
    relaxed: Array


@traced_once
def project(wish: Array, region: Region) -> Projection:
    low, high, values, rows = region
    most = epsilon() ** (-1 / 3) * (jnp.linalg.norm(wish) + jnp.clip(values.max(), 0, jnp.linalg.norm(high - low)))

    def turn(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        multipliers, _, count = state
        unclipped = wish - matmul(multipliers, rows)
        step, free = jnp.clip(unclipped, low, high), (low < unclipped) & (unclipped < high)
        excess = values + matmul(rows, step)
        sizes = jnp.where(free, jnp.abs(wish) + matmul(multipliers, jnp.abs(rows)), jnp.abs(step))
        rounding = 4 * epsilon() * (jnp.abs(values) + matmul(jnp.abs(rows), sizes))

        def pressing(move: Array) -> Array:
            return (multipliers <= 0) & (move <= 0) | (multipliers >= most) & (move >= 0)

        faults = jnp.where(pressing(excess), 0, jnp.maximum(jnp.abs(excess) - rounding, 0))
        working = (multipliers > 0) & (multipliers < most)
        newcomer = (jnp.arange(len(values)) == faults.argmax()) & (faults > 0)
        move = solve_gram(rows * free, working | newcomer, excess)
        # A newcomer that Newton's step would push out again moves alone.
        move = jnp.where((newcomer & pressing(move)).any(), newcomer * excess, move)
        room = jnp.where(move == 0, jnp.inf, (jnp.where(move > 0, most, 0) - multipliers) / move)
        length = _best_length(unclipped, matmul(move, rows), matmul(move, values), room.min(), region)
        moved = jnp.where(room <= length, jnp.where(move > 0, most, 0), multipliers + length * move)
        going_on = (faults.max() > 0) & (moved != multipliers).any()
        return jnp.where(going_on, moved, multipliers), going_on, count + 1

    start = jnp.zeros_like(values), jnp.ones((), bool), jnp.int32(0)
    multipliers = lax.while_loop(lambda state: state[1] & (state[2] < MAX_TURNS), turn, start)[0]
    step = jnp.clip(wish - matmul(multipliers, rows), low, high)
    return Projection(step, multipliers, ((multipliers >= most) & (multipliers > 0)).any())


def solve_gram(rows: Array, chosen: Array, loads: Array) -> Array:
    """With the Gram matrix of the chosen rows, which may depend on each other. The others' entries are zero."""
    gram = jnp.where(chosen & chosen[:, None], matmul(rows, rows.T), 0)
    diagonal = jnp.where(chosen, 16 * epsilon() * (jnp.diagonal(gram) + epsilon()), 1)
    return jnp.linalg.solve(gram + jnp.diag(diagonal), jnp.where(chosen, loads.T, 0).T)


def _best_length(unclipped: Array, change: Array, offset: Array, longest: Array, region: Region) -> Array:
    """Where the dual stops rising along a line. Its slope is piecewise linear, so Newton's method soon finds that."""

    def at(length: Array) -> tuple[Array, Array]:
        moved = unclipped - length * change
        step = jnp.clip(moved, region.low, region.high)
        return offset + (change * step).sum(), jnp.where(step == moved, change**2, 0).sum()

    def trial(state: tuple[Array, ...]) -> tuple[Array, ...]:
        length, short, long, _, count = state
        slope, bend = at(length)
        short, long = jnp.where(slope > 0, length, short), jnp.where(slope > 0, long, length)
        newton, bounded = length + slope / bend, long < jnp.inf
        between = jnp.where(bounded, jnp.maximum(short, epsilon() * long) ** 0.5 * long**0.5, longest)
        following = jnp.minimum(jnp.where((short < newton) & (newton < long), newton, between), longest)
        done = (jnp.abs(slope) <= 0.01 * first) | (following == length)
        return jnp.where(done, length, following), short, long, done, count + 1

    zero = jnp.zeros_like(longest)
    first = at(zero)[0]
    start: tuple[Array, ...] = jnp.minimum(longest, 1), zero, zero + jnp.inf, ~(first > 0), jnp.int32(0)
    length = lax.while_loop(lambda state: ~state[3] & (state[4] < MAX_TRIALS), trial, start)[0]
    return jnp.where((first > 0) & (largest(change) + jnp.abs(offset) > 0), length, 0)
