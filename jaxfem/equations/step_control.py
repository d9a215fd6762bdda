"""Choosing the steps in time, so that each has about the same error. They land on every time that is asked for.

A loop of unknown length has no reverse derivative. So a derivative takes the chosen steps again, from a table.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import tally
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import any_member, epsilon, nan_unless, select, varying
from jaxfem.equations.clock import Clock, Ticks
from jaxfem.equations.step_errors import SHARE, Watch
from jaxfem.equations.stepping import Run, State, Stepper
from jaxfem.linear.scales import Coupling, with_coupled
from jaxfem.linear.verdict import Info, Status
from jaxfem.spaces.fields import grouping_of

# The table has room for so many steps at least, and so many rows beside two for each time. A gradient keeps u at the
# end of each row, and at each step of one row.
LEAST_STEPS, SPARE_ROWS = 2**14, 128
SAFETY, MOST_GROWTH, MOST_SHRINKING, AFTER_FAILURE = 0.9, 5, 0.05, 0.25
# A step far longer than an oscillation would not feel it, so the steps grow from this share of the longest interval.
FIRST_STEP = 1e-4
# Early errors count beside this share of the range that u will have, since a u at rest has no scale of its own.
EARLY_SHARE = 0.1
# An error is noise within so many roundings of u, or so many times the solver's tolerance.
ROUNDINGS, TOLERANCES = 64, 20
MAX_LAPS = 4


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
        extremes: the largest values so far of -u and of u, in each component.
        worst: the largest error of a step that was accepted.
        table: for each step, the shares at its two ends. Each interval starts a row, and `place` is the next step's.
    """

    state: State
    done: Array
    length: Array
    extremes: Array
    worst: Array
    table: Array
    place: Array
    tries: Array


class Lap(NamedTuple):
    """One run through all the times. `rows` has the table's row in which each interval ends."""

    search: Search
    kept: Any
    rows: Array
    expected: Array
    number: Array
    sound: Array


def record_chosen(run: Run) -> tuple[Any, Info]:
    """u and what was observed, at the times that are asked for, and the verdict."""
    (kept, info), clock = _chosen(run), run.clock
    kept = jax.tree.map(lambda x: jnp.concatenate([x[:1], x]), kept)
    u = kept[0].at[0].set(run.u)
    if clock.at is None:
        return (u, jax.tree.map(lambda x: x[1:], kept[1])), info
    at, places = clock.at.ravel(), 1 + jnp.argsort(_order(clock))[: clock.at.size]
    return (nan_unless(clock.covers(at)[:, None, None], u[places]), None), info


def _order(clock: Clock) -> Array:
    assert clock.at is not None
    return jnp.argsort(jnp.concatenate([jnp.clip(clock.at.ravel(), 0, clock.elapsed[-1]), clock.elapsed[1:]]))


def _stops(clock: Clock) -> Stops:
    ends, spans, wide = clock.ticks.end, clock.ticks.length, jnp.ones(len(clock.ticks.end), bool)
    if clock.at is not None:
        elapsed = jnp.concatenate([clock.at.ravel(), clock.elapsed[1:]])[_order(clock)]
        elapsed = jnp.where(lax.stop_gradient(elapsed) > clock.elapsed[-1] + clock.slack, clock.elapsed[-1], elapsed)
        elapsed = jnp.where(elapsed < 0, 0, elapsed)
        ends, spans = clock.start + elapsed, jnp.diff(elapsed, prepend=jnp.zeros(1, elapsed.dtype))
        wide = ~(spans <= 8 * epsilon() * elapsed)
    return Stops(jnp.concatenate([jnp.reshape(clock.start, 1), ends[:-1]]), ends, spans, wide, jnp.cumsum(spans))


@jax.custom_jvp
def _chosen(run: Run) -> tuple[Any, Info]:
    lap = _search(run)
    return lap.kept, _verdict(lap)


@functools.partial(_chosen.defjvp, symbolic_zeros=True)
@standard_promotion
def _by_replay(primals: tuple, tangents: tuple) -> Any:
    rebuilt, values, changes = varying(primals, tangents)
    lap = _search(*lax.stop_gradient(primals))
    return jax.jvp(lambda values: (_replay(*rebuilt(values), lap), _verdict(lap)), (values,), (changes,))


def _verdict(lap: Lap) -> Info:
    info = lap.search.state.info
    return replace(info.overruled(info.converged & ~lap.sound, Status.STEP_LIMIT), steps=lap.search.tries)


