"""The lowest eigenpairs of K v = λ M v. Vectors are rows, in the solver's order and flattened.

`floor` is the size below which an eigenvalue counts as zero. An error is at most `tol` if a pair's residual shows that
its vector is within that, and its value within half of the digits or ten times `tol`.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfem.base.arrays import all_finite, matmul
from jaxfem.base.tracing import epsilon
from jaxfem.linear.refinement import Map
from jaxfem.linear.settings import Settings

MAX_DENSE_PASSES = 6
MAX_RAISES = 40


def lobpcg(
    stiffness: Map, mass: Map, precondition: Map, start: Array, wanted: int, floor: Array, settings: Settings
) -> tuple[Array, Array, Array, Array]:
    """Knyazev's locally optimal block method: values, vectors, and the largest error left in the wanted.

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
        weights = _ritz(matmul(basis, stiffness(basis).T), matmul(basis, mass(basis).T), size, wanted, floor)
        vectors, momentum = matmul(weights, basis), matmul(weights[:, size:], basis[size:])
        duals = mass(vectors)
        values, residuals, coupling = _residuals(stiffness(vectors), duals, vectors)
        # A free body's small shift magnifies whatever lies within the block, so that is judged apart.
        residuals -= matmul(coupling, duals)
        corrections = precondition(residuals)
        corrections -= matmul(matmul(corrections, duals.T), vectors)
        lengths = jnp.sqrt(jnp.abs((corrections * mass(corrections)).sum(1)))
        excess = jnp.abs((corrections * residuals).sum(1)) + _value_errors(values, coupling)
        errors = jnp.maximum(lengths, _as_error(excess, values, floor, settings.tol))
        errors = jnp.where(vectors.any(1), errors, 1)
        # A converged vector's correction is rounding noise, whose energy would blur all the others.
        active = jnp.tile(errors > settings.tol / 10, 2)[:, None]
        return (values, vectors, jnp.concatenate([corrections, momentum]) * active, errors[:wanted].max(), count + 1)

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[3] > settings.tol) & (state[4] < settings.max_iterations)

    far = jnp.full((), jnp.inf, start.dtype)
    first: tuple[Array, ...] = start[:, 0], 0 * start, jnp.concatenate([start, 0 * start]), far, jnp.int32(0)
    values, vectors, _, error, count = lax.while_loop(unfinished, step, first)
    return *_in_order(values[:wanted], vectors[:wanted]), error, 2 * count


def dense_modes(
    stiffness: Map, mass: Map, free: Array, wanted: int, floor: Array, tol: Array
) -> tuple[Array, Array, Array, Array]:
    """As `lobpcg`, with every eigenpair of a small problem. Those of the values that are not free come last, as zeros.

    A dense matrix loses the row sums' accuracy. So each pass forms it anew, in the basis that the last one found.
    """

    def one_pass(state: tuple[Array, ...]) -> tuple[Array, ...]:
        _, basis, _, count = state
        weights = _ritz(matmul(basis, stiffness(basis).T), matmul(basis, mass(basis).T), len(free), wanted, floor)
        vectors = matmul(weights, basis)
        values, _, coupling = _residuals(stiffness(vectors), mass(vectors), vectors)
        return values, vectors, _as_error(_value_errors(values, coupling), values, floor, tol)[:wanted].max(), count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[3] < 2) | (state[2] > tol) & (state[3] < MAX_DENSE_PASSES)

    first: tuple[Array, ...] = free.astype(floor.dtype), jnp.diag(free).astype(floor.dtype), floor, jnp.int32(0)
    values, vectors, error, count = lax.while_loop(unfinished, one_pass, first)
    return *_in_order(values, vectors), error, 2 * count


def _ritz(stiffness: Array, mass: Array, count: int, wanted: int, floor: Array) -> Array:
    """The lowest eigenvectors of a small pair of matrices, as rows. The basis has no vector where the mass is zero.

    `eigh` is accurate only beside the largest eigenvalue, which a penalty or a tiny cell makes huge. So it gets the
    inverse problem, shifted by about as much as the wanted values, which are then its largest.
    """
    present = jnp.diagonal(mass) > 0
    quotients = jnp.sort(jnp.where(present, jnp.diagonal(stiffness) / jnp.diagonal(mass), jnp.inf))
    highest = quotients[jnp.clip(present.sum(), 1, wanted) - 1]

    def factored(state: tuple[Array, ...]) -> tuple[Array, ...]:
        shift = 8 * state[0]
        shifted = stiffness + shift * mass + jnp.diag(~present)
        scale = lax.rsqrt(jnp.diagonal(shifted))
        return shift, scale, jnp.linalg.cholesky(shifted * scale * scale[:, None]), state[3] + 1

    least = jnp.maximum(jnp.maximum(jnp.abs(highest), -2 * quotients[0]), floor)
    first: tuple[Array, ...] = least / 8, quotients, jnp.full_like(mass, jnp.nan), jnp.int32(0)
    shift, scale, factor, _ = lax.while_loop(lambda s: ~all_finite(s[2]) & (s[3] < MAX_RAISES), factored, first)
    basis = solve_triangular(factor, jnp.diag(scale), lower=True)
    inverse = shift * matmul(matmul(basis, mass), basis.T) - jnp.diag(~present).astype(mass.dtype)
    rows = matmul(jnp.linalg.eigh(inverse)[1][:, ::-1][:, :count].T, basis) * present
    squares = (rows * matmul(rows, mass)).sum(1)
    return rows * jnp.where((jnp.arange(count) < present.sum()) & (squares > 0), lax.rsqrt(squares), 0)[:, None]


def _residuals(forces: Array, duals: Array, vectors: Array) -> tuple[Array, Array, Array]:
    """The Rayleigh quotients, the residuals, and each residual's parts along the vectors."""
    values = (vectors * forces).sum(1) / jnp.where(vectors.any(1), (vectors * duals).sum(1), 1)
    residuals = forces - values[:, None] * duals
    return values, residuals, matmul(residuals, vectors.T)


def _value_errors(values: Array, coupling: Array) -> Array:
    """What a rotation among the vectors would still change in each value."""
    gaps = jnp.maximum(jnp.abs(values - values[:, None]), jnp.abs(coupling))
    apart = (coupling != 0) & ~jnp.eye(len(values), dtype=bool)
    return jnp.where(apart, jnp.abs(coupling) / gaps * jnp.abs(coupling), 0).sum(1)


def _as_error(excess: Array, values: Array, floor: Array, tol: Array) -> Array:
    return tol * (excess / (jnp.abs(values) + floor)) / jnp.maximum(10 * tol, epsilon() ** 0.5)


def _in_order(values: Array, vectors: Array) -> tuple[Array, Array]:
    order = jnp.argsort(jnp.where(vectors.any(1), values, jnp.inf))
    return values[order], vectors[order]
