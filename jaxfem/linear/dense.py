"""Inverses of small dense matrices."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxfem.base.arrays import matmul, row_at

# Multigrid's coarsest level is no larger than this.
MAX_PLAIN = 512


def scaled_inverse(dense: Array, sizes: Array, cholesky: bool = False, gains: Array | float = 1.0) -> Array:
    """The inverse, taken with the rows' `sizes` at one, so that pivoting is not misled by contrasts between them.

    Unknowns are also taken in multiples of their `gains`, which weakens the couplings by which others drive them.
    """
    root = lax.rsqrt(sizes)
    scale = (root / gains)[:, None] * (root * gains)
    if cholesky:
        return cho_solve((jnp.linalg.cholesky(dense * scale), True), jnp.eye(len(dense), dtype=dense.dtype)) * scale
    return inverse(dense * scale) * scale.T


def inverse(dense: Array) -> Array:
    """With no call to an accelerator's own library unless it is large, so that a CPU can run and check the program."""
    if len(dense) > MAX_PLAIN:
        return pivoted_inverse(dense)
    return lax.platform_dependent(dense, cpu=pivoted_inverse, default=gauss_jordan)


def gauss_jordan(dense: Array) -> Array:
    """The inverse, by elimination with partial pivoting. Rows stay in place until the end."""
    count = len(dense)
    rows = np.arange(count, dtype=np.int32)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, turns = state
        column = lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        chosen = rows == jnp.argmax(jnp.where(turns < 0, jnp.abs(column), -1))
        row = jnp.where(chosen[:, None], table, 0).sum(0) / jnp.where(chosen, column, 0).sum()
        return jnp.where(chosen[:, None], row, table - column[:, None] * row), jnp.where(chosen, k, turns)

    start = jnp.concatenate([dense, jnp.eye(count, dtype=dense.dtype)], axis=1), jnp.full(count, -1, jnp.int32)
    table, turns = lax.fori_loop(np.int32(0), np.int32(count), eliminate, start)
    return matmul((rows[:, None] == turns).astype(dense.dtype), table[:, count:])


def pivoted_inverse(dense: Array) -> Array:
    """`jnp.linalg.inv`, in a third of its kernels: every row follows the pivots' swaps at once."""
    factors, pivots, _ = lax.linalg.lu(dense)
    rows = np.arange(len(dense), dtype=pivots.dtype)

    def swap(k: Array, places: Array) -> Array:
        pivot = row_at(pivots, k)
        return jnp.where(places == k, pivot, jnp.where(places == pivot, k.astype(places.dtype), places))

    permutation = (rows[:, None] == lax.fori_loop(0, len(dense), swap, rows)).astype(dense.dtype)
    partial = lax.linalg.triangular_solve(factors, permutation, left_side=True, lower=True, unit_diagonal=True)
    return lax.linalg.triangular_solve(factors, partial, left_side=True)
