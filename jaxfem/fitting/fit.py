"""Minimising a loss, in one compiled loop."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import stored_zeros, with_row
from jaxfem.base.checks import require_count
from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import compiled
from jaxfem.base.progress import StepBar
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree, replace
from jaxfem.base.tracing import epsilon, is_traced
from jaxfem.base.warn import warn
from jaxfem.fitting.bounds import Bounds, Limits, state_bounds
from jaxfem.fitting.directions import UsersOptimizer, users_optimizer
from jaxfem.fitting.groups import Groups
from jaxfem.fitting.line_search import Point
from jaxfem.fitting.minimiser import Minimiser, Phase, Search
from jaxfem.fitting.objective import Loss, Params, flatten
from jaxfem.fitting.packing import Packing
from jaxfem.linear.settings import require_tolerance

if TYPE_CHECKING:
    from optax import GradientTransformation

MAX_STEPS = 10**8


@pytree
class Fit:
    """The result of `fit`.

    Attributes:
        params, loss: the best finite point that was seen.
        history: the loss at the start and after each step. Under a transformation it has max_steps + 1
            entries, and repeats the last.
        converged: whether the loss had stopped falling, at a point where it curves up again close by in each parameter.
        steps: the number of steps taken.
    """

    params: Any
    loss: Array
    history: Array
    converged: Array
    steps: Array

    def __repr__(self) -> str:
        return f"Fit(loss={self.loss}, converged={self.converged}, steps={self.steps})"


@standard_promotion
def fit(
    loss: Loss,
    params: Params,
    *,
    optimizer: "GradientTransformation | None" = None,
    bounds: Limits = None,
    max_steps: int = 1000,
    tol: float | None = None,
    progress: bool = False,
) -> Fit:
    """Minimise `loss(params)` over any pytree of real parameters. Works under `jit` and `vmap`.

    A step on which the loss is NaN, as it is where a solve fails, is shortened until it is not.

    Args:
        optimizer: any optax optimizer. By default L-BFGS, on parameters scaled by their size.
        bounds: `(low, high)` for all, or a dict of such pairs by key. None is no bound.
        tol: the relative change, of the loss or of the parameters, that counts as none. By default 1e-10,
            or 1e-6 in float32.
        progress: show a bar.

    Example:
        >>> print(f"{fem.fit(lambda a: (a - 3) ** 2, 1.0).params:.4f}")
        3.0000
    """
    objective, start, unravel = flatten(loss, params)
    max_steps = require_count(max_steps, "max_steps", 0, MAX_STEPS)
    tol = require_tolerance(max(1e-10, 8 * epsilon()) if tol is None else tol)
    groups = Groups(Packing.of(params, "params"))
    limits = state_bounds(bounds, params, groups.packing)
    within = objective if limits is None else lambda x: objective(limits.clip(x))
    directions = None if optimizer is None else users_optimizer(optimizer, within, start, unravel)
    evaluate = trace(jax.value_and_grad(objective), start, differentiable=False)
    bar = StepBar(max_steps) if progress else None
    result, without_gradient = minimise(
        evaluate, start, directions, limits, tol, groups=groups, max_steps=max_steps, bar=bar
    )
    if is_traced(result):
        return result
    if not np.isfinite(float(result.loss)):
        warn("the loss is not finite at the starting point, so nothing was fitted. Call loss(params) to see why.")
    elif np.any(without_gradient):
        warn(groups.gradient_warning(without_gradient))
    # Cut on the host, since each new length would be compiled.
    return replace(result, history=jax.device_put(np.asarray(result.history)[: int(result.steps) + 1]))


@compiled
def minimise(
    evaluate: Closure,
    start: Array,
    optimizer: UsersOptimizer | None,
    bounds: Bounds | None,
    tol: Any,
    *,
    groups: Groups,
    max_steps: int,
    bar: StepBar | None,
) -> tuple[Fit, Array]:
    """The result, and the parameters that never had a gradient."""
    minimiser = Minimiser(groups, tol, max_steps, bounds)
    start = start if bounds is None else bounds.admitted(start)

    def turn(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search, history = state
        search = minimiser.advance(search, Point(search.asked, *evaluate(search.asked)))
        if bar is not None:
            jax.debug.callback(bar.update, search.steps, search.best.value)
        return search, with_row(history, search.steps, search.point.value)

    first = minimiser.begin(start, optimizer), stored_zeros((max_steps + 1,), start.dtype)
    end, history = lax.while_loop(lambda state: state[0].phase < Phase.CONVERGED, turn, first)
    if bar is not None:
        jax.debug.callback(bar.close, end.steps)
    history = jnp.where(jnp.arange(max_steps + 1) <= end.steps, history, end.point.value)
    without_gradient = groups.without_gradient(end.had_gradient)
    converged = (end.phase == Phase.CONVERGED) & ~without_gradient.any()
    return Fit(groups.packing.unpack(end.best.x), end.best.value, history, converged, end.steps), without_gradient
