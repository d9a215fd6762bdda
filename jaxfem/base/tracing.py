"""Working under JAX's transformations."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend import core

from jaxfem.base.drivers import in_numpy, xp

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_transformation() -> bool:
    """Whether `jit`, `vmap` or a derivative is tracing the caller, even if only through a closure."""
    inside = core.get_opaque_trace_state()
    with jax.core.eval_context():
        return inside != core.get_opaque_trace_state()


def real() -> np.dtype:
    """JAX's current floating-point type."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def number_type(is_complex: bool) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.complex128) if is_complex else real()


def as_pairs(values: Any, axis: int = -1) -> Array:
    """Numbers as their real and imaginary parts, along a new axis."""
    return xp.stack([xp.real(values), xp.imag(values)], axis)


def from_pairs(values: Any, axis: int = -1) -> Array:
    first, second = (values[(slice(None),) * (axis % values.ndim) + (k,)] for k in range(2))
    return first + 1j * second if in_numpy() else lax.complex(first, second)


def epsilon() -> float:
    return float(np.finfo(real()).eps)


def as_real(value: Any) -> Array:
    return xp.asarray(value, real())


def on_device(tree: T) -> T:
    """Host index arrays as int32 device arrays, so that no call has to copy them again."""

    def put(leaf: np.ndarray) -> Any:
        return (
            leaf
            if leaf.dtype.kind == "f"
            else jax.device_put(np.ascontiguousarray(leaf, bool if leaf.dtype == bool else np.int32))
        )

    with jax.ensure_compile_time_eval():
        return jax.tree.map(put, tree)


def opaque(tree: T) -> T:
    """Hide closed-over arrays from XLA's constant folder, which takes minutes over a large mesh.

    One barrier a leaf, so that unused leaves are still dropped.
    """
    return tree if in_numpy() else jax.tree.map(lax.optimization_barrier, tree)


def when(condition: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` if the condition holds, and else `otherwise`.

    A batched `cond` runs both branches. This runs `compute` only if some member needs it.
    """
    if in_numpy():
        return compute() if condition else otherwise
    return lax.cond(any_member(condition), lambda: select(condition, compute(), otherwise), lambda: otherwise)


@custom_vmap
def any_member(condition: Array) -> Array:
    """The condition, or under `vmap`, whether it holds for any member."""
    return condition


@any_member.def_vmap
def _over_members(_size: int, _varies: Any, condition: Array) -> tuple[Array, bool]:
    return any_member(condition.any()), False


def select(condition: Array, chosen: T, otherwise: T) -> T:
    if in_numpy():
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def nan_unless(condition: Array, values: Array) -> Array:
    """The values, or NaN. A product, so that derivatives turn NaN too: `where` would make them zero."""
    return values * xp.where(condition, 1, np.nan).astype(values.dtype)


def varying(tree: T, tangents: T) -> tuple[Callable[[list[Array]], T], list[Array], list[Array]]:
    """In a derivative rule: the tree as a function of just the arrays that change, their values, and their changes."""
    (leaves, structure), changes = jax.tree.flatten(tree), jax.tree.leaves(tangents)
    chosen = [k for k, change in enumerate(changes) if not isinstance(change, jax.custom_derivatives.SymbolicZero)]

    def rebuilt(values: list[Array]) -> T:
        replaced = dict(zip(chosen, values))
        return jax.tree.unflatten(structure, (replaced.get(k, leaf) for k, leaf in enumerate(leaves)))

    return rebuilt, [leaves[k] for k in chosen], [changes[k] for k in chosen]
