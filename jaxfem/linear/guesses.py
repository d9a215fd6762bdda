"""Guessing a solution from the last few with the same matrix, by projecting onto their span (Fischer, 1998).

The basis (count, unknowns) is orthonormal in the matrix's energy, and has rows of zeros until it is full.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import matmul
from jaxfem.base.tracing import epsilon

KEPT = 8


def project(basis: Array, load: Array) -> tuple[Array, Array]:
    """The guess with the least error in energy, and its weights on the basis."""
    weights = matmul(basis, load)
    return matmul(weights, basis), weights


def extended(basis: Array, weights: Array, correction: Array, multiply: Callable[[Array], Array]) -> Array:
    """The basis with the solution `weights @ basis + correction` first, and without the oldest solution."""
    image = multiply(correction)
    overlap, energy = matmul(basis, image), (correction * image).sum()
    left = energy - (overlap**2).sum()
    # Once what is left is mostly rounding, it would spoil the basis.
    new = left > epsilon() ** 0.25 * energy
    length = jnp.sqrt(jnp.where(new, left, 1))
    turn = _newest_first(jnp.append(weights + overlap, new * length))
    last = turn[:, -1:] * (new / length)
    rows = matmul(turn[:, :-1] - last * overlap, basis) + last * correction
    return jnp.where(jnp.isfinite(left) & (energy >= 0), rows, 0)


def _newest_first(weights: Array) -> Array:
    """Orthonormal rows (n - 1, n): the weights' own direction, and then what each earlier vector adds."""
    size = jnp.abs(weights).max()
    weights, count = weights / jnp.where(size > 0, size, 1), len(weights)
    tails = jnp.triu(jnp.broadcast_to(weights, (count, count)))
    lengths = jnp.sqrt((tails**2).sum(1, keepdims=True))
    units, safe = tails / jnp.where(lengths > 0, lengths, 1), jnp.where(lengths > 0, lengths, 1)[:-2]
    own = jnp.where(lengths[:-2] > 0, lengths[1:-1] / safe, 1) * jnp.eye(count - 2, count, dtype=weights.dtype)
    return jnp.concatenate([units[:1], own - weights[:-2, None] / safe * units[1:-1]])
