"""The lowest eigenpairs of K v = λ M v. Vectors are rows, in the solver's order and flattened."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfem.base.arrays import matmul
from jaxfem.base.tracing import epsilon
from jaxfem.linear.refinement import Map
from jaxfem.linear.settings import Settings


def lobpcg(
    stiffness: Map, mass: Map, precondition: Map, start: Array, wanted: int, settings: Settings
) -> tuple[Array, Array, Array, Array]:
    """Knyazev's locally optimal block method: values, vectors, and the largest correction left to the wanted.

    The last result counts the stiffness's products with a block. JAX's own LOBPCG takes neither
    a mass matrix nor a preconditioner.
    """
    size = len(start)

    def orthonormal(block: Array, against: Array) -> Array:
        """Rows that add nothing come out as zeros. Twice, since once loses what the rows nearly share."""

        def once(_: int, block: Array) -> Array:
            block -= matmul(matmul(mass(block), against.T), against)
            gram = matmul(block, mass(block).T)
            scale = jnp.where(jnp.diagonal(gram) > 0, lax.rsqrt(jnp.diagonal(gram)), 0)
            spread, axes = jnp.linalg.eigh(gram * scale * scale[:, None])
            return matmul((axes * jnp.where(spread > 100 * epsilon(), lax.rsqrt(spread), 0)).T * scale, block)

        return lax.fori_loop(0, 2, once, block)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, vectors, directions, _, count = state
        basis = jnp.concatenate([vectors, orthonormal(directions, vectors)])
        values, weights = _lowest(matmul(basis, stiffness(basis).T), basis.any(1), size)
        vectors, momentum = matmul(weights.T, basis), matmul(weights[size:].T, basis[size:])
        corrections = precondition(stiffness(vectors) - values[:, None] * mass(vectors))
        # What lies within the block is no error, and a free body's small shift magnifies rounding there.
        weighted = mass(corrections)
        squares = (corrections * weighted).sum(1) - (matmul(weighted, vectors.T) ** 2).sum(1)
        errors = jnp.sqrt(jnp.abs(squares))
        # A converged vector's correction is rounding noise, whose energy would blur all the others.
        active = jnp.tile(errors > settings.tol / 10, 2)[:, None]
        return (values, vectors, jnp.concatenate([corrections, momentum]) * active, errors[:wanted].max(), count + 1)

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[3] > settings.tol) & (state[4] < settings.max_iterations)

    far = jnp.full((), jnp.inf, start.dtype)
    first: tuple[Array, ...] = start[:, 0], 0 * start, jnp.concatenate([start, 0 * start]), far, jnp.int32(0)
    values, vectors, _, error, count = lax.while_loop(unfinished, step, first)
    return values[:wanted], vectors[:wanted], error, 2 * count


def dense_modes(stiffness: Map, mass: Map, free: Array) -> tuple[Array, Array]:
    """Every eigenpair of a small problem. Those of the values that are not free come last, as zeros."""
    identity = jnp.diag(free).astype(float)
    factor = jnp.linalg.cholesky(mass(identity) + jnp.diag(~free))
    basis = solve_triangular(factor, identity, lower=True)
    _, weights = _lowest(matmul(basis, stiffness(basis).T), free, len(free))
    vectors = matmul(weights.T, basis)
    # The Rayleigh quotient has the low values to full precision, where `eigh` has only the highest.
    return (vectors * stiffness(vectors)).sum(1), vectors


def _lowest(projected: Array, present: Array, count: int) -> tuple[Array, Array]:
    above_all = 2 * jnp.abs(projected).sum(1).max()
    values, weights = jnp.linalg.eigh(projected + jnp.diag(jnp.where(present, 0, above_all)))
    return values[:count], weights[:, :count] * present[:, None]
