"""Stepping through time while keeping u at every step, or only what the requested times need."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import with_row
from jaxfem.base.tracing import nan_unless
from jaxfem.equations.stepping import State, time_slack

Advance = Callable[[State, tuple[Array, Array]], State]


def record(advance: Advance, start: State, times: Array, at: Array | None) -> tuple[Array, State]:
    """u at all the times, or interpolated linearly to `at`, which keeps second order; and the last state."""
    # The reverse pass keeps only the state at each time, and solves each step again.
    advance = jax.checkpoint(advance, prevent_cse=False)
    if at is None:
        return _every_step(advance, start, times)
    before = jnp.clip(jnp.searchsorted(times, at, method="compare_all") - 1, 0, len(times) - 2)
    needed = jnp.concatenate([before, before + 1])
    if len(needed) < len(times):
        kept, end = _chosen_steps(advance, start, times, needed)
    else:
        history, end = _every_step(advance, start, times)
        kept = history[needed]
    share = (at - times[before]) / (times[before + 1] - times[before])
    share = nan_unless(lies_within(at, times), share)[:, None, None]
    return (1 - share) * kept[: len(at)] + share * kept[len(at) :], end


def lies_within(at: Any, times: Any) -> Any:
    return (at >= times[0] - time_slack(times)) & (at <= times[-1] + time_slack(times))


def _every_step(advance: Advance, start: State, times: Array) -> tuple[Array, State]:
    def step(state: State, span: tuple[Array, Array]) -> tuple[State, Array]:
        state = advance(state, span)
        return state, state.u

    end, later = lax.scan(step, start, (times[:-1], times[1:]))
    return jnp.concatenate([start.u[None], later]), end


def _chosen_steps(advance: Advance, start: State, times: Array, needed: Array) -> tuple[Array, State]:
    """`_every_step` at the indices `needed`, in memory for only those. The others overwrite one spare row."""
    count = len(needed)
    rows = jnp.full(len(times), count).at[needed].min(jnp.arange(count))

    def step(carry: tuple[State, Array], row: tuple[Array, Array, Array]) -> tuple[tuple[State, Array], None]:
        state = advance(carry[0], row[:2])
        return (state, with_row(carry[1], row[2], state.u)), None

    kept = with_row(jnp.zeros((count + 1, *start.u.shape), start.u.dtype), rows[0], start.u)
    (end, kept), _ = lax.scan(step, (start, kept), (times[:-1], times[1:], rows[1:]))
    return kept[rows[needed]], end
