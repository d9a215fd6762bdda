"""Choosing the steps in time, so that each has about the same error. They land on every time that is asked for.

A u that starts level has no scale for its error. So a first lap with long steps finds one, and a lap counts only if its
errors fit its own range.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.pytree import replace
from jaxfem.base.tracing import as_real, epsilon, select
from jaxfem.equations.clock import Clock, Ticks
from jaxfem.equations.step_errors import Watch
from jaxfem.equations.step_tolerance import Tolerance
from jaxfem.equations.stepping import Run, State, Stepper
from jaxfem.linear.verdict import Status

# The table has room for so many steps at least, and so many rows beside two for each time. A gradient keeps u at the
# end of each row, and at each step of one row.
LEAST_STEPS, SPARE_ROWS = 2**14, 128
SAFETY, MOST_GROWTH, MOST_SHRINKING, AFTER_FAILURE = 0.9, 5, 0.05, 0.25
# A step far longer than an oscillation would not feel it, so the steps grow from this share of the longest interval.
FIRST_STEP = 1e-4
MAX_LAPS = 4
# Shorter steps help a linear solver too. But one that keeps reaching its limit would make them crawl, so the run fails.
MAX_STALLS = 16


class Stops(NamedTuple):
    """For each interval between the times at which u is kept: its start, its end, its length, and if it has any.

    `elapsed` is the time from the start of the run to its end.
    """

    begin: Array
    end: Array
    span: Array
    wide: Array
    elapsed: Array

    def tick(self, shares: Array) -> Ticks:
        """The step between two shares of one interval."""
        end = jnp.where(shares[1] == 1, self.end, self.begin + shares[1] * self.span)
        return Ticks(end, (shares[1] - shares[0]) * self.span, jnp.zeros((), bool))


class Search(NamedTuple):
    """Arrays of components have a first axis as in `Watch`.

    Attributes:
        done: the share of the interval that lies behind.
        length: that which the next step should have.
        extremes: those of `Tolerance`, so far.
        worst: the largest error of a step that was accepted.
        table: for each step, the shares at its two ends. Each interval starts a row, and `place` is the next step's.
        stalls: the number of steps in which the linear solver has reached its limit.
    """

    state: State
    done: Array
    length: Array
    extremes: Array
    worst: Array
    table: Array
    place: Array
    tries: Array
    stalls: Array


class Lap(NamedTuple):
    """One run through all the times.

    Attributes:
        kept, rows: for each interval, what is kept at its end, and the table's row in which that lies.
        expected: the ranges that the next lap is to expect.
        sound: whether no further lap is needed.
    """

    search: Search
    kept: Any
    rows: Array
    expected: Array
    number: Array
    sound: Array


def order_of_stops(clock: Clock) -> Array:
    """That of the times `at`, followed by the clock's later times."""
    assert clock.at is not None
    return jnp.argsort(jnp.concatenate([jnp.clip(clock.at.ravel(), 0, clock.elapsed[-1]), clock.elapsed[1:]]))


def stops_of(clock: Clock) -> Stops:
    ends, spans, wide = clock.ticks.end, clock.ticks.length, jnp.ones(len(clock.ticks.end), bool)
    if clock.at is not None:
        elapsed = jnp.concatenate([clock.at.ravel(), clock.elapsed[1:]])[order_of_stops(clock)]
        elapsed = jnp.where(lax.stop_gradient(elapsed) > clock.elapsed[-1] + clock.slack, clock.elapsed[-1], elapsed)
        elapsed = jnp.where(elapsed < 0, 0, elapsed)
        ends, spans = clock.start + elapsed, jnp.diff(elapsed, prepend=jnp.zeros(1, elapsed.dtype))
        wide = ~(spans <= 8 * epsilon() * elapsed)
    return Stops(jnp.concatenate([jnp.reshape(clock.start, 1), ends[:-1]]), ends, spans, wide, jnp.cumsum(spans))


