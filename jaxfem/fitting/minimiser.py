"""A minimiser as a state machine. It asks for one point at a time, so its loop holds the model only once."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxfem.base.arrays import largest
from jaxfem.base.tracing import select
from jaxfem.fitting.bounds import Bounds
from jaxfem.fitting.directions import Lbfgs, Mask, UsersOptimizer
from jaxfem.fitting.line_search import Line, Point, start_line
from jaxfem.linear.verdict import first_that_holds

# This many steps in a row must change nothing before the point is tested.
CALM_STEPS = 3
# An array this short is taken for separate quantities, each with its own unit, and a longer one for a field.
SEPARATE_ENTRIES = 8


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
        last_change: the largest relative change of a parameter in the last step.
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


@dataclasses.dataclass(frozen=True)
class Minimiser:
    unravel: Callable[[Array], Any]
    tol: Array
    max_steps: int
    bounds: Bounds | None

    def begin(self, start: Array, optimizer: UsersOptimizer | None) -> Search:
        unknown, zero = Point(start, jnp.zeros((), start.dtype), jnp.zeros_like(start)), jnp.int32(0)
        directions = Lbfgs.empty(start) if optimizer is None else optimizer
        line = start_line(unknown, unknown.gradient)
        phase, nothing = jnp.int32(Phase.START), unknown.value
        return Search(start, phase, unknown, unknown, line, directions, start, nothing, nothing, zero, zero)

    def advance(self, search: Search, seen: Point) -> Search:
        """The search, once it has `seen` the point that it asked for."""
        starting, searching, testing = (search.phase == phase for phase in (Phase.START, Phase.LINE_SEARCH, Phase.TEST))
        before, optimizer = search.point, search.optimizer
        line, over = optimizer.search(search.line, before, seen, self.slope(seen, search.line.move), self.tol)
        stepped = searching & over
        point = select(starting, seen, select(stepped, line.lowest, before))
        best = select(starting | (point.value <= search.best.value), point, search.best)
        extent = jnp.maximum(jnp.abs(search.extent), jnp.abs(point.x))
        sizes, steps = self.sizes(extent), search.steps + stepped
        change = largest((point.x - before.x) / sizes)
        unchanged = (jnp.abs(point.value - before.value) <= self.tol * jnp.abs(point.value)) | (change <= self.tol)
        calm = jnp.where(stepped, jnp.where(unchanged, search.calm + 1, 0), jnp.where(testing, 0, search.calm))

        # The loss must turn up within a relative step of sqrt(tol) downhill. That test has no units, and it fails
        # on a gentle slope, and where every further step makes the solve fail.
        pull = self.unblocked(best.x, -best.gradient)(best.gradient) * sizes
        steepest = largest(pull)
        downhill = -sizes * (pull / steepest)
        turns_up = testing & seen.finite & (self.slope(seen, downhill) >= 0)
        restart_value = search.restart_value
        if optimizer.restarts:
            # L-BFGS can stall on old curvature. It is stuck only if a fresh start gained nothing either.
            stuck = restart_value - point.value <= self.tol * jnp.abs(point.value)
            fresh = Lbfgs.at(point, self.sizes(point.x)), point.value
            optimizer, restart_value = select(starting | testing, fresh, (optimizer, restart_value))
        else:
            stuck = search.last_change == 0
        phase = first_that_holds(
            (starting & ~seen.finite, Phase.STOPPED),
            ((steepest == 0) | turns_up, Phase.CONVERGED),
            (calm >= CALM_STEPS, Phase.TEST),
            (testing & stuck | (steps >= self.max_steps), Phase.STOPPED),
            otherwise=Phase.LINE_SEARCH,
        )

        def new_line() -> tuple[Line, Any]:
            move, following = optimizer.propose(point, self.unblocked(point.x, -point.gradient))
            return start_line(point, self.unblocked(point.x, move)(move)), following

        arrived = (phase == Phase.LINE_SEARCH) & (stepped | ~searching)
        line, optimizer = lax.cond(arrived, new_line, lambda: (line, optimizer))
        asked = jnp.where(phase == Phase.TEST, best.x + self.tol**0.5 * downhill, point.x + line.length * line.move)
        asked = asked if self.bounds is None else self.bounds.clip(asked)
        return Search(asked, phase, point, best, line, optimizer, extent, restart_value, change, calm, steps)

    def unblocked(self, x: Array, move: Array) -> Mask:
        bounds = self.bounds
        return lambda values: values if bounds is None else jnp.where(bounds.blocked(x, move), 0, values)

    def slope(self, point: Point, move: Array) -> Array:
        """Along the path that the bounds bend a move into."""
        return (point.gradient * self.unblocked(point.x, move)(move)).sum()

    def sizes(self, x: Array) -> Array:
        def of_leaf(leaf: Array) -> Array:
            size = jnp.abs(leaf) if leaf.size <= SEPARATE_ENTRIES else jnp.full_like(leaf, largest(leaf))
            return jnp.where(size > 0, size, 1)

        return ravel_pytree(jax.tree.map(of_leaf, self.unravel(x)))[0]
