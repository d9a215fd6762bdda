"""A run in chosen steps. A loop of unknown length has no reverse derivative, so a derivative takes them again."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import any_member, nan_unless, select, varying
from jaxfem.equations.step_search import Lap, Searcher, Stops, added_up, order_of_stops, stops_of
from jaxfem.equations.stepping import Run, State, Stepper
from jaxfem.linear.verdict import Info, Status


def record_chosen(run: Run) -> tuple[Any, Info]:
    """u and what was observed, at the times that are asked for, and the verdict."""
    ((later, observed), info), clock = _chosen(run), run.clock
    if clock.at is None:
        return (jnp.concatenate([run.u[None], later]), observed), info
    places = jnp.argsort(order_of_stops(clock))[: clock.at.size]
    return (nan_unless(clock.covers(clock.at.ravel())[:, None, None], later[places]), None), info


@jax.custom_jvp
def _chosen(run: Run) -> tuple[Any, Info]:
    lap = Searcher(run).final_lap()
    return lap.kept, _verdict(lap)


@functools.partial(_chosen.defjvp, symbolic_zeros=True)
@standard_promotion
def _by_replay(primals: tuple, tangents: tuple) -> Any:
    rebuilt, values, changes = varying(primals, tangents)
    lap = Searcher(lax.stop_gradient(primals[0])).final_lap()
    return jax.jvp(lambda values: (_replay(rebuilt(values)[0], lap), _verdict(lap)), (values,), (changes,))


def _verdict(lap: Lap) -> Info:
    info = lap.search.state.info
    return replace(info.overruled(info.converged & ~lap.sound, Status.STEP_LIMIT), steps=lap.search.tries)


def _replay(run: Run, lap: Lap) -> Any:
    stepper, stops = Stepper(run), stops_of(run.clock)
    start, table, rows = stepper.start(), lap.search.table, len(lap.search.table)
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
        return select(used, added_up(new, state, shares[0]), state)

    @if_any
    def row(state: State, entry: tuple[Array, Stops]) -> State:
        return lax.scan(lambda state, shares: (step(state, (shares, entry[1])), None), state, entry[0])[0]

    def kept_row(state: State, entry: tuple[Array, Stops]) -> tuple[State, Any]:
        state = row(state, entry)
        return state, (state.u, state.observed)

    kept = lax.scan(kept_row, start, (table, stop_of(jnp.arange(rows))))[1]
    return jax.tree.map(lambda x: x[jnp.minimum(lap.rows, rows - 1)], kept)
