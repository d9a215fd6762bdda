"""Lower and upper limits on parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxfem.base.checks import require_broadcast, require_real
from jaxfem.base.drivers import xp
from jaxfem.base.tracing import is_traced, nan_unless
from jaxfem.fitting.packing import Packing, by_leaf

# `(low, high)`, where None is no bound, or a dict of such pairs by the parameters' keys.
Limits: TypeAlias = Sequence[Any] | Mapping[Any, Any] | None


class Bounds(NamedTuple):
    """Flat vectors, which are infinite where there is no bound."""

    low: Array
    high: Array

    def clip(self, x: Array) -> Array:
        return xp.clip(x, self.low, self.high)

    def blocked(self, x: Array, move: Array) -> Array:
        """The parameters that are at a bound, and that the move would take past it."""
        return (x <= self.low) & (move <= 0) | (x >= self.high) & (move >= 0)

    def admitted(self, start: Array) -> Array:
        """The start, or NaN if it is outside. Only a traced one can be."""
        return nan_unless((start >= self.low) & (start <= self.high), start)


def state_bounds(bounds: Limits, params: Any, packing: Packing) -> Bounds | None:
    if bounds is None:
        return None
    entries = zip(by_leaf(bounds, params, "bounds"), jax.tree.leaves(params), packing.shapes, packing.names)
    with jax.ensure_compile_time_eval():
        lows, highs = zip(*(_checked(*entry) for entry in entries))
    return Bounds(packing.pack(lows), packing.pack(highs))


def _checked(pair: Any, start: Any, shape: tuple[int, ...], name: str) -> tuple[Array, Array]:
    pair = (None, None) if pair is None else pair
    if not (isinstance(pair, tuple | list) or np.ndim(pair)) or len(pair) != 2:
        raise ValueError(f"bounds for {name} must be a pair (low, high), such as (0, None), but they are {pair!r}.")
    low, high = (
        require_real(none if limit is None else limit, f"bounds for {name}")
        for limit, none in zip(pair, (-np.inf, np.inf))
    )
    for limit in (low, high):
        require_broadcast(limit.shape, shape, f"one of the bounds for {name}", name)
    if is_traced((low, high)):
        return low, high
    if not np.all(np.asarray(low) <= np.asarray(high)):
        raise ValueError(f"bounds for {name} must be (low, high), with no NaN and with low no greater than high.")
    if not is_traced(start):
        below, value, above = (array.ravel() for array in np.broadcast_arrays(low, np.asarray(start, low.dtype), high))
        if len(outside := np.flatnonzero((value < below) | (value > above))):
            k = outside[0]
            raise ValueError(
                f"{f'entry {k} of ' * bool(shape)}{name} starts at {value[k]:g}, outside its bounds, {below[k]:g} to "
                f"{above[k]:g}. Start within them."
            )
    return low, high
