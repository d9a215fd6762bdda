"""A start for LOBPCG, where the inverse is at hand. The plain form is LOBPCG from random vectors.

Lanczos's method keeps every block that it has found, and so needs fewer solves and far fewer dense products.

A residual cannot show a mode that the start lacks. So the block is wider than the number of modes wanted, and the start
stays random unless the factors are those of a shifted matrix that is known to be definite.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import all_finite, matmul
from jaxfem.linear.lobpcg import inner_products, orthonormal
from jaxfem.linear.refinement import Map

# In 2D this many steps give about six digits of each mode. LOBPCG checks them, and finds the rest.
STEPS = 10
# A block finds only as many copies of a repeated eigenvalue as it has vectors, so it is wider than the number wanted.
SPARE_VECTORS = 2


def lanczos_start(inverse: Map, mass: Map, random: Array, wanted: int) -> Array:
    """Approximate lowest modes, one for each row of `random`. `inverse` is that of a definite K + σ M."""
    count, unknowns = random.shape
    block = wanted + SPARE_VECTORS
    size = block * STEPS

    def step(turn: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        basis, projection, loads = state
        # But for rounding, new vectors lean only on the last two blocks. A pass over the whole basis removes that.
        first = jnp.maximum(turn - 2, 0) * block
        recent, vectors = lax.dynamic_slice_in_dim(basis, first, 2 * block), inverse(loads)
        leaning = inner_products(recent, mass(vectors))
        vectors -= matmul(leaning.T, recent)
        vectors -= matmul(inner_products(basis, mass(vectors)).T, basis)
        duals = mass(vectors)
        weights = orthonormal(inner_products(vectors, duals))
        basis = lax.dynamic_update_slice_in_dim(basis, matmul(weights, vectors), turn * block, 0)
        return basis, lax.dynamic_update_slice(projection, leaning, (first, turn * block)), matmul(weights, duals)

    empty = jnp.zeros((size, unknowns), random.dtype), jnp.zeros((size, size), random.dtype)
    basis, projection, _ = lax.fori_loop(0, STEPS, step, (*empty, mass(random[:block])))
    # The last block was never solved with, and the first solve's loads are not in the basis.
    ritz = jnp.linalg.eigh(projection[:-block, block:].T, UPLO="L", symmetrize_input=False)[1]
    modes = matmul(ritz[:, ::-1][:, :count].T, basis[:-block])
    # One eigenvalue far below the rest can swamp a block. What is left of it could miss a repeated one.
    return jnp.where(basis.any(1).all() & all_finite(modes), modes, random)
