"""How single array operations apply to a batch that lies along the last axis.

Each rule is here because `benchmarks/batch_rules.py` shows a batch to be slower without it. Arithmetic, gathers,
slices, plain reductions and broadcasts gain nothing, so they go to `vmap`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import tally, total
from jaxfem.base.jaxprs import bind

FOLDS, SHORT = 12, 32


class Operation(NamedTuple):
    """An equation of a jaxpr with its operands. Those that vary have one more axis, of `size` members."""

    equation: Any
    operands: list[Any]
    size: int

    @property
    def params(self) -> dict[str, Any]:
        return self.equation.params

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """The operands' shapes for one member."""
        return [variable.aval.shape for variable in self.equation.invars]

    @property
    def result_shape(self) -> tuple[int, ...]:
        return self.equation.outvars[0].aval.shape

    @property
    def varies(self) -> list[bool]:
        return [np.ndim(operand) > len(shape) for operand, shape in zip(self.operands, self.shapes)]

    def widened(self) -> list[Array]:
        return [widen(operand, shape, self.size) for operand, shape in zip(self.operands, self.shapes)]

    def bind(self, *operands: Any, **changes: Any) -> Any:
        return bind(self.equation, operands, **changes)

    def by_vmap(self, out_axes: int | None = -1) -> Any:
        """Right for any operation, at the price of moving the axis."""
        return jax.vmap(self.bind, [-1 if varies else None for varies in self.varies], out_axes)(*self.operands)


def widen(value: Any, shape: tuple[int, ...], size: int) -> Array:
    """The value with the batch's axis, if it has only one member's `shape`."""
    return value if np.ndim(value) > len(shape) else lax.broadcast_in_dim(value, (*shape, size), range(len(shape)))


def _reshape(op: Operation) -> Array:
    return op.by_vmap() if op.params["dimensions"] else lax.reshape(op.operands[0], (*op.result_shape, op.size))


def _dynamic_update(op: Operation) -> Array:
    if any(op.varies[2:]):
        return op.by_vmap()
    target, update = (widen(operand, shape, op.size) for operand, shape in zip(op.operands[:2], op.shapes))
    return op.bind(target, update, *op.operands[2:], jnp.zeros_like(op.operands[2]))


def _scatter(op: Operation) -> Array:
    if op.varies[1]:
        return op.by_vmap()
    axes, (target, _, updates) = op.params["dimension_numbers"], op.widened()
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, updates.ndim - 1))
    return op.bind(target, op.operands[1], updates, dimension_numbers=axes)


def _dot(op: Operation) -> Array:
    if not op.varies[0]:
        return op.bind(*op.operands)
    if len(op.shapes[1]) == 1 and op.params["dimension_numbers"] == (((len(op.shapes[0]) - 1,), (0,)), ((), ())):
        left, right = op.widened()
        terms = left * jnp.broadcast_to(right, left.shape)
        return _sum_rows(terms) if terms.ndim == 2 else terms.sum(-2)
    return op.by_vmap()


def _reduce(op: Operation) -> list[Array]:
    """For `in_one_pass`. Over a long axis, plain reductions are quicker, since they vectorise along the batch."""
    steps, axes = [equation.primitive.name for equation in op.params["jaxpr"].jaxpr.eqns], op.params["dimensions"]
    parts, sums = op.widened()[: len(steps)], steps.count("add")
    if np.prod([op.shapes[0][axis] for axis in axes]) <= SHORT:
        return op.bind(*parts, *op.operands[len(steps) :])
    return tally(parts[:sums], parts[sums:], axes)


def _sum_rows(terms: Array) -> Array:
    """Folding the rows first fuses with what computes them, and leaves too little for XLA to start threads on."""
    height = len(terms) // FOLDS
    if height < FOLDS:
        return terms.sum(0)
    *folds, rest = jnp.split(terms, height * np.arange(1, FOLDS + 1))
    return total(folds).sum(0) + rest.sum(0)


ARRAY_RULES: dict[str, Callable[[Operation], Any]] = {
    "reshape": _reshape,
    "dynamic_update_slice": _dynamic_update,
    "scatter": _scatter,
    "scatter-add": _scatter,
    "dot_general": _dot,
    "reduce": _reduce,
}
