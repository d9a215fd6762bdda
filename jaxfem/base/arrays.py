"""Array operations in the forms that XLA compiles well."""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.drivers import in_numpy, stop_gradient, xp

# Up to this many terms, a written-out sum fuses with its neighbours and beats a matrix product.
UNROLLED_TERMS = 9
# Larger constants would swell the program for a gain that is small beside the time that it runs.
MAX_STORED_ZEROS = 2**15
# Beyond this many numbers, XLA's own reductions run enough faster than `tally` to repay their kernels.
MAX_TALLIED = 2**13
IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(values: Any, indices: Any) -> Array:
    """`values[indices]` for indices known to be in range, which spares a clamp on every read."""
    values, indices = xp.asarray(values), xp.asarray(indices)
    if in_numpy():
        return values.take(indices, 0)
    # Written as the gather itself, which is traced several times as fast as an index expression.
    form = lax.GatherDimensionNumbers(tuple(range(indices.ndim, indices.ndim + values.ndim - 1)), (0,), (0,))
    places = lax.expand_dims(indices, (indices.ndim,))
    return lax.gather(values, places, form, (min(1, len(values)), *values.shape[1:]), mode="promise_in_bounds")


def unstack(values: Array) -> Any:
    """`list(values)` as one operation."""
    return list(values) if in_numpy() else jnp.unstack(values)


def padded(vector: Array, before: int, after: int) -> Array:
    """`pad` with zeros, which in NumPy takes 20 microseconds."""
    if not in_numpy():
        return jnp.pad(vector, (before, after))
    return xp.concatenate([np.zeros(before, vector.dtype), vector, np.zeros(after, vector.dtype)])


def row_at(values: Array, index: Any) -> Array:
    """`values[index]` for a loop's counter."""
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def with_row(values: Array, index: Any, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, row, index, 0, allow_negative_indices=False)


def segment_sum(values: Array, segments: Any, count: int) -> Array:
    """Sum `values` into `count` bins; `segments` has the shape of their leading axes."""
    return scatter_add(stored_zeros((count, *values.shape[segments.ndim :]), values.dtype), segments, values)


def scatter_add(start: Array, segments: Any, values: Array) -> Array:
    """`start.at[segments].add(values)`, for indices known to be in range."""
    if in_numpy():
        return _binned(start, np.asarray(segments), values)
    window = () if math.prod(start.shape[1:]) == 1 else start.shape[1:]
    values = values.reshape(*segments.shape, *window)
    if segments.ndim > 1 and segments.size:
        # Fused with the flattening, whatever a cell's entries share would be computed again for each.
        values = unfused(values)
    # XLA rewrites any other form of scatter into this one, and copies the values to do so.
    form = lax.ScatterDimensionNumbers(tuple(range(1, len(window) + 2)), (), (0,))
    places, updates = segments.reshape(-1, 1), values.reshape(segments.size, 1, *window)
    sums = lax.scatter_add(start.reshape(len(start), *window), places, updates, form, mode="promise_in_bounds")
    return sums.reshape(start.shape)