class Searcher:
    """Where u starts level, a lap with the longest steps finds its range. A lap whose errors fit its own is final."""

    def __init__(self, run: Run) -> None:
        self.stepper, self.stops = Stepper(run), stops_of(run.clock)
        self.tolerance, start, intervals = Tolerance(self.stepper), self.stepper.start(), len(self.stops.end)
        self.columns = max(8, -(-LEAST_STEPS // (intervals + SPARE_ROWS)))
        extremes, zero = self.tolerance.extremes(start), jnp.zeros((), run.u.dtype)
        errors, count = jnp.zeros_like(extremes[0]), extremes.shape[-1]
        drive = jnp.zeros((count, count), zero.dtype) if count > 1 else None
        self.first = Search(
            start._replace(watch=Watch(jnp.zeros((len(errors), *run.u.shape), zero.dtype), errors, drive, zero)),
            zero,
            self.stops.span.max() * (1 if self.stepper.only_diffuses else FIRST_STEP),
            extremes,
            errors,
            jnp.zeros((2 * intervals + SPARE_ROWS, self.columns, 2), zero.dtype),
            jnp.int32(0),
            jnp.int32(0),
            jnp.int32(0),
        )

    def final_lap(self) -> Lap:
        start, intervals = self.first.state, len(self.stops.end)
        lifted = start._replace(u=start.u + self.stepper.first.constraints.gap(start.u))
        ranges = jnp.maximum(self.first.extremes, self.tolerance.extremes(lifted)).sum(0)
        expected = jnp.where((ranges > 0) | np.array(self.stepper.plan.massless), ranges, np.inf)
        kept = jax.tree.map(lambda x: jnp.zeros((intervals, *x.shape), x.dtype), (start.u, start.observed))
        before = Lap(self.first, kept, jnp.zeros(intervals, jnp.int32), expected, jnp.int32(0), jnp.zeros((), bool))
        return lax.while_loop(lambda last: ~last.sound & (last.number < MAX_LAPS), self._lap, before)

    def _lap(self, last: Lap) -> Lap:
        info = replace(self.first.state.info, iterations=last.search.state.info.iterations)
        anew = self.first._replace(state=self.first.state._replace(info=info), tries=last.search.tries)
        search, (kept, rows) = lax.scan(functools.partial(self._interval, last.expected), anew, self.stops)
        fits = (search.worst <= 2 * self.tolerance.allowed(search.extremes, search.state.watch)).all()
        sound = jnp.where(search.state.info.converged, fits, ~jnp.isinf(last.expected).any())
        return Lap(search, kept, rows, search.extremes.sum(0), last.number + 1, sound)

    def _interval(self, expected: Array, search: Search, stop: Stops) -> tuple[Search, Any]:
        search, first = search._replace(done=as_real(~stop.wide)), search.place
        attempt = functools.partial(self._attempt, expected, stop)
        search = lax.while_loop(lambda last: (last.done < 1) & last.state.info.converged, attempt, search)
        row = jnp.maximum(search.place - 1, first) // self.columns
        return search._replace(place=(row + 1) * self.columns), ((search.state.u, search.state.observed), row)

    def _attempt(self, expected: Array, stop: Stops, last: Search) -> Search:
        pieces = jnp.maximum(jnp.ceil(SAFETY * (1 - last.done) * stop.span / last.length), 1)
        # No step can be shorter than the rounding of the time.
        share = jnp.maximum((1 - last.done) / pieces, 4 * epsilon())
        shortest = ~(share > 8 * epsilon())
        shares = jnp.stack([last.done, jnp.where(last.done + share > 1 - 4 * epsilon(), 1, last.done + share)])
        tick, watch = stop.tick(shares), self.first.state.watch._replace(rates=last.state.watch.rates)
        new = added_up(self.stepper.advance(last.state._replace(watch=watch), tick), last.state, last.done)
        extremes = jnp.maximum(last.extremes, self.tolerance.extremes(new))
        excess, fades = self.tolerance.excess(new.watch, extremes, expected, tick.length, stop.elapsed)
        solved = new.info.converged & ~jnp.isnan(excess)
        accepted, (row, column) = solved & ((excess <= 1) | shortest), jnp.divmod(last.place, self.columns)
        factor = jnp.where(solved, jnp.clip(SAFETY / jnp.sqrt(excess), MOST_SHRINKING, MOST_GROWTH), AFTER_FAILURE)
        length = tick.length * jnp.where(accepted, factor, jnp.minimum(factor, SAFETY**2))
        stalls = last.stalls + (new.info.status == Status.ITERATION_LIMIT)
        goes_on = solved | ~shortest & (stalls < MAX_STALLS)
        info = select(goes_on, replace(last.state.info, residual=new.info.residual), new.info)
        info = info.overruled(info.converged & shortest & ~solved, Status.NOT_FINITE)
        info = info.overruled(accepted & (row >= len(last.table)), Status.STEP_LIMIT)
        return Search(
            select(accepted, new, last.state)._replace(info=replace(info, iterations=new.info.iterations)),
            jnp.where(accepted, shares[1], last.done),
            # A step that was cut short, to land on a time, says nothing against a longer one.
            jnp.where(accepted & (factor >= MOST_GROWTH), jnp.maximum(length, last.length), length),
            jnp.where(accepted, extremes, last.extremes),
            jnp.where(accepted & ~shortest & ~fades, jnp.maximum(last.worst, new.watch.errors), last.worst),
            last.table.at[row, column].set(jnp.where(accepted, shares, 0), mode="drop"),
            last.place + accepted,
            last.tries + 1,
            stalls,
        )


def added_up(new: State, old: State, done: Array) -> State:
    """What is observed adds up over the steps of one interval."""
    return new._replace(observed=jax.tree.map(lambda a, b: a + jnp.where(done > 0, b, 0), new.observed, old.observed))
