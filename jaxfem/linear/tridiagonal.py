"""Direct solves on a chain of degree 1. They work on couplings and row sums, so nothing large cancels.

Vendors' tridiagonal solvers do not pivot, and want the diagonal.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import row_at, with_row
from jaxfem.base.pytree import pytree
from jaxfem.base.tracing import epsilon
from jaxfem.linear.cyclic_reduction import cyclic_reciprocals, solve_cyclically
from jaxfem.sparsity.chain import ChainOperator


@pytree
class Tridiagonal:
    """The factors of a chain. All arrays are (nodes,).

    `upper` and `lower` are the couplings between each node and the next, and `own` the row sums.
    `reciprocals` are those of the pivots, of the sweep or of cyclic reduction. They are zero at Dirichlet nodes.
    """

    upper: Array
    lower: Array | None
    own: Array | None
    free: Array
    reciprocals: Array

    def __call__(self, load: Array) -> Array:
        return lax.platform_dependent(load[:, 0], cpu=self.sweep, default=self.reduce)[:, None]

    @property
    def mirrored(self) -> Array:
        return self.upper if self.lower is None else self.lower

    def sweep(self, load: Array) -> Array:
        """Forward and back, in place. XLA makes each loop native code on a CPU, three times as fast as LAPACK."""
        last = len(load) - 1

        def forward(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            value = row_at(state[1], i + 1) - row_at(self.mirrored, i) * row_at(self.reciprocals, i) * state[0]
            return value, with_row(state[1], i + 1, value)

        def back(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            upper, reciprocal, load = (row_at(part, last - turn) for part in (self.upper, self.reciprocals, state[1]))
            value = load * reciprocal - upper * reciprocal * state[0]
            return value, with_row(state[1], last - turn, value)

        _, partial = lax.fori_loop(0, last, forward, (load[0], load))
        return lax.fori_loop(0, last + 1, back, (jnp.zeros((), load.dtype), partial))[1]

    def reduce(self, load: Array) -> Array:
        """For an accelerator, where each turn of a loop launches kernels."""
        return solve_cyclically(self.upper, self.lower, self.own, self.free, load)

    def positive_definite(self) -> Array:
        return (self.reciprocals >= 0).all() & jnp.isfinite(self.reciprocals).all()


def factor_tridiagonal(operator: ChainOperator, free: Array) -> Tridiagonal:
    """`free` is (nodes, 1)."""
    upper, lower = jax.tree.map(lambda values: jnp.pad(values[0], (0, 1)), (operator.upper, operator.lower))
    free, own = free[:, 0], None if operator.own is None else operator.own[:, 0]
    reciprocals = lax.platform_dependent(upper, lower, own, free, cpu=_sweep_reciprocals, default=cyclic_reciprocals)
    return Tridiagonal(upper, lower, own, free, reciprocals)


def _sweep_reciprocals(upper: Array, lower: Array | None, own: Array | None, free: Array) -> Array:
    def eliminate(grounding: Array, row: tuple[Any, ...]) -> tuple[Array, Array]:
        """`grounding` is what the nodes before add to this one's row sum."""
        upper, lower, own, free, next_free = row
        row_sum = grounding if own is None else own + grounding
        # An indefinite chain can have a zero pivot. A small one stands in, and the iteration mends the error.
        pivot, least = row_sum - upper, jnp.where(next_free, epsilon() ** 0.5 * jnp.abs(upper), 0)
        small = jnp.abs(pivot) < least
        reciprocal = 1 / jnp.where(small, least, pivot)
        share = jnp.where(free, jnp.where(small, least + upper, row_sum) * reciprocal, 1)
        return -(upper if lower is None else lower) * share, jnp.where(free, reciprocal, 0)

    rows = upper, lower, own, free, jnp.pad(free[1:], (0, 1))
    return lax.scan(eliminate, jnp.zeros((), upper.dtype), rows)[1]
