"""What groups of parameters could gain by moving together. On the floor of a narrow valley, none gains by itself.

Each group has one axis, and all vectors here have an entry for each. One trial along each of a set of conjugate
directions gives Newton's step in their span. Trials along the axes would not do: a valley's curvature would be lost in
their differences.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import largest


class Valleys(NamedTuple):
    """Newton's `move` along the directions that have been tried, and the `gain` that it promises.

    Attributes:
        untried: rows that are conjugate to all those directions. The first is tried next.
        steepest: the largest curvature that was found.
    """

    untried: Array
    move: Array
    gain: Array
    steepest: Array

    @property
    def direction(self) -> Array:
        return self.untried[0] / largest(self.untried[0])

    def told(self, slopes: Array, changes: Array) -> "Valleys":
        """After a trial, from the slopes along the axes at the point, and their rates of change along the direction."""
        direction = self.direction
        first, bend = (slopes * direction).sum(), (changes * direction).sum()
        # A trial that failed, or a group that is held on a bound, tells nothing.
        known = jnp.isfinite(bend) & (bend != 0)
        shares = jnp.where(known, (self.untried * changes).sum(1) / bend, 0)
        # Downhill, even where the loss curves down.
        length = jnp.where(known, -first / jnp.abs(bend), 0)
        return Valleys(
            jnp.roll(self.untried - shares[:, None] * direction, -1, axis=0),
            self.move + length * direction,
            self.gain - first * length / 2,
            jnp.where(known, jnp.maximum(self.steepest, bend), self.steepest),
        )


def begin_valleys(count: int, like: Array) -> Valleys:
    zero = jnp.zeros((), like.dtype)
    return Valleys(jnp.eye(count, dtype=like.dtype), jnp.zeros(count, like.dtype), zero, zero)
