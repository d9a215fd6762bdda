"""The eigenpairs of K v = λ M v nearest to a shift σ: the largest of T = (K - σ M)⁻¹ M, which is symmetric in M.

Vectors are rows, as in `lobpcg`. M may be zero for some fields, whose values then follow from the others'.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import matmul
from jaxfem.linear.lobpcg import inner_products, orthonormal
from jaxfem.linear.refinement import Map
from jaxfem.linear.settings import Settings

# So many blocks of Lanczos's method come between two restarts.
DEPTH = 4


class _Block(NamedTuple):
    """`images` are T times the vectors, and `ratios` their Rayleigh quotients with T."""

    vectors: Array
    images: Array
    ratios: Array
    error: Array
    solves: Array


def nearest_vectors(
    inverse: Map, mass: Map, start: Array, weighs: Array, wanted: int, offset: Array, blur: Array, settings: Settings
) -> tuple[Array, Array, Array]:
    """The vectors in the order of their distance, the largest error left in the wanted, and the solves with a block.

    Args:
        weighs: marks the unknowns that have a mass.
        offset: the shift less the value from which distances count.
        blur: by how much the rounding of K can move an eigenvalue, which bounds the accuracy of those next to σ.
    """
    size = len(start)

    def extend(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        basis, images = state
        new = _beyond(basis, jnp.where(weighs, lax.dynamic_slice_in_dim(images, turn * size, size), 0), mass)
        own = zip(state, (new, inverse(mass(new))))
        return tuple(lax.dynamic_update_slice_in_dim(whole, part, (turn + 1) * size, 0) for whole, part in own)  # type: ignore[return-value]

    def cycle(block: _Block) -> _Block:
        first = tuple(jnp.pad(part, ((0, DEPTH * size), (0, 0))) for part in block[:2])
        basis, images = lax.fori_loop(0, DEPTH, extend, first)
        present = basis.any(1)
        ratios, weights = jnp.linalg.eigh(inner_products(mass(basis), images) * present)
        real = (weights**2 * present[:, None]).sum(0) > 0.5
        order = jnp.argsort(jnp.where(real, jnp.abs(1 / ratios + offset), jnp.inf))[:size]
        ratios, weights = jnp.where(real, ratios, 0)[order], (weights * real * present[:, None]).T[order]
        vectors, images = matmul(weights, basis), matmul(weights, images)
        residuals = images - matmul(inner_products(images, mass(vectors)), vectors)
        lengths, sizes = jnp.sqrt(jnp.abs((residuals * mass(residuals)).sum(1))), jnp.abs(ratios)
        # A further vector matters only while it may yet turn out as near as the last wanted one.
        matters = (jnp.arange(size) < wanted) | (sizes + lengths >= (1 - settings.tol) * sizes[:wanted].min())
        errors = lengths / sizes * settings.tol / jnp.maximum(settings.tol, blur * sizes)
        return _Block(vectors, images, ratios, jnp.where(matters, errors, 0).max(), block.solves + DEPTH)

    def unfinished(block: _Block) -> Array:
        return (block.error > settings.tol) & (block.solves < settings.max_iterations)

    far = jnp.full((), jnp.inf, start.dtype)
    end = lax.while_loop(unfinished, cycle, _Block(jnp.zeros_like(start), start, start[:, 0], far, jnp.int32(0)))
    following = end.images / jnp.where(end.ratios == 0, 1, end.ratios)[:, None]
    return jnp.where(weighs, end.vectors, following), end.error, end.solves


def _beyond(basis: Array, rows: Array, mass: Map) -> Array:
    """Orthonormal rows that add to the basis what these do. Where they add only rounding, they are zero."""
    rows = rows - matmul(inner_products(mass(rows), basis), basis)
    rows = matmul(orthonormal(inner_products(rows, mass(rows))), rows)
    rows = rows - matmul(inner_products(mass(rows), basis), basis)
    spread, axes = jnp.linalg.eigh(inner_products(rows, mass(rows)))
    return matmul((axes * jnp.where(spread > 0.25, lax.rsqrt(spread), 0)).T, rows)
