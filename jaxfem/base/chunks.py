"""Running `jax.vmap` on a CPU a few members at a time, so that their arrays stay in the cache."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.custom_batching import custom_vmap

from jaxfem.base.containment import for_each_member
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import varying

T = TypeVar("T")

# The unknowns of a chunk's members in all, and the fewest members that still make long runs of memory.
CHUNK_UNKNOWNS, LEAST_CHUNK = 70_000, 8


def in_chunks(
    function: Callable[..., T], unknowns: Callable[..., int], worth_it: Callable[..., Any]
) -> Callable[..., T]:
    """The same function, which must close over no traced value. Its derivatives are batched plainly.

    `unknowns` counts those of one member, from the arguments. `worth_it` picks the arguments of which some must vary,
    since what the members share is redone for each chunk.
    """
    mapped = custom_vmap(function)

    @mapped.def_vmap
    @standard_promotion
    def over_members(size: int, varies: Any, *arguments: Any) -> tuple[T, Any]:
        (leaves, tree), flags = jax.tree.flatten(arguments), jax.tree.leaves(varies)

        def one_member(own: list[Any]) -> T:
            parts = iter(own)
            return function(*jax.tree.unflatten(tree, [next(parts) if flag else x for x, flag in zip(leaves, flags)]))

        chunk = 1 << max(CHUNK_UNKNOWNS // unknowns(*arguments), LEAST_CHUNK).bit_length() - 1
        members = [leaf for leaf, flag in zip(leaves, flags) if flag]
        if size <= 2 * chunk or jax.default_backend() != "cpu" or not any(jax.tree.leaves(worth_it(*varies))):
            results = jax.vmap(one_member)(members)
        else:
            results = _by_chunk(jax.vmap(one_member), members, size, chunk)
        return results, jax.tree.map(lambda _: True, results)

    call = jax.custom_jvp(functools.partial(mapped))

    @functools.partial(call.defjvp, symbolic_zeros=True)
    @standard_promotion
    def plainly(primals: tuple, tangents: tuple) -> tuple[T, T]:
        rebuilt, values, changes = varying(primals, tangents)
        own = for_each_member(*lax.stop_gradient(jax.tree.leaves(primals)))

        def batched_alike(values: list[Any]) -> T:
            """JAX needs a rule's results to be batched as the function's are, which is all of them."""
            return jax.tree.map(lambda result: lax.select(own, result, result), function(*rebuilt(values)))

        return jax.jvp(batched_alike, (values,), (changes,))

    return call


def _by_chunk(function: Callable[[list[Any]], T], members: list[Any], size: int, chunk: int) -> T:
    """The last chunk overlaps the one before. `lax.map` would compile the function again for the remainder."""

    def from_start(start: Any) -> T:
        return function([lax.dynamic_slice_in_dim(leaf, start, chunk) for leaf in members])

    def turn(count: Any, results: T) -> T:
        start = lax.min(count * chunk, size - chunk)
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, start, 0), results, from_start(start)
        )

    empty = jax.tree.map(lambda part: lax.full((size, *part.shape[1:]), 0, part.dtype), jax.eval_shape(from_start, 0))
    return lax.fori_loop(0, -(-size // chunk), turn, empty)
