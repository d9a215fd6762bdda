"""Telling a parameter that has no effect from one that is only small.

A column of the Jacobian may hold nothing but the solves' own error, and a step along it would mean nothing. So a
parameter is *inert*, and stays where it is, while doubling it would change the prediction by no more than that error.
But that is also so of one that starts far too small, or on a plateau. Before a search ends, each inert parameter is
therefore moved as far as its column says that it takes to be seen, and the model itself decides.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxfem.base.drivers import xp
from jaxfem.base.tracing import epsilon, real

# A first move should change the prediction by this many times the solves' error, and a tenth of that counts as seen.
VISIBLE = 100
# If it overshoots, so many bisections of its logarithm look for a move that lowers the objective.
BISECTIONS = 14


class Nudge(NamedTuple):
    """One parameter is tried at a `distance` from its place, in a `direction` that is zero while none is.

    Attributes:
        low, high: distances that were too short to be seen, and too long to help.
        tried: the parameters that have had their turn.
    """

    direction: Array
    distance: Array
    low: Array
    high: Array
    trials: Array
    tried: Array

    @property
    def active(self) -> Array:
        return self.direction.any()

    def shortened(self, seen: Array) -> "Nudge":
        """After a trial that did not help. A first one that was not even seen settles it."""
        low, high = xp.where(seen, self.low, self.distance), xp.where(seen, self.distance, self.high)
        going_on = (low < high) & (self.trials < BISECTIONS)
        return Nudge(self.direction * going_on, low**0.5 * high**0.5, low, high, self.trials + 1, self.tried)


def no_nudge(few: int) -> Nudge:
    zero = np.zeros((), real())
    return Nudge._make([np.zeros(few, real()), zero, zero, zero, np.int32(0), np.zeros(few, bool)])


def next_nudge(last: Nudge, waiting: Array, downhill: Array, influence: Array, sizes: Array, weighted: Array) -> Nudge:
    """For the first of the waiting parameters. `influence` has the norms of their columns."""
    chosen = waiting & (xp.cumsum(waiting) == 1)
    far = xp.where(chosen, VISIBLE * solves_error(weighted) / xp.where(chosen, influence, 1), 0).sum()
    far, near = xp.minimum(far, xp.finfo(far.dtype).max ** 0.5), xp.where(chosen, sizes, 0).sum() / VISIBLE
    direction = xp.where(chosen, xp.where(downhill < 0, -1, 1), 0).astype(far.dtype)
    return Nudge(direction, far, near, far, xp.int32(0), last.tried | chosen)


def solves_error(weighted: Array) -> Array:
    return max(1e-11, 8 * epsilon()) * xp.linalg.norm(weighted)


def find_inert(influence: Array, sizes: Array, weighted: Array) -> Array:
    """`sizes` are the largest magnitudes that the parameters have had, or infinite for those never to be inert."""
    return influence * sizes < solves_error(weighted)
