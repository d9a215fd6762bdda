"""Keeping a failed member's NaN out of the gradient of a loss that does not use that member.

In reverse mode its cotangent is zero, but zero times NaN is NaN, and `vmap` then sums that into whatever the members
share. Forward mode has no such sum. So these rules change nothing there, and differ only when they are transposed.
They are written as linear solves, which take a transpose of our own. `custom_vjp` would rule out forward mode.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from jaxfem.base.arrays import total
from jaxfem.base.drivers import in_numpy
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import nan_unless, varying

T = TypeVar("T")


def contained(
    function: Callable[..., T],
    succeeded: Callable[[T], Array],
    *,
    constant: Callable[[T], Any] = lambda _: (),
    deciding: Callable[..., Any] = lambda *arguments: arguments,
) -> Callable[..., T]:
    """The same function. If it has failed, its gradient is NaN, or zero if nothing depends on its results.

    The function must close over no traced value. Call it under `jit`, which lets `trace` recognise the rule again.

    Args:
        constant: picks results that are known to have no derivative, which saves tracing.
        deciding: picks the arguments on which `succeeded` depends. Members that differ only in others go on sharing
            the work of their derivatives.
    """
    if in_numpy():
        return function
    call = jax.custom_jvp(function)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    @standard_promotion
    def rule(primals: tuple, tangents: tuple) -> tuple[T, T]:
        rebuilt, values, changes = varying(primals, tangents)
        own = for_each_member(*lax.stop_gradient(jax.tree.leaves(deciding(*primals))))
        entered, tokens = zip(*(_way_in(change, own) for change in changes))
        results, slopes = jax.jvp(lambda values: function(*rebuilt(values)), (values,), (list(entered),))
        sound, token = succeeded(lax.stop_gradient(results)), total(tokens)
        spared = set(map(id, constant(results)))

        def leave(result: Array, slope: Array) -> Array:
            idle = slope.dtype == jax.dtypes.float0 or slope.size == 0 or id(result) in spared
            return slope if idle else _way_out(token, sound, result, slope)

        return results, jax.tree.map(leave, results, slopes)

    return call


@jax.custom_jvp
def contained_nan_unless(condition: Array, values: Array) -> Array:
    """`nan_unless`, but a zero cotangent stays zero."""
    return nan_unless(condition, values)


@contained_nan_unless.defjvp
@standard_promotion
def _contained_slope(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    sound = primals[0]
    return contained_nan_unless(*primals), lax.custom_linear_solve(
        lambda x: x,
        tangents[1],
        lambda _, change: nan_unless(sound, change),
        lambda _, cotangent: nan_unless(sound | (cotangent == 0), cotangent),
    )


@jax.jit(inline=True)
def _way_in(change: Array, own: Array) -> tuple[Array, Array]:
    """The tangent, and a token whose cotangent will bring the verdict back from `_way_out`."""

    def transposed(_: Any, packed: Array) -> Array:
        cotangent, code = jnp.split(packed, [change.size])
        # Reading `own` gives each member a code of its own under `vmap`, even if they all share this tangent.
        code = lax.select(own, code, code)
        return jnp.concatenate([jnp.where(code == 0, cotangent, 0 * code), jnp.zeros_like(code)])

    packed = jnp.concatenate([change.ravel(), jnp.zeros(1, change.dtype)])
    flat, token = jnp.split(lax.custom_linear_solve(lambda x: x, packed, lambda _, x: x, transposed), [change.size])
    return flat.reshape(change.shape), token[0].real


def _way_out(token: Array, sound: Array, result: Array, slope: Array) -> Array:
    """The token's cotangent is zero after a success. After a failure it is positive, or NaN if the result is used."""

    def transposed(_: Any, cotangent: Array) -> Array:
        return jnp.where(sound, 0, nan_unless(cotangent == 0, jnp.ones_like(cotangent)))

    def identity(x: Array) -> Array:
        """Since it reads the result, a second derivative solves again, on zero times the first one's verdict."""
        return x + jnp.where(False, result.ravel()[0], 0) * x

    spread = jnp.broadcast_to(token.astype(slope.dtype), slope.shape)
    return slope + lax.custom_linear_solve(identity, spread, lambda _, x: jnp.zeros_like(x), transposed, symmetric=True)


@custom_vmap
def for_each_member(*_: Any) -> Array:
    """A flag that `vmap` batches if it batches any argument. What depends on it is then summed only afterwards."""
    return jnp.zeros((), bool)


@for_each_member.def_vmap
def _over_members(size: int, _varies: Any, *arguments: Any) -> tuple[Array, bool]:
    return jnp.broadcast_to(for_each_member(*arguments), (size,)), True
