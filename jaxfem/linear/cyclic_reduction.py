"""Cyclic reduction of a chain: each turn eliminates every second node that is left, so there are log₂ n turns.

It works on couplings and row sums, as the sweep does, and so needs no pivoting. The arguments are those of
`Tridiagonal`. Arrays keep their length, and each node's row stays as it was when the node was eliminated.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.tracing import epsilon, select


class Rows(NamedTuple):
    """Each node's couplings to the nearest nodes that are left, its row sum and its load."""

    before: Array
    after: Array
    sums: Array
    load: Array

    def pivots(self) -> tuple[Array, Array]:
        """Their reciprocals, and the row sums that go with them.

        An indefinite chain can have a zero pivot. A small one stands in, and the iteration mends the error.
        """
        couplings = self.before + self.after
        pivot, least = self.sums - couplings, epsilon() ** 0.5 * (jnp.abs(self.before) + jnp.abs(self.after))
        small = jnp.abs(pivot) < least
        return 1 / jnp.where(small, least, pivot), jnp.where(small, least + couplings, self.sums)


@jax.jit
def cyclic_reciprocals(upper: Array, lower: Array | None, own: Array | None, free: Array) -> Array:
    return jnp.where(free, _reduced(upper, lower, own, free, jnp.zeros_like(upper)).pivots()[0], 0)


@jax.jit
def solve_cyclically(upper: Array, lower: Array | None, own: Array | None, free: Array, load: Array) -> Array:
    rows = _reduced(upper, lower, own, free, load)
    reciprocals, sums = rows.pivots()
    before, after = jnp.abs(rows.before), jnp.abs(rows.after)

    def substitute(x: Array, stride: Array) -> tuple[Array, None]:
        left, right = _neighbours(x, stride)
        # As a change from the closest-coupled neighbour, a value within a good conductor gains no noise.
        base = jnp.where(jnp.maximum(before, after) > jnp.abs(sums), jnp.where(before > after, left, right), 0)
        value = (
            base + (rows.load - sums * base - rows.before * (left - base) - rows.after * (right - base)) * reciprocals
        )
        return jnp.where(_phase(len(x), stride) == stride, value, x), None

    # Node 0 is the last to be left, and no turn changes it.
    return lax.scan(substitute, rows.load * reciprocals, _strides(len(load)), reverse=True)[0]


@jax.jit
def _reduced(upper: Array, lower: Array | None, own: Array | None, free: Array, load: Array) -> Rows:
    before, after = jnp.roll(upper if lower is None else lower, 1), upper
    free_before, free_after = _neighbours(free, 1)
    # The neighbours of a Dirichlet node take its coupling into their row sums.
    sums = (0 if own is None else own) - jnp.where(free_before, 0, before) - jnp.where(free_after, 0, after)
    before, after = jnp.where(free & free_before, before, 0), jnp.where(free & free_after, after, 0)

    def eliminate(rows: Rows, stride: Array) -> tuple[Rows, None]:
        reciprocals, sums = rows.pivots()
        left, right = _neighbours(jnp.stack([rows.before, rows.after, sums, rows.load]) * reciprocals, stride)
        left, right = rows.before * left, rows.after * right
        kept = Rows(-left[0], -right[1], rows.sums - left[2] - right[2], rows.load - left[3] - right[3])
        return select(_phase(len(free), stride) == 0, kept, rows), None

    start = Rows(before, after, jnp.where(free, sums, 1), jnp.where(free, load, 0))
    return lax.scan(eliminate, start, _strides(len(free)))[0]


def _strides(count: int) -> Array:
    return jnp.asarray(2 ** np.arange((count - 1).bit_length(), dtype=np.int32))


def _phase(count: int, stride: Array) -> Array:
    """Zero at the nodes that a turn keeps, and the stride at those that it eliminates."""
    return lax.iota(np.int32, count) & (2 * stride - 1)


def _neighbours(values: Array, stride: Array | int) -> tuple[Array, Array]:
    """The values a stride before and after each node, on the last axis. They wrap round where couplings are zero."""
    twice, count = jnp.concatenate([values, values], axis=-1), values.shape[-1]
    left, right = (lax.dynamic_slice_in_dim(twice, start, count, values.ndim - 1) for start in (count - stride, stride))
    return left, right
