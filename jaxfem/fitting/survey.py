"""The test of a point at which a fit has come to rest, for one group of parameters after another.

The loss must turn up within a relative step of sqrt(tol) downhill, or have next to nothing left to gain. That test has
no units, and it fails on a gentle slope, and where every further step makes the solve fail.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import largest
from jaxfem.fitting.groups import Groups

# The step grows, by a factor between these, until the slope has changed by a tenth.
GROWTH = 4, 1e6


class Survey(NamedTuple):
    """`group` is being tried at `reach` times the first step along `direction`.

    Attributes:
        settled: whether no group had anything to gain. A small gain in one may be the side of a long valley.
        bends: the curvatures found.
    """

    group: Array
    reach: Array
    direction: Array
    passed: Array
    settled: Array
    bends: Array

    def aimed(self, pull: Array, sizes: Array, groups: Groups) -> "Survey":
        """With the group's direction: downhill, or if it has no slope, any that could show one."""
        chosen = groups.numbers() == self.group
        steepest = largest(jnp.where(chosen, pull, 0))
        return self._replace(direction=jnp.where(chosen, sizes * jnp.where(steepest > 0, -pull / steepest, 1), 0))

    def told(self, first: Array, slope: Array, loss: Array, groups: Groups, tol: Array) -> "Survey":
        """The survey after a trial, from the slopes at the point and at the trial. That is NaN if the loss is."""
        length = self.reach * tol**0.5
        bend = (slope - first) / length
        at_once = (self.reach == 1) & ((slope >= 0) | (first >= 0) & jnp.isnan(slope))
        curved = (slope - first >= 0.1 * jnp.abs(first)) & (slope > first)
        gain = jnp.where(curved, first / bend * first / 2, -(first + slope) / 2 * length)
        done = at_once | curved | jnp.isnan(slope) | (self.reach >= _furthest(loss))
        growth = jnp.clip(0.3 * jnp.abs(first / (slope - first)), *GROWTH)
        slight = gain <= 10 * tol * jnp.abs(loss)
        passed = self.passed & (at_once | slight & (curved | ~done))
        settled = self.settled & (slight | ~curved | (jnp.abs(first) <= tol * bend))
        bends = jnp.where((groups.numbers() == self.group) & curved, bend, self.bends)
        reach = jnp.where(done, 1, growth * self.reach)
        return Survey(self.group + done, reach, self.direction, passed, settled, bends)

    def stretches(self) -> Array:
        """The factors on the parameters' sizes with which they would all have the same curvature."""
        roots = jnp.sqrt(self.bends)
        return jnp.where(roots > 0, jnp.minimum(roots.max() / roots, _furthest(roots)), 1)


def begin_survey(x: Array) -> Survey:
    zeros, true = jnp.zeros_like(x), jnp.ones((), bool)
    return Survey(jnp.int32(0), jnp.ones((), x.dtype), zeros, true, true, zeros)


def _furthest(like: Array) -> float:
    return min(1e60, float(jnp.finfo(like.dtype).max) ** 0.5)
