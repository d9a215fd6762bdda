"""Stepping through time while keeping u at every step, or only what the requested times need."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import with_row
from jaxfem.base.tracing import nan_unless, when
from jaxfem.equations.clock import Ticks
from jaxfem.equations.even_steps import CHANGE
from jaxfem.equations.leaps import in_leaps, plan_series
from jaxfem.equations.stepping import State, Stepper
from jaxfem.linear.verdict import Info

Advance = Callable[[State, Ticks], State]


def record(stepper: Stepper) -> tuple[Any, Info]:
    """u and what was observed, and the verdict. Times between the steps are interpolated, which keeps second order."""
    # The reverse pass keeps only the state at each time, and any changes that are named. It works out the rest again.
    policy = jax.checkpoint_policies.save_only_these_names(CHANGE)
    checkpoint = functools.partial(jax.checkpoint, prevent_cse=False, policy=policy)
    advance, start = checkpoint(stepper.advance), stepper.start()
    clock, series = stepper.run.clock, plan_series(stepper)

    @checkpoint
    def advance_if(state: State, tick: Ticks, going: Array) -> State:
        return when(going, lambda: stepper.advance(state, tick), state)

    if clock.at is None and series is not None:
        history, end = in_leaps(series, advance_if, start, clock.ticks, jnp.arange(len(clock.elapsed)))
        return (history, None), end.info
    if clock.at is None:
        history, observed, end = _every_step(advance, start, clock.ticks)
        return (history, observed), end.info
    at, elapsed = clock.at.ravel(), clock.elapsed
    before = jnp.clip(jnp.searchsorted(elapsed, at, method="compare_all") - 1, 0, len(elapsed) - 2)
    needed = jnp.concatenate([before, before + 1])
    if series is not None:
        kept, end = in_leaps(series, advance_if, start, clock.ticks, needed)
    elif len(needed) < len(elapsed):
        kept, end = _some_steps(advance, start, clock.ticks, needed)
    else:
        history, _, end = _every_step(advance, start, clock.ticks)
        kept = history[needed]
    span = elapsed[before + 1] - elapsed[before]
    share = nan_unless(clock.covers(at), (at - elapsed[before]) / jnp.where(span > 0, span, jnp.inf))[:, None, None]
    return (kept[: len(at)] + share * (kept[len(at) :] - kept[: len(at)]), None), end.info


def _every_step(advance: Advance, start: State, ticks: Ticks) -> tuple[Array, Any, State]:
    def step(state: State, tick: Ticks) -> tuple[State, Any]:
        state = advance(state, tick)
        return state, (state.u, state.observed)

    end, (later, observed) = lax.scan(step, start, ticks)
    return jnp.concatenate([start.u[None], later]), observed, end


def _some_steps(advance: Advance, start: State, ticks: Ticks, needed: Array) -> tuple[Array, State]:
    """`_every_step` at the indices `needed`, in memory for only those. The others overwrite one spare row."""
    count = len(needed)
    rows = jnp.full(len(ticks.end) + 1, count).at[needed].min(jnp.arange(count))

    def step(carry: tuple[State, Array], row: tuple[Ticks, Array]) -> tuple[tuple[State, Array], None]:
        state = advance(carry[0], row[0])
        return (state, with_row(carry[1], row[1], state.u)), None

    kept = with_row(jnp.zeros((count + 1, *start.u.shape), start.u.dtype), rows[0], start.u)
    (end, kept), _ = lax.scan(step, (start, kept), (ticks, rows[1:]))
    return kept[rows[needed]], end
