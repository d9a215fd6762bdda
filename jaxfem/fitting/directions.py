"""Where each step of a fit heads: by our L-BFGS, or by the user's optimizer. Parameters are one flat vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from jaxfem.base.arrays import block_diagonals, largest, matmul, power_of_two, stored_zeros
from jaxfem.base.closure import Closure, trace
from jaxfem.base.pytree import pytree, replace
from jaxfem.fitting.line_search import Point, search_finite, search_wolfe

# Zeroes the entries of parameters that press against a bound.
Mask = Callable[[Array], Array]

MEMORY = 20
# The first step moves the steepest parameter by this share of its size.
FIRST_STEP = 0.25


@pytree
class Lbfgs:
    """Limited-memory BFGS, which sees the parameters in `units`.

    `trail` (2, MEMORY + 1, n) holds the latest points and their gradients, oldest first.
    """

    trail: Array
    units: Array
    search = staticmethod(search_wolfe)
    restarts = True

    @staticmethod
    def empty(x: Array) -> "Lbfgs":
        return Lbfgs(stored_zeros((2, MEMORY + 1, len(x)), x.dtype), x)

    @staticmethod
    def at(point: Point, sizes: Array) -> "Lbfgs":
        return Lbfgs(jnp.broadcast_to(_scaled(point, sizes), (2, MEMORY + 1, len(sizes))), sizes)

    def propose(self, point: Point, on_free: Mask) -> tuple[Array, "Lbfgs"]:
        trail = jnp.concatenate([self.trail[:, 1:], _scaled(point, self.units)], axis=1)
        steps, changes = on_free(trail[:, 1:] - trail[:, :-1])
        return -self.units * inverse_hessian_times(steps, changes, on_free(trail[1, -1])), replace(self, trail=trail)


def _scaled(point: Point, units: Array) -> Array:
    return jnp.stack([point.x / units, point.gradient * units])[:, None]


def inverse_hessian_times(steps: Array, changes: Array, gradient: Array) -> Array:
    """The two-loop recursion, with each loop as one triangular solve (Byrd, Nocedal and Schnabel, 1994).

    It equals optax's `scale_by_lbfgs`, which takes longer to import and compile than a small fit takes to run.
    Pairs along which the loss does not curve up are left out, and so are the empty ones of a fresh start.
    """
    # With the gradient at unit size, the products stay in range whatever the unit of the loss.
    shrink = power_of_two(largest(gradient))[1]
    changes, gradient = changes * shrink, gradient * shrink
    products = matmul(steps, changes.T)
    curvatures = block_diagonals(products[None])[0]
    used = curvatures > 0
    upper = jnp.where(used[:, None] & used, products, jnp.eye(len(used), dtype=products.dtype))
    first = solve_triangular(upper, jnp.where(used, matmul(steps, gradient), 0))
    latest = jnp.arange(len(used)) == jnp.where(used, jnp.arange(len(used)), -1).max()
    scale = jnp.where(latest, curvatures / (changes * changes).sum(1), 0).sum()
    scale = jnp.where(scale > 0, scale, FIRST_STEP / largest(gradient))
    guess = scale * (gradient - matmul(first, changes))
    second = solve_triangular(upper, jnp.where(used, curvatures * first - matmul(changes, guess), 0), trans=1)
    return guess + matmul(second, steps)


@pytree
class UsersOptimizer:
    """`update(point, state)` gives the move and the next state."""

    state: Any
    update: Closure
    search = staticmethod(search_finite)
    restarts = False

    def propose(self, point: Point, on_free: Mask) -> tuple[Array, "UsersOptimizer"]:
        move, state = self.update(point._replace(gradient=on_free(point.gradient)), self.state)
        return move, replace(self, state=state)


def users_optimizer(
    optimizer: Any, objective: Callable[[Array], Array], start: Array, unravel: Callable[[Array], Any]
) -> UsersOptimizer:
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimizer, such as optax.adam(0.01), not {optimizer!r}.")
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def value_fn(params: Any) -> Array:
        value = objective(ravel_pytree(params)[0])
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def update(point: Point, state: Any) -> tuple[Array, Any]:
        gradient = unravel(point.gradient)
        extras = {"value": point.value, "grad": gradient, "value_fn": value_fn}
        move, following = optimizer.update(gradient, state, unravel(point.x), **extras)
        return ravel_pytree(move)[0], jax.tree.map(lambda new, old: new.astype(old.dtype), following, state)

    state = jax.tree.map(jnp.asarray, optimizer.init(unravel(start)))
    point = Point(start, jax.ShapeDtypeStruct((), start.dtype), start)  # type: ignore[arg-type]
    return UsersOptimizer(state, trace(update, point, state, differentiable=False))
