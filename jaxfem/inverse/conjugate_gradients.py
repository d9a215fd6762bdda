"""Conjugate gradients for a Hessian whose every product may take two solves of the model."""

from typing import NamedTuple

from jax import Array

from jaxfem.base.arrays import matmul, stored_zeros, with_row
from jaxfem.base.drivers import flow, xp
from jaxfem.inverse.jacobian import MAX_ENTRIES, Map

MAX_ITERATIONS = 2000
MAX_KEPT = 512


class Progress(NamedTuple):
    """`energy` is x·load, and `left` the preconditioned residual's square. `kept` holds residuals, plain and not."""

    x: Array
    residual: Array
    direction: Array
    left: Array
    energy: Array
    kept: Array
    iterations: Array


def conjugate_gradients(
    multiply: Map, precondition: Map, load: Array, accuracy: float, *, orthogonal: bool
) -> tuple[Array, Array]:
    """The solution, and whether its error in the energy norm came below `accuracy` times its own size.

    JAX's version stops on the residual's length, which adds up parameters of different units. `orthogonal` keeps the
    residuals so, without which rounding makes CG find the best measured directions again and again.
    """
    rows = min(MAX_KEPT, len(load), MAX_ENTRIES // (2 * len(load))) * orthogonal

    def turn(state: Progress) -> Progress:
        x, residual, direction, before, energy, kept, count = state
        if rows:
            residual = residual - matmul(matmul(kept[:rows, 1], residual), kept[:rows, 0])
        preconditioned = precondition(residual)
        left = xp.abs((residual * preconditioned).sum())
        if rows:
            pair = xp.where(left > 0, xp.stack([residual, preconditioned]) / left**0.5, 0)
            kept = with_row(kept, xp.minimum(count, rows), pair)
        direction = preconditioned + left / before * direction
        product = multiply(direction)
        bend = (direction * product).sum()
        length = xp.where(left == 0, 0, xp.where(bend > 0, left / bend, xp.nan))
        x, residual = x + length * direction, residual - length * product
        return Progress(x, residual, direction, left, energy + length * left, kept, count + 1)

    def unsolved(state: Progress) -> Array:
        return state.left > accuracy**2 * state.energy

    zeros, zero = xp.zeros_like(load), xp.zeros((), load.dtype)
    kept = stored_zeros((rows + 1, 2, len(load)), load.dtype) if rows else zero
    start = Progress(zeros, load, zeros, zero + xp.inf, zero, kept, xp.int32(0))
    end = flow.while_loop(lambda state: unsolved(state) & (state.iterations < MAX_ITERATIONS), turn, start)
    return end.x, ~unsolved(end) & xp.isfinite(end.energy)
