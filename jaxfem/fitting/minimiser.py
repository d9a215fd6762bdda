"""A minimiser as a state machine. It asks for one point at a time, so its loop holds the model only once."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import largest
from jaxfem.base.tracing import select
from jaxfem.fitting.bounds import Bounds
from jaxfem.fitting.directions import Lbfgs, Mask, UsersOptimizer
from jaxfem.fitting.groups import Groups
from jaxfem.fitting.line_search import Line, Point, start_line
from jaxfem.fitting.survey import Survey, begin_survey
from jaxfem.linear.verdict import first_that_holds

# This many steps in a row must change nothing before the point is tested.
CALM_STEPS = 3
# If the test finds units that differ by more than this from those in use, L-BFGS runs once more in them.
WELL_SCALED = 30


class Phase(enum.IntEnum):
    """Why the next point is asked for, or why none is."""

    START = 0
    LINE_SEARCH = 1
    TEST = 2
    CONVERGED = 3
    STOPPED = 4


class Search(NamedTuple):
    """`asked` is the point whose value and gradient are needed next.

    Attributes:
        extent: the largest magnitude that each parameter has had.
        restart_value: the loss when L-BFGS last began afresh.
        leapt: whether it then began with a step along a valley.
        last_change: the largest relative change of a parameter in the last step.
        had_gradient: whether each parameter has ever had a gradient.
    """

    asked: Array
    phase: Array
    point: Point
    best: Point
    line: Line
    optimizer: Any
    extent: Array
    restart_value: Array
    last_change: Array
    calm: Array
    steps: Array
    had_gradient: Array
    leapt: Array
    survey: Survey


def own_sizes(groups: Groups, x: Array, greatest: Array, tol: Array) -> Array:
    """A parameter that has shrunk is judged by its own size, down to what the calm steps can tell from zero."""
    return jnp.maximum(groups.sizes(x, otherwise=0), jnp.minimum(100 * tol**0.5, 1) * greatest)


@dataclasses.dataclass(frozen=True)
class Minimiser:
    groups: Groups
    tol: Array
    max_steps: int
    bounds: Bounds | None

    def begin(self, start: Array, optimizer: UsersOptimizer | None) -> Search:
        unknown, zero = Point(start, jnp.zeros((), start.dtype), jnp.zeros_like(start)), jnp.int32(0)
        directions = Lbfgs.empty(start) if optimizer is None else optimizer
        line = start_line(unknown, unknown.gradient)
        phase, nothing = jnp.int32(Phase.START), unknown.value
        findings = nothing + jnp.inf, nothing, zero, zero, jnp.zeros(start.shape, bool), jnp.zeros((), bool)
        survey = begin_survey(start, self.groups)
        return Search(start, phase, unknown, unknown, line, directions, start, *findings, survey)

    def advance(self, search: Search, seen: Point) -> Search:
        """The search, once it has `seen` the point that it asked for."""
        starting, searching, testing = (search.phase == phase for phase in (Phase.START, Phase.LINE_SEARCH, Phase.TEST))
        before, optimizer = search.point, search.optimizer
        line, over = optimizer.search(search.line, before, seen, self.slope(seen, search.line.move), self.tol)
        stepped = searching & over
        point = select(starting, seen, select(stepped, line.lowest, before))
        best = select(starting | (point.value <= search.best.value), point, search.best)
        extent = jnp.maximum(jnp.abs(search.extent), jnp.abs(point.x))
        sizes, steps = self.groups.sizes(extent), search.steps + stepped
        change = largest((point.x - before.x) / sizes)
        unchanged = (jnp.abs(point.value - before.value) <= self.tol * jnp.abs(point.value)) | (change <= self.tol)
        calm = jnp.where(stepped, jnp.where(unchanged, search.calm + 1, 0), jnp.where(testing, 0, search.calm))

        own = own_sizes(self.groups, best.x, sizes, self.tol)
        on_free = self.unblocked(best.x, -best.gradient)
        pull = on_free(best.gradient) * own
        level = largest(pull) == 0
        at_rest = testing | (calm >= CALM_STEPS) | level

        def next_survey() -> Survey:
            tried = search.survey.direction
            slopes = self.slope(best, tried), jnp.where(seen.finite, self.slope(seen, tried), jnp.nan)
            told = search.survey.told(*slopes, best, seen, self.groups, self.tol)
            return select(testing, told, begin_survey(best.x, self.groups)).aimed(pull, own, on_free, self.groups)

        # Its algebra can cost as much as a cheap loss, so the steps go without it.
        survey = lax.cond(at_rest, next_survey, lambda: search.survey)
        surveyed = testing & survey.over(self.groups)
        passed, restart_value = surveyed & survey.passed, search.restart_value
        along_valley, promising = survey.leap(best.value, self.groups, self.tol)
        if optimizer.restarts:
            # L-BFGS can stall on old curvature, or in poor units. It is stuck only if a fresh start gained nothing.
            stuck = level | (restart_value - point.value <= self.tol * jnp.abs(point.value))
            units = jnp.where(starting, sizes, own * survey.stretches())
            ratios = units / optimizer.units
            leap = passed & promising & ~(stuck & search.leapt)
            passed &= survey.settled & (ratios.max() <= WELL_SCALED * ratios.min()) | stuck | (steps >= self.max_steps)
            passed, stuck = passed & ~leap, stuck & ~leap
            optimizer = select(starting | surveyed, Lbfgs.at(point, units), optimizer)
            restart_value = jnp.where(surveyed, point.value, restart_value)
        else:
            stuck, leap = level | (search.last_change == 0), jnp.zeros((), bool)
            passed &= ~promising | (largest(along_valley / own) <= self.tol**0.5)
        phase = first_that_holds(
            (starting & ~seen.finite, Phase.STOPPED),
            (passed, Phase.CONVERGED),
            (surveyed & stuck, Phase.STOPPED),
            (~surveyed & at_rest, Phase.TEST),
            (steps >= self.max_steps, Phase.STOPPED),
            otherwise=Phase.LINE_SEARCH,
        )

        def new_line() -> tuple[Line, Any]:
            move, following = optimizer.propose(point, self.unblocked(point.x, -point.gradient))
            move = jnp.where(leap, along_valley, move)
            return start_line(point, self.unblocked(point.x, move)(move)), following

        arrived = (phase == Phase.LINE_SEARCH) & (stepped | ~searching)
        line, optimizer = lax.cond(arrived, new_line, lambda: (line, optimizer))
        asked = jnp.where(
            phase == Phase.TEST,
            best.x + survey.reach * self.tol**0.5 * survey.direction,
            point.x + line.length * line.move,
        )
        asked = asked if self.bounds is None else self.bounds.clip(asked)
        change, leapt = jnp.where(stepped, change, search.last_change), jnp.where(surveyed, leap, search.leapt)
        findings = restart_value, change, calm, steps, search.had_gradient | (jnp.abs(seen.gradient) > 0), leapt
        return Search(asked, phase, point, best, line, optimizer, extent, *findings, survey)

    def unblocked(self, x: Array, move: Array) -> Mask:
        bounds = self.bounds
        return lambda values: values if bounds is None else jnp.where(bounds.blocked(x, move), 0, values)

    def slope(self, point: Point, move: Array) -> Array:
        """Along the path that the bounds bend a move into."""
        return (point.gradient * self.unblocked(point.x, move)(move)).sum()
