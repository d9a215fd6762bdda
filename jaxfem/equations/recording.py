"""Stepping through time while keeping u at every step, or only what the requested times need."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import with_row
from jaxfem.base.tracing import nan_unless
from jaxfem.equations.clock import Clock, Ticks
from jaxfem.equations.even_steps import CHANGE
from jaxfem.equations.stepping import State

Advance = Callable[[State, Ticks], State]


def record(advance: Advance, start: State, clock: Clock) -> tuple[Array, State]:
    """u at all the times, or interpolated linearly to those asked for, which keeps second order; and the last state."""
    # The reverse pass keeps only the state at each time, and any changes that are named. It works out the rest again.
    advance = jax.checkpoint(advance, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(CHANGE))
    if clock.at is None:
        return _every_step(advance, start, clock.ticks)
    at, elapsed = clock.at.ravel(), clock.elapsed
    before = jnp.clip(jnp.searchsorted(elapsed, at, method="compare_all") - 1, 0, len(elapsed) - 2)
    needed = jnp.concatenate([before, before + 1])
    if len(needed) < len(elapsed):
        kept, end = _chosen_steps(advance, start, clock.ticks, needed)
    else:
        history, end = _every_step(advance, start, clock.ticks)
        kept = history[needed]
    span = elapsed[before + 1] - elapsed[before]
    share = nan_unless(clock.covers(at), (at - elapsed[before]) / jnp.where(span > 0, span, jnp.inf))[:, None, None]
    return kept[: len(at)] + share * (kept[len(at) :] - kept[: len(at)]), end


def _every_step(advance: Advance, start: State, ticks: Ticks) -> tuple[Array, State]:
    def step(state: State, tick: Ticks) -> tuple[State, Array]:
        state = advance(state, tick)
        return state, state.u

    end, later = lax.scan(step, start, ticks)
    return jnp.concatenate([start.u[None], later]), end


def _chosen_steps(advance: Advance, start: State, ticks: Ticks, needed: Array) -> tuple[Array, State]:
    """`_every_step` at the indices `needed`, in memory for only those. The others overwrite one spare row."""
    count = len(needed)
    rows = jnp.full(len(ticks.end) + 1, count).at[needed].min(jnp.arange(count))

    def step(carry: tuple[State, Array], row: tuple[Ticks, Array]) -> tuple[tuple[State, Array], None]:
        state = advance(carry[0], row[0])
        return (state, with_row(carry[1], row[1], state.u)), None

    kept = with_row(jnp.zeros((count + 1, *start.u.shape), start.u.dtype), rows[0], start.u)
    (end, kept), _ = lax.scan(step, (start, kept), (ticks, rows[1:]))
    return kept[rows[needed]], end