def _binned(start: Any, segments: np.ndarray, values: Any) -> Any:
    """NumPy's own `add.at` is many times as slow for blocks."""
    if np.iscomplexobj(values):
        return _binned(start.real, segments, values.real) + 1j * _binned(start.imag, segments, values.imag)
    bins, columns = segments.astype(np.intp).ravel(), values.reshape(segments.size, math.prod(start.shape[1:])).T
    if len(columns) > UNROLLED_TERMS:
        bins, columns = (bins[:, None] * len(columns) + np.arange(len(columns))).ravel(), values.reshape(1, -1)
    sums = np.array([np.bincount(bins, column, start.size // len(columns)) for column in columns], start.dtype)
    return start + sums.T.reshape(start.shape)


def stored_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """`jnp.zeros`, to scatter into. XLA compiles a kernel to fill each new shape, but copies a constant without one."""
    if in_numpy() or not 1 < math.prod(shape) <= MAX_STORED_ZEROS or not jnp.issubdtype(dtype, np.floating):
        return xp.zeros(shape, dtype)
    zeros = np.zeros(shape, dtype)
    # A constant whose entries all have the same bits would become a fill again.
    zeros.flat[0] = -0.0
    return jnp.asarray(zeros)


def unfused(values: Array) -> Array:
    """The values, stored once. XLA would compute them again inside every gather that reads them."""
    if in_numpy():
        return values
    if jax.__version_info__ >= (0, 11):
        return lax.optimization_barrier(values)
    # Earlier releases drop barriers before they fuse, but never fuse across a scatter. This one adds nothing.
    return values.at[(lax.optimization_barrier(np.zeros(2, np.int32)),) * values.ndim].add(0, **IN_BOUNDS)


def total(terms: Iterable[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def matmul(left: Any, right: Any) -> Array:
    """A matrix product in full precision: by default GPUs round float32 operands to ten bits."""
    return left @ right if in_numpy() else jnp.matmul(left, right, precision=lax.Precision.HIGHEST)


def contract(table: Any, values: Array) -> Array:
    """Σₖ table[i, k] values[..., k, cell], of shape (..., i, cells).

    The table is (i, k), or (i, k, cells) where it differs from cell to cell.
    """
    if isinstance(table, np.ndarray):
        table = table.astype(values.dtype) if np.isrealobj(table) else table
    terms = table.shape[1]
    if terms <= UNROLLED_TERMS and not (in_numpy() and table.ndim == 2 and terms == values.shape[-2] > 1):
        table = table if table.ndim == 3 else table[:, :, None]
        return total(table[:, k] * values[..., k : k + 1, :] for k in range(terms))
    if table.ndim == 2:
        return matmul(table, values)
    return xp.einsum("ikc,...kc->...ic", table, values) if in_numpy() else (table * values[..., None, :, :]).sum(-2)


def block_product(left: Array, right: Array) -> Array:
    """Products of many tiny matrices: (..., a, b) with (..., b, c)."""
    return total(left[..., :, k : k + 1] * right[..., k : k + 1, :] for k in range(left.shape[-1]))


def block_apply(blocks: Array, vectors: Array) -> Array:
    """Tiny matrices (..., a, b) applied to vectors (..., b)."""
    return total(blocks[..., k] * vectors[..., k : k + 1] for k in range(blocks.shape[-1]))


def block_diagonals(blocks: Array) -> Array:
    """`jnp.diagonal` of tiny matrices (n, c, c), as one slice in place of a branch for each platform."""
    count, size, _ = blocks.shape
    flat = blocks.reshape(count, size**2)
    return flat[:, :: size + 1] if in_numpy() else lax.slice(flat, (0, 0), flat.shape, (1, size + 1))


def safe_sqrt(squares: Array) -> Array:
    """With slope zero at zero, where an infinite one would make a whole gradient NaN."""
    return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))


def tally(sums: Sequence[Array] = (), maxima: Sequence[Array] = (), axis: Any = None) -> Any:
    """The sums and then the maxima of some arrays of one shape, over an axis or over all. They have no derivative.

    A maximum of whole numbers is at least zero. JAX 0.10's of a long array passes over NaN, so only a sum shows that.
    """
    parts = stop_gradient([*sums, *maxima])
    if in_numpy() or parts[0].size > MAX_TALLIED and parts[0].dtype.kind == "f":
        return [x.sum(axis) if k < len(sums) else x.max(axis, initial=_least(x)) for k, x in enumerate(parts)]
    return in_one_pass(parts, len(sums), np.atleast_1d(range(parts[0].ndim) if axis is None else axis).tolist())


def in_one_pass(parts: Sequence[Array], sums: int, axes: Sequence[int]) -> list[Array]:
    """`tally` as one kernel, which also computes the parts. XLA makes three or four of each plain reduction."""
    steps = [lax.add if k < sums else lax.max for k in range(len(parts))]
    starts = [np.zeros((), x.dtype) if k < sums else _least(x) for k, x in enumerate(parts)]
    if len(parts) == 1:
        # XLA leaves a reduction whole only if it has several results, and all are used.
        return [steps[0](*in_one_pass([*parts, lax.full_like(parts[0], starts[0])], 2 * sums, axes))]
    return lax.reduce(list(parts), starts, lambda *sides: [step(a, b) for step, a, b in zip(steps, *sides)], axes)


def _least(like: Array) -> Any:
    return np.array(-np.inf if like.dtype.kind == "f" else 0, like.dtype)


def largest(values: Array) -> Array:
    """The largest magnitude, with no derivative."""
    return tally(maxima=[xp.abs(values)])[0]


def euclidean(values: Array, axis: int | None = None) -> Array:
    """The norm, with no derivative."""
    return xp.sqrt(tally([values * values], axis=axis)[0])


def any_of(flags: Array) -> Array:
    return tally(maxima=[flags])[0]


def all_finite(values: Array) -> Array:
    """As one sum, which XLA runs without an array of flags in between."""
    return xp.isfinite(tally([values - values])[0])


def unit_scale(values: Array) -> Array:
    """A power of two near the largest magnitude, by which division is exact. It is 1 for zeros."""
    return power_of_two(largest(values))[0]


def power_of_two(size: Array) -> tuple[Array, Array]:
    """The power of two just below a size, and its reciprocal. Both are 1 if the size is zero or not finite.

    Work on the bits fuses with its neighbours, where a logarithm and a division would each be a kernel.
    """
    info = jnp.finfo(size.dtype)
    bias = np.dtype(f"int{info.bits}").type(1 - info.minexp)
    exponent = xp.minimum(xp.maximum(size.view(bias.dtype) >> info.nmant, 1), 2 * bias - 1)
    exponent = xp.where((size > 0) & (size < np.inf), exponent, bias)
    power, reciprocal = ((e << info.nmant).view(size.dtype) for e in (exponent, 2 * bias - exponent))
    return power, reciprocal


def inverse_permutation(order: np.ndarray) -> np.ndarray:
    inverse = np.empty(len(order), np.int32)
    inverse[order] = np.arange(len(order))
    return inverse
