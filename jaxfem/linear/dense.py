"""Inverses of small dense matrices."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxfem.base.arrays import row_at


def scaled_inverse(dense: Array, sizes: Array, cholesky: bool = False) -> Array:
    """The inverse, taken with the rows' `sizes` at one, so that pivoting is not misled by contrasts between them."""
    root = lax.rsqrt(sizes)
    scale = root[:, None] * root
    if cholesky:
        return cho_solve((jnp.linalg.cholesky(dense * scale), True), jnp.eye(len(dense), dtype=dense.dtype)) * scale
    return pivoted_inverse(dense * scale) * scale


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
