"""A line search that is told each value in turn. optax's calls the loss itself, and so compiles it several times."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import all_finite, largest
from jaxfem.base.tracing import epsilon, select

MAX_TRIALS = 50
# The strong Wolfe conditions, with the usual constants for quasi-Newton methods.
DECREASE, CURVATURE = 1e-4, 0.9
# A new length keeps this share of the bracket away from both of its ends.
MARGIN = 0.1


class Point(NamedTuple):
    x: Array
    value: Array
    gradient: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value) & all_finite(self.gradient)


class Line(NamedTuple):
    """Trials at `length` times `move` from an origin.

    `bracket` holds the length, value and slope at the longest trial that was too short, and the length and value at the
    shortest that was too long. They share an array, since each separate number would be a kernel to compile.
    """

    move: Array
    length: Array
    bracket: Array
    lowest: Point
    trials: Array


def start_line(origin: Point, move: Array) -> Line:
    one = jnp.ones_like(origin.value)
    bracket = jnp.stack([0 * one, origin.value, (origin.gradient * move).sum(), jnp.inf * one, jnp.inf * one])
    return Line(move, one, bracket, origin, jnp.int32(0))


def search_wolfe(line: Line, origin: Point, trial: Point, slope: Array, tol: Array) -> tuple[Line, Array]:
    """The line after one more trial, with its slope, and whether the search is over. Its answer is then `lowest`."""
    length, first_slope = line.length, (origin.gradient * line.move).sum()
    # Where the loss is level to rounding, only the slopes can tell a decrease (Hager and Zhang).
    level = (trial.value <= origin.value + tol * jnp.abs(origin.value)) & (slope <= (2 * DECREASE - 1) * first_slope)
    decreased = trial.finite & (level | (trial.value <= origin.value + DECREASE * length * first_slope))
    found = decreased & (jnp.abs(slope) <= -CURVATURE * first_slope)
    too_short = decreased & (slope < 0)
    seen = jnp.stack([length, trial.value, slope, length, jnp.where(trial.finite, trial.value, jnp.inf)])
    bracket = jnp.where((jnp.arange(5) < 3) == too_short, seen, line.bracket)
    short, short_value, short_slope, long, long_value = bracket
    # The minimum of the parabola through both ends, or the middle if the long one failed.
    fall = -short_slope * (long - short)
    share = fall / (2 * (long_value - short_value + fall))
    share = jnp.where(share > 0, jnp.clip(share, MARGIN, 1 - MARGIN), 0.5)
    following = jnp.where(jnp.isfinite(long), short + share * (long - short), 2 * length)
    lowest = select(found | decreased & (trial.value <= line.lowest.value), trial, line.lowest)
    line = Line(line.move, following, bracket, lowest, line.trials + 1)
    return line, found | ~(first_slope < 0) | _exhausted(line, origin, following - short)


def search_finite(line: Line, origin: Point, trial: Point, slope: Array, tol: Array) -> tuple[Line, Array]:
    """As `search_wolfe`, but it takes the first finite trial, and only halves the move."""
    line = line._replace(length=line.length / 2, lowest=select(trial.finite, trial, origin), trials=line.trials + 1)
    return line, trial.finite | _exhausted(line, origin, line.length)


def _exhausted(line: Line, origin: Point, change: Array) -> Array:
    moves = largest(jnp.maximum(jnp.abs(change * line.move) - epsilon() * jnp.abs(origin.x), 0)) > 0
    return ~moves | (line.trials >= MAX_TRIALS)
