"""The lowest eigenpairs of K v = λ M v. Vectors are rows, in the solver's order and flattened.

`floor` is the size below which an eigenvalue counts as zero. An error is at most `tol` if a pair's residual shows that
its vector is within that, and its value within half of the digits or ten times `tol`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfem.base.arrays import all_finite, matmul
from jaxfem.base.tracing import epsilon
from jaxfem.linear.refinement import Map
from jaxfem.linear.settings import Settings

MAX_DENSE_PASSES = 6
MAX_RAISES = 40
# A further value may yet fall by this many times its estimated error. It is near the last wanted one within this share.
UNSURE, NEAR = 30, 1e-3


class _Block(NamedTuple):
    """`duals` are M times the vectors, and `energies` and `masses` are K and M in their basis."""

    values: Array
    vectors: Array
    duals: Array
    energies: Array
    masses: Array
    directions: Array
    error: Array
    turns: Array


def lobpcg(
    stiffness: Map, mass: Map, precondition: Map, start: Array, wanted: int, floor: Array, settings: Settings
) -> tuple[Array, Array, Array, Array]:
    """Knyazev's locally optimal block method: values, vectors, and the largest error left in the wanted.

    The further vectors of the block must converge only if they may share the last wanted value. The last result counts
    the stiffness's products with a block. JAX's own LOBPCG takes neither a mass matrix nor a preconditioner.
    """
    size = len(start)

    def step(state: _Block) -> _Block:
        directions = state.directions - matmul(inner_products(state.directions, state.duals), state.vectors)
        images = [matrix(directions) for matrix in (stiffness, mass)]
        grams = [inner_products(directions, image) for image in images]
        basis = orthonormal(grams[1])

        def projected(own: Array, image: Array, gram: Array) -> Array:
            across = matmul(inner_products(state.vectors, image), basis.T)
            return jnp.block([[own, across], [across.T, matmul(matmul(basis, gram), basis.T)]])

        energies, masses = map(projected, (state.energies, state.masses), images, grams)
        weights = _ritz(energies, masses, size, size, floor)
        momentum = matmul(matmul(weights[:, size:], basis), directions)
        vectors = matmul(weights[:, :size], state.vectors) + momentum
        forces, duals = stiffness(vectors), mass(vectors)
        values, residuals, coupling = _residuals(forces, duals, vectors)
        masses = inner_products(duals, vectors)
        # A free body's small shift magnifies whatever lies within the block, so that is judged apart.
        residuals = residuals - matmul(coupling, duals)
        corrections = precondition(residuals)
        corrections = corrections - matmul(inner_products(corrections, duals), vectors)
        lengths = jnp.sqrt(jnp.abs((corrections * mass(corrections)).sum(1)))
        excess = jnp.abs((corrections * residuals).sum(1)) + _value_errors(values, coupling)
        errors = jnp.maximum(lengths, _as_error(excess, values, floor, settings.tol))
        errors = jnp.where(vectors.any(1), errors, 1)
        last = values[wanted - 1]
        apart = (jnp.arange(size) >= wanted) & (values - UNSURE * excess > last + NEAR * (jnp.abs(last) + floor))
        # A converged vector's correction is rounding noise, whose energy would blur all the others.
        directions = jnp.concatenate([corrections, momentum]) * jnp.tile(errors > settings.tol / 10, 2)[:, None]
        error = jnp.where(apart, 0, errors)[:-1].max()
        return _Block(
            values, vectors, duals, coupling + values[:, None] * masses, masses, directions, error, state.turns + 1
        )

    def unfinished(state: _Block) -> Array:
        return (state.error > settings.tol) & (state.turns < settings.max_iterations)

    none, small, far = jnp.zeros_like(start), jnp.zeros((size, size), start.dtype), jnp.full((), jnp.inf, start.dtype)
    first = _Block(start[:, 0], none, none, small, small, jnp.concatenate([start, none]), far, jnp.int32(0))
    end = lax.while_loop(unfinished, step, first)
    return *_in_order(end.values[:-1], end.vectors[:-1]), end.error, 2 * end.turns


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


def inner_products(left: Array, right: Array) -> Array:
    """Each row's product with each. The barrier keeps XLA from fusing this with the small products that follow."""
    return lax.optimization_barrier(matmul(left, right.T))


def orthonormal(gram: Array) -> Array:
    """Orthonormal combinations of some vectors, from their inner products. Those that add too little are zero."""
    scale = jnp.where(jnp.diagonal(gram) > 0, lax.rsqrt(jnp.diagonal(gram)), 0)
    spread, axes = jnp.linalg.eigh(gram * scale * scale[:, None])
    return (axes * jnp.where(spread > epsilon() ** 0.6, lax.rsqrt(spread), 0)).T * scale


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
    return values, residuals, inner_products(residuals, vectors)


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
