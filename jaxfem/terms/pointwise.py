"""Applying users' functions of one point at many points."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfem.base.checks import users_code


def map_points(function: Callable[..., Any], what: str, *arguments: Any) -> Any:
    """Map a function over the last two axes, (points, cells), of its arguments. Axes of length 1 broadcast."""
    grid = jnp.broadcast_shapes(*(leaf.shape[-2:] for leaf in jax.tree.leaves(arguments)))

    def is_constant(leaf: Array) -> bool:
        return leaf.shape[-2:] == (1, 1) != grid

    def spread(leaf: Array) -> Array:
        return leaf[..., 0, 0] if is_constant(leaf) else jnp.broadcast_to(leaf, leaf.shape[:-2] + grid)

    axes = jax.tree.map(lambda leaf: None if is_constant(leaf) else -1, arguments)
    # One map over both axes would need a reshape, which makes XLA store all the points' coordinates.
    mapped, leaves = jax.vmap(jax.vmap(function, axes, -1), axes, -1), jax.tree.map(spread, arguments)
    with at_one_point(what):
        return mapped(*leaves)


@contextmanager
def at_one_point(what: str) -> Iterator[None]:
    """Mapped over the points, a user's small product becomes a large one, which a GPU would round to ten bits."""
    with users_code(what), jax.default_matmul_precision("highest"):
        yield


def as_seen(vectors: Array) -> Array:
    """Points or gradients (..., dim, points, cells) as users see them: without that axis in 1D."""
    return vectors[..., 0, :, :] if vectors.shape[-3] == 1 else vectors
