"""Where each step of a fit heads: by our L-BFGS, or by the user's optimizer. Parameters are one flat vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfem.base.arrays import largest
from jaxfem.base.closure import Closure, trace
from jaxfem.base.pytree import pytree, replace
from jaxfem.fitting.line_search import Point, search_finite, search_wolfe

MEMORY = 20
# The first step moves the steepest parameter by this share of its size.
FIRST_STEP = 0.25


@pytree
class Lbfgs:
    """optax's L-BFGS, which sees the parameters in `units`, and the loss in `loss_unit`."""

    state: Any
    units: Array
    loss_unit: Array
    search = staticmethod(search_wolfe)
    restarts = True

    @staticmethod
    def at(point: Point, sizes: Array) -> "Lbfgs":
        steepest = largest(point.gradient * sizes)
        return Lbfgs(_lbfgs().init(point.x), sizes, jnp.where(steepest > 0, steepest / FIRST_STEP, 1))

    def propose(self, point: Point) -> tuple[Array, "Lbfgs"]:
        gradient = point.gradient * self.units / self.loss_unit
        uphill, state = _lbfgs().update(gradient, self.state, point.x / self.units)
        return -uphill * self.units, replace(self, state=state)


def _lbfgs() -> Any:
    import optax

    return optax.scale_by_lbfgs(MEMORY)


@pytree
class UsersOptimizer:
    """`update(point, state)` gives the move and the next state."""

    state: Any
    update: Closure
    search = staticmethod(search_finite)
    restarts = False

    def propose(self, point: Point) -> tuple[Array, "UsersOptimizer"]:
        move, state = self.update(point, self.state)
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