def _search(run: Run) -> Lap:
    """Where u starts level, a lap with one step to each time finds its range. A lap that fits its own is final."""
    stepper, stops, grouping = Stepper(run), _stops(run.clock), grouping_of(run.V)
    start, rows = stepper.start(), 2 * len(stops.end) + SPARE_ROWS
    columns, count = max(8, -(-LEAST_STEPS // (rows - len(stops.end)))), 1 + (run.velocity is not None)
    nothing = jnp.zeros((count, len(grouping)), run.u.dtype)
    drive = jnp.zeros((len(grouping),) * 2, run.u.dtype) if len(grouping) > 1 else None
    start = start._replace(watch=Watch(jnp.stack([stepper.zeros] * count), nothing, drive, nothing[0, 0]))
    tol = jnp.maximum(run.step_tol ** (2 / run.plan.method.order), TOLERANCES * run.options.settings.tol)

    def extremes(state: State) -> Array:
        vectors = [sign * own for sign in (-1, 1) for own in (state.u, state.velocity) if own is not None]
        return jnp.stack(tally(maxima=[grouping.apart(x, -np.inf) for x in vectors], axis=0)).reshape(2, count, -1)

    def allowed(seen: Array, least: Any, drive: Any) -> Array:
        """An offset does not swell the range. What the other components drive has their rounding too."""
        ranges, sizes = jnp.maximum(seen.sum(0), least), jnp.abs(seen).max(0)
        coupling = drive if drive is None else Coupling(sizes[0], drive, None, grouping)
        noise = jnp.stack([with_coupled(own, coupling) for own in sizes]) * ROUNDINGS * epsilon()
        noise += jnp.stack([with_coupled(own, coupling) for own in ranges]) * TOLERANCES * run.options.settings.tol
        limits = jnp.maximum(tol * ranges, noise)
        # A velocity that could not move u noticeably within the run does not count.
        limits = limits.at[1:].max(limits[0] / run.clock.elapsed[-1])
        return jnp.where(np.array(run.plan.massless), np.inf, limits)

    def attempt(expected: Array, stop: Stops, last: Search) -> Search:
        pieces = jnp.ceil((1 - last.done) * stop.span / last.length * SAFETY)
        share = jnp.maximum((1 - last.done) / jnp.maximum(pieces, 1), 4 * epsilon())
        shares = jnp.stack([last.done, jnp.where(last.done + share > 1 - 4 * epsilon(), 1, last.done + share)])
        before, tick = _watch(last.state), stop.tick(shares)
        fresh = last.state._replace(watch=before._replace(errors=nothing, growth=nothing[0, 0]))
        new = _with_step(stepper.advance(fresh, tick), last.state, last.done)
        watch, seen = _watch(new), jnp.maximum(last.extremes, extremes(new))

        def excess_beside(least: Any) -> Array:
            return jnp.where(watch.errors <= 0, 0, watch.errors / allowed(seen, least, watch.drive)).max()

        # An early error grows as u does. So there a step must be accurate beside u as it is, or resolve the growth.
        resolving = jnp.minimum(excess_beside(0), SHARE * (watch.growth * tick.length) ** 2 / tol)
        excess = excess_beside(expected * jnp.where(watch.growth > 0, epsilon() ** 0.5, EARLY_SHARE))
        excess = jnp.maximum(excess, resolving)
        # Under constant diffusion, the modes that last until the next time are those that such a step resolves.
        lasting = SHARE * (tick.length / stop.elapsed) ** 2 / tol
        forgotten = stepper.only_diffuses & (watch.growth == 0) & (lasting < excess)
        excess = jnp.where(forgotten, lasting, excess)
        # No step can be shorter than the rounding of the time.
        shortest, solved = share <= 8 * epsilon(), new.info.converged & ~jnp.isnan(excess)
        accepted = solved & ((excess <= 1) | shortest)
        factor = jnp.where(solved, jnp.clip(SAFETY / jnp.sqrt(excess), MOST_SHRINKING, MOST_GROWTH), AFTER_FAILURE)
        length = tick.length * jnp.where(accepted, factor, jnp.minimum(factor, SAFETY**2))
        # A step that was cut short, to land on a time, says nothing against a longer one.
        length = jnp.where(accepted & (factor >= MOST_GROWTH), jnp.maximum(length, last.length), length)
        info = select(solved | ~shortest, replace(last.state.info, residual=new.info.residual), new.info)
        info = info.overruled(info.converged & shortest & ~solved, Status.NOT_FINITE)
        info = info.overruled(accepted & (last.place >= rows * columns), Status.STEP_LIMIT)
        state = select(accepted, new, last.state)._replace(info=replace(info, iterations=new.info.iterations))
        return Search(
            state,
            jnp.where(accepted, shares[1], last.done),
            length,
            jnp.where(accepted, seen, last.extremes),
            jnp.where(accepted & ~shortest & ~forgotten, jnp.maximum(last.worst, watch.errors), last.worst),
            last.table.at[last.place].set(jnp.where(accepted, shares, 0), mode="drop"),
            last.place + accepted,
            last.tries + 1,
        )

    def interval(expected: Array, search: Search, stop: Stops) -> tuple[Search, Any]:
        search, first = search._replace(done=jnp.where(stop.wide, 0, 1).astype(run.u.dtype)), search.place
        turn = functools.partial(attempt, expected, stop)
        search = lax.while_loop(lambda last: (last.done < 1) & last.state.info.converged, turn, search)
        row = jnp.maximum(search.place - 1, first) // columns
        return search._replace(place=(row + 1) * columns), ((search.state.u, search.state.observed), row)

    lifted = start._replace(u=start.u + stepper.first.constraints.gap(start.u))
    first = Search(
        start,
        nothing[0, 0],
        stops.span.max() * (1 if stepper.only_diffuses else FIRST_STEP),
        extremes(start),
        nothing,
        jnp.zeros((rows * columns, 2), run.u.dtype),
        jnp.int32(0),
        jnp.int32(0),
    )

    def lap(last: Lap) -> Lap:
        info = replace(start.info, iterations=last.search.state.info.iterations)
        anew = first._replace(state=start._replace(info=info), tries=last.search.tries)
        search, (kept, ends) = lax.scan(functools.partial(interval, last.expected), anew, stops)
        fits = (search.worst <= 2 * allowed(search.extremes, 0, _watch(search.state).drive)).all()
        rough = jnp.isinf(last.expected).any()
        sound = jnp.where(search.state.info.converged, fits, ~rough)
        return Lap(search, kept, ends, search.extremes.sum(0), last.number + 1, sound)

    ranges = jnp.maximum(extremes(start), extremes(lifted)).sum(0)
    kept = jax.tree.map(lambda x: jnp.zeros((len(stops.end), *x.shape), x.dtype), (start.u, start.observed))
    unknown = jnp.where((ranges > 0) | np.array(run.plan.massless), ranges, np.inf)
    before = Lap(first, kept, jnp.zeros(len(stops.end), jnp.int32), unknown, jnp.int32(0), jnp.zeros((), bool))
    return lax.while_loop(lambda last: ~last.sound & (last.number < MAX_LAPS), lap, before)


def _watch(state: State) -> Watch:
    assert state.watch is not None
    return state.watch


def _with_step(new: State, old: State, done: Array) -> State:
    """What is observed adds up over the steps of one interval."""
    return new._replace(observed=jax.tree.map(lambda a, b: a + jnp.where(done > 0, b, 0), new.observed, old.observed))


def _replay(run: Run, lap: Lap) -> Any:
    stepper, stops = Stepper(run), _stops(run.clock)
    start, rows = stepper.start(), 2 * len(stops.end) + SPARE_ROWS
    table = lap.search.table.reshape(rows, -1, 2)
    owners = jnp.minimum(jnp.searchsorted(lap.rows, jnp.arange(rows), method="compare_all"), len(stops.end) - 1)

    def stop_of(row: Array) -> Stops:
        return jax.tree.map(lambda x: x[owners[row]], stops)

    # A member of a batch that has no step left repeats its first, which cannot fail and spoil its gradient.
    first_row = jnp.argmax(table[:, 0, 1] > 0)
    first_tick = stop_of(first_row).tick(table[first_row, 0])

    def if_any(function: Any) -> Any:
        """A body for `scan` that passes over empty entries, and keeps only its arguments for a reverse gradient."""
        inner = jax.checkpoint(function, prevent_cse=False)

        def body(state: State, entry: tuple[Array, Stops]) -> State:
            return lax.cond(any_member(entry[0].ravel()[1] > 0), inner, lambda state, _: state, state, entry)

        return jax.checkpoint(body, prevent_cse=False)

    @if_any
    def step(state: State, entry: tuple[Array, Stops]) -> State:
        (shares, stop), used = entry, entry[0][1] > 0
        new = stepper.advance(*select(used, (state, stop.tick(shares)), (start, first_tick)))
        return select(used, _with_step(new, state, shares[0]), state)

    @if_any
    def row(state: State, entry: tuple[Array, Stops]) -> State:
        return lax.scan(lambda state, shares: (step(state, (shares, entry[1])), None), state, entry[0])[0]

    def kept_row(state: State, entry: tuple[Array, Stops]) -> tuple[State, Any]:
        state = row(state, entry)
        return state, (state.u, state.observed)

    kept = lax.scan(kept_row, start, (table, stop_of(jnp.arange(rows))))[1]
    return jax.tree.map(lambda x: x[jnp.minimum(lap.rows, rows - 1)], kept)
