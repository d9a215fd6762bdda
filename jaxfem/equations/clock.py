"""The times of the steps. Known ones are subtracted in float64, so that a late start costs the steps no digits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import require_real
from jaxfem.base.tracing import epsilon, is_traced

# However coarse the times are, a step that differs from the first by more than this share gets its own matrix.
SAME_STEP = 1e-3


class Ticks(NamedTuple):
    """For each step: its end, its length, and whether that is the first step's but for rounding."""

    end: Array
    length: Array
    as_first: Array


class Clock(NamedTuple):
    """`elapsed` and `at`, the times that are asked for, count from `start`. `slack` is the rounding of the times."""

    start: Array
    elapsed: Array
    ticks: Ticks
    at: Array | None
    slack: Array

    def covers(self, at: Any) -> Any:
        return (at >= -self.slack) & (at <= self.elapsed[-1] + self.slack)


def state_clock(times: Any, at: Any) -> tuple[Clock, bool]:
    """The clock, and whether its steps are known to be even."""
    times, rounding = _read(times, "times")
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"times must list the start and at least one later time, but it has shape {times.shape}.")
    xp: Any = jnp if is_traced(times) else np
    elapsed, lengths, even = times - times[0], xp.diff(times), False
    errors = 4 * rounding * xp.maximum(abs(times[:-1]), abs(times[1:]))
    if xp is np:
        if not (lengths > 0).all():
            k = int(np.argmin(lengths > 0))
            raise ValueError(f"times must be strictly increasing, but {times[k]:g} is followed by {times[k + 1]:g}.")
        step = elapsed[-1] / len(lengths)
        even = bool(abs(elapsed - step * np.arange(len(times))).max() <= min(errors.max(), step / 100))
        lengths = np.full_like(lengths, step) if even else lengths
    as_first = abs(lengths - lengths[0]) <= xp.minimum(errors + errors[0], SAME_STEP * lengths[0])
    clock: Any = Clock(times[0], elapsed, Ticks(times[1:], lengths, as_first), None, errors.max())
    if at is not None:
        wanted, rounding = _read(at, "at")
        if wanted.ndim > 1 or wanted.size == 0:
            raise ValueError(f"at must be one time or a list of them, but it has shape {wanted.shape}.")
        slack = 4 * max(rounding, epsilon()) * elapsed[-1] + rounding * abs(times[0])
        clock = clock._replace(at=wanted - times[0], slack=clock.slack + slack)
        if not is_traced(clock) and len(outside := wanted[~clock.covers(clock.at)]):
            raise ValueError(
                f"at asks for u at {outside[0]:g}, but the times run from {times[0]:g} to {times[-1]:g}. Extend times."
            )
    return clock, even


def _read(values: Any, what: str) -> tuple[Any, float]:
    """The times, in float64 if they are known, and the relative rounding with which they came."""
    array = require_real(values, what)
    if is_traced(values):
        return array, epsilon()
    known = np.asarray(values)
    return known.astype(float), float(np.finfo(np.float32 if known.dtype == np.float32 else float).eps)
