"""Restarted GMRES, for indefinite and unsymmetric systems inside the trace.

It is our own, since it holds the preconditioner twice in the compiled program, where JAX's holds it five times.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import euclidean, matmul, row_at, with_row
from jaxfem.base.tracing import epsilon
from jaxfem.linear.refinement import Map, Method
from jaxfem.linear.settings import Settings


def _restart(
    settings: Settings, multiply: Map, precondition: Map, residual: Array, _: Array, reduction: Array
) -> Array:
    """Preconditioned on the right, so that it minimises the true residual (Saad and Schultz, 1986).

    JAX's version holds the preconditioner five times, and takes longer to compile than all the rest of a solve. Here
    Givens's rotations are kept as one matrix, which needs no inner loop.
    """
    size, norm = min(settings.restart, len(residual)), euclidean(residual)
    rows, identity = np.arange(size + 1, dtype=np.int32), np.eye(size + 1, dtype=residual.dtype)

    def extend(state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, rotation, triangle, k, _ = state
        product = multiply(precondition(row_at(basis, k)))
        weights = matmul(basis, product)
        new, column = product - matmul(weights, basis), matmul(rotation, weights)
        length = euclidean(new)
        pivot, last, following = jnp.hypot(row_at(column, k), length), row_at(rotation, k), rows == k + 1
        cosine, sine = row_at(column, k) / pivot, length / pivot
        rotation = jnp.where(following[:, None], cosine * following - sine * last, rotation)
        return (
            with_row(basis, k + 1, jnp.where(length > 0, new / length, 0)),
            jnp.where(rows[:, None] == k, cosine * last + sine * following, rotation),
            jnp.where(rows[:, None] == k, jnp.where(rows == k, pivot, column), triangle),
            k + 1,
            jnp.abs(sine * last[0]),
        )

    def unsolved(state: tuple[Array, ...]) -> Array:
        return (state[3] < size) & (state[4] > jnp.maximum(reduction, 100 * epsilon()))

    basis = jnp.pad(jnp.where(norm > 0, residual / norm, 0)[None], ((0, size), (0, 0)))
    start: Any = basis, identity, identity, np.int32(0), (norm > 0).astype(norm.dtype)
    basis, rotation, triangle, count, _ = lax.while_loop(unsolved, extend, start)
    load = jnp.where(rows < count, norm * rotation[:, 0], 0)
    return precondition(matmul(lax.linalg.triangular_solve(triangle, load[None], lower=True)[0], basis))


GMRES = Method(_restart, restarted=True)
