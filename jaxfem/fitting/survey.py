"""The test of a point at which a fit has come to rest, for one group of parameters after another.

The loss must turn up within a relative step of sqrt(tol) downhill, or have next to nothing left to gain. That test has
no units, and it fails on a gentle slope, and where every further step makes the solve fail. Groups that pass it are
then tried together.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import segment_sum
from jaxfem.base.tracing import select
from jaxfem.fitting.directions import Mask
from jaxfem.fitting.groups import Groups
from jaxfem.fitting.line_search import Point
from jaxfem.fitting.valleys import Valleys, begin_valleys

# The step grows, by a factor between these, until the slope has changed by a tenth.
GROWTH = 4, 1e6


class Survey(NamedTuple):
    """`group` is being tried at `reach` times the first step along `direction`. It counts on through the `valleys`.

    Attributes:
        axes: each group's direction for the valleys, stretched so that all have the same curvature.
        settled: whether no group had anything to gain. A small gain in one may be the side of a long valley.
        bends: the curvatures found.
    """

    group: Array
    reach: Array
    direction: Array
    axes: Array
    passed: Array
    settled: Array
    bends: Array
    valleys: Valleys | None

    def aimed(self, pull: Array, sizes: Array, on_free: Mask, groups: Groups) -> "Survey":
        """With the next direction. A group's own is downhill, or if it has no slope, any that could show one."""
        steepest = groups.sizes(pull, otherwise=0)
        axes = sizes * jnp.where(steepest > 0, -pull / steepest, 1)
        direction = jnp.where(groups.numbers() == self.group, axes, 0)
        if self.valleys is None:
            return self._replace(direction=direction)
        axes = on_free(axes) * self.stretches()
        together = axes * self.valleys.direction[groups.numbers()]
        return self._replace(direction=jnp.where(self.group < groups.count, direction, together), axes=axes)

    def told(self, first: Array, slope: Array, point: Point, trial: Point, groups: Groups, tol: Array) -> "Survey":
        """The survey after a trial, from the slopes at the point and at the trial. That is NaN if the loss is."""
        alone = self._tried_alone(first, slope, point.value, groups, tol)
        if self.valleys is None:
            return alone
        rates = jnp.where(trial.finite, trial.gradient - point.gradient, jnp.nan) / tol**0.5
        along_axes = segment_sum(
            jnp.stack([point.gradient, rates], 1) * self.axes[:, None], groups.numbers(), groups.count
        )
        together = self._replace(group=self.group + 1, valleys=self.valleys.told(*along_axes.T))
        return select(self.group < groups.count, alone, together)

    def over(self, groups: Groups) -> Array:
        return self.group == jnp.where(self.passed & (self.valleys is not None), 2, 1) * groups.count

    def leap(self, loss: Array, groups: Groups, tol: Array) -> tuple[Array, Array]:
        """The best move of the groups together, and whether it promises more than `tol` counts as nothing."""
        if self.valleys is None:
            return self.direction, jnp.zeros((), bool)
        nothing = jnp.maximum(_slight(loss, tol), tol * self.valleys.steepest * tol / 2)
        return self.axes * self.valleys.move[groups.numbers()], self.valleys.gain > nothing

    def _tried_alone(self, first: Array, slope: Array, loss: Array, groups: Groups, tol: Array) -> "Survey":
        length = self.reach * tol**0.5
        bend = (slope - first) / length
        at_once = (self.reach == 1) & ((slope >= 0) | (first >= 0) & jnp.isnan(slope))
        curved = (slope - first >= 0.1 * jnp.abs(first)) & (slope > first)
        gain = jnp.where(curved, first / bend * first / 2, -(first + slope) / 2 * length)
        done = at_once | curved | jnp.isnan(slope) | (self.reach >= _furthest(loss))
        growth = jnp.clip(0.3 * jnp.abs(first / (slope - first)), *GROWTH)
        slight = gain <= _slight(loss, tol)
        passed = self.passed & (at_once | slight & (curved | ~done))
        settled = self.settled & (slight | ~curved | (jnp.abs(first) <= tol * bend))
        bends = jnp.where((groups.numbers() == self.group) & curved, bend, self.bends)
        reach = jnp.where(done, 1, growth * self.reach)
        return self._replace(group=self.group + done, reach=reach, passed=passed, settled=settled, bends=bends)

    def stretches(self) -> Array:
        """The factors on the parameters' sizes with which they would all have the same curvature."""
        roots = jnp.sqrt(self.bends)
        return jnp.where(roots > 0, jnp.minimum(roots.max() / roots, _furthest(roots)), 1)


def begin_survey(x: Array, groups: Groups) -> Survey:
    zeros, true = jnp.zeros_like(x), jnp.ones((), bool)
    valleys = begin_valleys(groups.count, x) if groups.count > 1 else None
    return Survey(jnp.int32(0), jnp.ones((), x.dtype), zeros, zeros, true, true, zeros, valleys)


def _slight(loss: Array, tol: Array) -> Array:
    return 10 * tol * jnp.abs(loss)


def _furthest(like: Array) -> float:
    return min(1e60, float(jnp.finfo(like.dtype).max) ** 0.5)
