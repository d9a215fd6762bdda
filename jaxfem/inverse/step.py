"""The minimum of the linearised problem, within the bounds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.fitting.bounds import Bounds
from jaxfem.inverse.curvature import Curvature, apply_inverse, spectrum
from jaxfem.inverse.jacobian import Map
from jaxfem.inverse.joint import Joint

MAX_ITERATIONS = 2000
MAX_EXCHANGES = 100
# After this many exchanges that leave no fewer parameters on the wrong side, they change sides one at a time.
PATIENCE = 10


class Quadratic(NamedTuple):
    """gradient·d + d·hessian(d) / 2. `curvature` factors that Hessian, or with fields, one that is near it."""

    gradient: Array
    hessian: Map
    curvature: Curvature
    joint: Joint

    def inverse(self, free: Array | None, damping: Any = 0.0) -> Map:
        """The inverse of the Hessian's free rows and columns: exact with no fields, and else a preconditioner."""
        design = self.curvature.design
        dense = spectrum(design if free is None else design * free[: self.joint.few])
        return _masked(lambda load: apply_inverse(self.curvature, dense, self.joint, load, damping), free)

    def solve(self, load: Array, free: Array | None, damping: Any, accuracy: float) -> tuple[Array, Array]:
        """The free parameters' response to a load, and whether it was found."""
        inverse = self.inverse(free, damping)
        if not self.joint.fields:
            return inverse(load), jnp.ones((), bool)
        return conjugate_gradients(_masked(self.hessian, free), inverse, load, accuracy)


def target_of(
    quadratic: Quadratic, x: Array, bounds: Bounds | None, damping: Array, accuracy: float
) -> tuple[Array, Array]:
    """Where a whole step from x ends, and whether that was found.

    With bounds, all the parameters on the wrong side change sides at once, between being free and being held at a
    bound (block principal pivoting; Júdice and Pires, 1994). That needs no further solve of the model.
    """
    if bounds is None:
        step, found = quadratic.solve(-quadratic.gradient, None, damping, accuracy)
        return x + step, found
    few, scale = quadratic.joint.few, quadratic.curvature.scale
    stiffening = jnp.pad(damping * jnp.where(scale < jnp.inf, scale, 0) ** 2, (0, len(x) - few))

    def exchange(state: tuple[Array, ...]) -> tuple[Array, ...]:
        side, _, _, _, fewest, since, count = state
        held = jnp.where(side < 0, bounds.low, jnp.where(side > 0, bounds.high, x))
        step, found = quadratic.solve(-quadratic.gradient - quadratic.hessian(held - x), side == 0, damping, accuracy)
        target = held + step
        slope = quadratic.gradient + quadratic.hessian(target - x) + stiffening * (target - x)
        wanted = jnp.where(side == 0, 1 * (target > bounds.high) - (target < bounds.low), side)
        wanted = jnp.where((side * slope > 0) & (bounds.low < bounds.high), 0, wanted).astype(side.dtype)
        wrong = jnp.sum(wanted != side, dtype=jnp.int32)
        since = jnp.where(wrong < fewest, 0, since + 1)
        chosen = (since <= PATIENCE) | (jnp.arange(len(x)) == jnp.argmax(wanted != side))
        return jnp.where(chosen, wanted, side), target, found, wrong, jnp.minimum(wrong, fewest), since, count + 1

    side = jnp.where(bounds.blocked(x, -quadratic.gradient), jnp.where(x <= bounds.low, -1, 1), 0).astype(jnp.int32)
    many, zero = jnp.int32(len(x) + 1), jnp.int32(0)
    start = side, x, jnp.ones((), bool), many, many, zero, zero
    _, target, found, wrong, *_ = lax.while_loop(
        lambda state: (state[3] > 0) & (state[6] < MAX_EXCHANGES), exchange, start
    )
    return bounds.clip(target), found & (wrong == 0)


def conjugate_gradients(multiply: Map, precondition: Map, load: Array, accuracy: float) -> tuple[Array, Array]:
    """The solution, and whether its error in the energy norm came below `accuracy` times its own size.

    JAX's version stops on the residual's length, which adds up parameters of different units.
    """

    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, residual, direction, before, energy, count = state
        preconditioned = precondition(residual)
        left = jnp.abs((residual * preconditioned).sum())
        direction = preconditioned + left / before * direction
        product = multiply(direction)
        bend = (direction * product).sum()
        length = jnp.where(left == 0, 0, jnp.where(bend > 0, left / bend, jnp.nan))
        return x + length * direction, residual - length * product, direction, left, energy + length * left, count + 1

    def unsolved(state: tuple[Array, ...]) -> Array:
        return state[3] > accuracy**2 * state[4]

    zeros, zero = jnp.zeros_like(load), jnp.zeros((), load.dtype)
    start = zeros, load, zeros, zero + jnp.inf, zero, jnp.int32(0)
    end = lax.while_loop(lambda state: unsolved(state) & (state[5] < MAX_ITERATIONS), turn, start)
    return end[0], ~unsolved(end) & jnp.isfinite(end[4])


def _masked(function: Map, free: Array | None) -> Map:
    return function if free is None else lambda x: jnp.where(free, function(jnp.where(free, x, 0)), 0)
