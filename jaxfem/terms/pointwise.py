"""Applying users' functions of one point at many points."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxfem.base.checks import users_code
from jaxfem.base.closure import Closure
from jaxfem.base.drivers import compiled, in_numpy
from jaxfem.base.tracing import number_type

# Rows of points are padded to this length times a power of two.
LEAST_ROW = 2048


def map_points(function: Callable[..., Any], what: str, *arguments: Any) -> Any:
    """Map a function over the last two axes, (points, cells), of its arguments. Axes of length 1 broadcast."""
    grid = np.broadcast_shapes(*(leaf.shape[-2:] for leaf in jax.tree.leaves(arguments)))
    if in_numpy():
        return _in_padded_row(function, what, grid, arguments)

    def is_constant(leaf: Array) -> bool:
        return leaf.shape[-2:] == (1, 1) != grid

    def spread(leaf: Array) -> Array:
        return leaf[..., 0, 0] if is_constant(leaf) else jnp.broadcast_to(leaf, leaf.shape[:-2] + grid)

    axes = jax.tree.map(lambda leaf: None if is_constant(leaf) else -1, arguments)
    # One map over both axes would need a reshape, which makes XLA store all the points' coordinates.
    mapped, leaves = jax.vmap(jax.vmap(function, axes, -1), axes, -1), jax.tree.map(spread, arguments)
    with at_one_point(what):
        return mapped(*leaves)


def _in_padded_row(function: Callable[..., Any], what: str, grid: tuple[int, ...], arguments: Any) -> Any:
    """Users' functions are written in JAX, so these alone are compiled. The next mesh is padded to the same size.

    A traced function is one program. Any other runs one operation at a time, as it would in the user's own hands.
    """
    count = math.prod(grid)
    size = LEAST_ROW << ((max(count, 1) - 1) // LEAST_ROW).bit_length()

    def in_row(leaf: Any) -> np.ndarray:
        row = np.empty((*leaf.shape[:-2], size), number_type(np.iscomplexobj(leaf)))
        row[..., :count].reshape(*leaf.shape[:-2], *grid)[...] = leaf
        # Made-up points could make the function fail.
        row[..., count:] = row[..., :1]
        return row

    rows = jax.tree.map(in_row, arguments)
    with at_one_point(what):
        if isinstance(function, Closure | Partial):
            results = _along_row(function, *rows)
        else:
            results = jax.vmap(function, -1, -1)(*jax.device_put(rows))
    return jax.tree.map(lambda row: np.asarray(row)[..., :count].reshape(*row.shape[:-1], *grid), results)


@compiled
def _along_row(function: Callable[..., Any], *rows: Any) -> Any:
    return jax.vmap(function, -1, -1)(*rows)


@contextmanager
def at_one_point(what: str) -> Iterator[None]:
    """Mapped over the points, a user's small product becomes a large one, which a GPU would round to ten bits."""
    with users_code(what), jax.default_matmul_precision("highest"):
        yield


def as_seen(vectors: Array) -> Array:
    """Points or gradients (..., dim, points, cells) as users see them: without that axis in 1D."""
    return vectors[..., 0, :, :] if vectors.shape[-3] == 1 else vectors
