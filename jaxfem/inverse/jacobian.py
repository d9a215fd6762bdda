"""The model's Jacobian, by whichever way takes the fewest solves."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import matmul
from jaxfem.base.limits import require_memory
from jaxfem.inverse.joint import DENSE
from jaxfem.inverse.misfit import Misfit

Map = Callable[[Array], Array]

# So many entries of a field's Jacobian are stored, or of its low-rank stand-in. The algebra holds about four copies.
MAX_ENTRIES = 2**26
MAX_RANK = 2048
SMALL_ENTRIES = 2**19
# Directions that are solved for together. Their largest array has at most CHUNK_ENTRIES.
MAX_CHUNK, CHUNK_ENTRIES = 64, 2**24
# What a low-rank posterior leaves out could shrink a variance by about this share.
NEGLIGIBLE = 1e-3


class Jacobian(NamedTuple):
    """JᵀJ is the sum of the Gram matrices of `rows`, over all the parameters, and of `rest`, over the few alone.

    The whole J is one of the two. With many data and a field, `rows` is Uᵀ J, for an orthonormal basis U.
    """

    rows: Array
    rest: Array

    @property
    def whole(self) -> Array:
        """J, or where that is too large, its columns of the few."""
        return self.rows if len(self.rows) else self.rest


class Linearised:
    """The model at a point. Matrices are prepared once, here, and every product with the Jacobian shares them."""

    def __init__(self, misfit: Misfit, x: Array) -> None:
        self.misfit, self.x, self.chunk = misfit, x, _chunk(misfit)
        self._columns: Array | None = None
        if not misfit.joint.fields and len(x) <= min(self.chunk, len(misfit.data)):
            # One pass, which for time steps stores nothing and holds their loop once.
            self.weighted, slopes = jax.vmap(
                lambda direction: jax.jvp(misfit.weighted, (x,), (direction,)), out_axes=(None, 0)
            )(jnp.eye(len(x), dtype=x.dtype))
            self._columns = misfit.reweighting(self.weighted)(slopes).T
        else:
            self.weighted, slope = jax.linearize(misfit.weighted, x)
            reweighted = misfit.reweighting(self.weighted)
            self.forward = lambda change: reweighted(slope(change))

    def reverse(self, weights: Array) -> Array:
        return jax.linear_transpose(self.forward, self.x)(weights)[0]

    def jacobian(self, basis: Array | None = None) -> Jacobian:
        """The whole of it, unless it is too large. Then its columns of the few, and its rows along a `basis`."""
        (count,), joint, none = self.weighted.shape, self.misfit.joint, jnp.zeros((0, len(self.x)), self.x.dtype)
        if not joint.fields:
            return Jacobian(
                none, self._few_columns() if len(self.x) <= count else self._over_units(self.reverse, count, count)
            )
        if not matrix_free(self.misfit):
            return Jacobian(self._over_units(self.reverse, count, count), none[:, : joint.few])
        if basis is None:
            return Jacobian(none, self._few_columns())
        rows = self._in_chunks(lambda k: self.reverse(basis[k]), len(basis), basis.any(1).sum())
        return Jacobian(rows, self._few_columns() - matmul(basis.T, rows[:, : joint.few]))

    def informed_combinations(self, most: int = MAX_RANK) -> tuple[Array, Array]:
        """Orthonormal rows that span what the fields can do to the data, and whether they leave out next to nothing.

        They come from the response to draws from the prior, a block at a time (Halko, Martinsson and Tropp, 2011).
        Rows that were not needed stay zero.
        """
        joint, count, dtype = self.misfit.joint.gaussian(self.x), len(self.weighted), self.x.dtype
        size = joint.size - joint.few
        block = min(MAX_CHUNK, count)
        blocks = -(-min(count, size, most, MAX_ENTRIES // size + 1) // block)

        def add_block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            basis, number, _ = state

            def response(k: Array) -> Array:
                white = jax.random.normal(jax.random.fold_in(jax.random.key(0), number * block + k), (size,), dtype)
                return self.forward(jnp.pad(joint.colour(white), (joint.few, 0)))

            def off_basis(rows: Array) -> Array:
                return rows - matmul(matmul(rows, basis.T), basis)

            new = off_basis(self._in_chunks(response, block))
            left = (new**2).sum() / block
            # Twice, and a direction that was only rounding then shrinks and is dropped.
            _, kept, new = jnp.linalg.svd(off_basis(jnp.linalg.qr(new.T)[0].T), full_matrices=False)
            return (
                lax.dynamic_update_slice_in_dim(basis, new * (kept > 0.5)[:, None], number * block, 0),
                number + 1,
                left,
            )

        start = jnp.zeros((blocks * block, count), dtype), jnp.int32(0), jnp.full((), jnp.inf, dtype)
        basis, _, left = lax.while_loop(lambda state: (state[1] < blocks) & (state[2] > NEGLIGIBLE), add_block, start)
        return basis, (left <= NEGLIGIBLE) | (blocks * block >= min(count, size))

    def _few_columns(self) -> Array:
        few = self.misfit.joint.few
        if few == 0:
            return jnp.zeros((len(self.weighted), 0), self.x.dtype)
        return self._over_units(self.forward, few, len(self.x)).T if self._columns is None else self._columns

    def _over_units(self, function: Map, count: int, length: int) -> Array:
        return self._in_chunks(lambda k: function((jnp.arange(length) == k).astype(self.x.dtype)), count)

    def _in_chunks(self, function: Map, count: int, needed: Array | None = None) -> Array:
        """The function of each number below `count`. Chunks that lie wholly past `needed` are zero."""
        chunks = -(-count // self.chunk)
        numbers = jnp.arange(chunks * -(-count // chunks)).reshape(chunks, -1)
        mapped = jax.vmap(function)

        def if_needed(row: Array) -> Array:
            shape = jax.eval_shape(mapped, row)
            assert needed is not None
            return lax.cond(row[0] < needed, mapped, lambda _: jnp.zeros(shape.shape, shape.dtype), row)

        results = mapped(numbers[0])[None] if chunks == 1 else lax.map(mapped if needed is None else if_needed, numbers)
        return results.reshape(numbers.size, -1)[:count]


def matrix_free(misfit: Misfit) -> bool:
    """Whether there are so many data, and so many parameters, that CG takes fewer solves than the Jacobian."""
    count, joint = len(misfit.data), misfit.joint
    return bool(joint.fields) and (count > DENSE or count * joint.size > MAX_ENTRIES)


def small_jacobian(misfit: Misfit) -> bool:
    """Whether the algebra on it is as quick in NumPy as in compiled code."""
    return not matrix_free(misfit) and len(misfit.data) * misfit.joint.size <= SMALL_ENTRIES


def require_room(misfit: Misfit) -> None:
    count, few = len(misfit.data), misfit.joint.few
    require_memory(
        f"the Jacobian of {count:,} data and {few:,} parameters with no prior",
        6 * count * few * misfit.data.dtype.itemsize,
        "Give each field a prior, such as matern, with which none is stored.",
    )


def _chunk(misfit: Misfit) -> int:
    return max(1, min(MAX_CHUNK, CHUNK_ENTRIES // misfit.model.program.largest_array))
