"""Minimising a loss, in one compiled loop."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import largest, stored_zeros, with_row
from jaxfem.base.checks import require_count
from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import compiled
from jaxfem.base.progress import StepBar
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree, replace
from jaxfem.base.tracing import epsilon, is_traced, select
from jaxfem.base.warn import warn
from jaxfem.fitting.bounds import Bounds, Limits, state_bounds
from jaxfem.fitting.constrained import ConstrainedMinimiser, Seen
from jaxfem.fitting.directions import UsersOptimizer, users_optimizer
from jaxfem.fitting.groups import Groups
from jaxfem.fitting.line_search import Point
from jaxfem.fitting.minimiser import CALM_STEPS, Minimiser, Phase
from jaxfem.fitting.objective import Loss, Params, flatten, with_constraints
from jaxfem.fitting.packing import Packing
from jaxfem.linear.settings import require_tolerance

if TYPE_CHECKING:
    from optax import GradientTransformation

MAX_STEPS = 10**8


@pytree
class Fit:
    """The result of `fit`. The last three attributes are None without constraints.

    Attributes:
        params, loss: the best finite point that was seen, or with constraints the last that was reached.
        history: the loss at the start and after each step. Under a transformation it has max_steps + 1
            entries, and repeats the last.
        converged: whether the loss had stopped falling, at a point where no parameters can lower it, alone or together,
            and where the constraints hold.
        steps: the number of steps taken.
        feasibility: the largest value of a constraint, or zero if all hold.
        optimality: the largest entry of the Lagrangian's gradient that no bound takes up.
        multipliers: shaped as the constraints; the rate at which the loss would fall if each were eased.
    """

    params: Any
    loss: Array
    history: Array
    converged: Array
    steps: Array
    feasibility: Array | None = None
    optimality: Array | None = None
    multipliers: Any = None

    def __repr__(self) -> str:
        more = "" if self.feasibility is None else f", feasibility={self.feasibility}, optimality={self.optimality}"
        return f"Fit(loss={self.loss}, converged={self.converged}, steps={self.steps}{more})"


class Ending(NamedTuple):
    """Why a fit may not have converged. `failed_at` is the last point that was not finite, and `failed_in` its step."""

    without_gradient: Array
    feasible: Any
    failed_at: Array
    failed_in: Array


@standard_promotion
def fit(
    loss: Loss,
    params: Params,
    *,
    optimizer: "GradientTransformation | None" = None,
    bounds: Limits = None,
    constraints: Callable[[Params], Any] | None = None,
    max_steps: int = 1000,
    tol: float | None = None,
    progress: bool = False,
) -> Fit:
    """Minimise `loss(params)` over any pytree of real parameters. Works under `jit` and `vmap`.

    A step on which the loss is NaN, as it is where a solve fails or a cell turns over, is shortened until it is not. A
    fit that has not converged warns, and says why.

    `converged` needs four tests to pass:

    1. Three steps in a row have changed the loss or the parameters by less than `tol`.
    2. No parameter can lower the loss by itself, over a relative step of `sqrt(tol)`. An array of over eight values is
       moved as a whole. If one could still gain a little, the fit starts afresh from there.
    3. The parameters cannot lower it together. If Newton's step promises a gain, the default optimizer goes on along
       it, and an optax optimizer has not converged.
    4. Every parameter has had a gradient at some point.

    The default optimizer has a Wolfe line search, and runs again with better scales if its first ones were poor, as
    after a start of zero. With constraints, the tests are those of the Lagrangian. A constraint then holds if it is
    violated by less than `tol` of the change that doubling the parameters could make, and that share is kept between
    1e-9 and 1e-6.

    Args:
        optimizer: any optax optimizer. By default L-BFGS, on parameters scaled by their size.
        bounds: `(low, high)` for all, or a dict of such pairs by key. None is no bound.
        constraints: a function of the parameters whose values must not be positive. It returns a number, an array or a
            pytree of them. The start need not meet them.
        tol: the relative change, of the loss or of the parameters, that counts as none. By default 1e-10,
            or 1e-6 in float32.
        progress: show a bar.

    Example:
        >>> print(f"{fem.fit(lambda a: (a - 3) ** 2, 1.0).params:.4f}")
        3.0000
        >>> print(f"{fem.fit(lambda a: (a - 3) ** 2, 1.0, constraints=lambda a: a**2 - 4).params:.4f}")
        2.0000
    """
    objective, start, unravel = flatten(loss, params)
    max_steps = require_count(max_steps, "max_steps", 0, MAX_STEPS)
    tol = require_tolerance(max(1e-10, 8 * epsilon()) if tol is None else tol)
    groups = Groups(Packing.of(params, "params"))
    limits = state_bounds(
        (None, None) if bounds is None and constraints is not None else bounds, params, groups.packing
    )
    settings: Any = {"groups": groups, "max_steps": max_steps, "bar": StepBar(max_steps) if progress else None}
    if constraints is None:
        within = objective if limits is None else lambda x: objective(limits.clip(x))
        directions = None if optimizer is None else users_optimizer(optimizer, within, start, unravel)
        evaluate = trace(jax.value_and_grad(objective), start, differentiable=False)
        result, ending = minimise(evaluate, start, directions, limits, tol, **settings)
    elif optimizer is None:
        evaluate, outputs = with_constraints(objective, constraints, start, unravel)
        result, ending = minimise_within(evaluate, start, limits, tol, outputs=outputs, **settings)
    else:
        raise ValueError("an optax optimizer cannot keep to constraints. Leave it out, or add a penalty to the loss.")
    if is_traced(result):
        return result
    if not result.converged:
        warn(_reason(result, ending, groups, max_steps, [loss] if constraints is None else [loss, constraints]))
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
) -> tuple[Fit, Ending]:
    minimiser = Minimiser(groups, tol, max_steps, bounds)
    first = minimiser.begin(start if bounds is None else bounds.admitted(start), optimizer)
    return _run(minimiser, first, lambda x: Point(x, *evaluate(x)), bar)[:2]


@compiled
def minimise_within(
    evaluate: Closure,
    start: Array,
    bounds: Any,
    tol: Any,
    *,
    outputs: Packing,
    groups: Groups,
    max_steps: int,
    bar: StepBar | None,
) -> tuple[Fit, Ending]:
    minimiser = ConstrainedMinimiser(groups, tol, max_steps, bounds)
    first = minimiser.begin(bounds.admitted(start), sum(outputs.sizes))
    result, ending, end = _run(minimiser, first, lambda x: Seen(x, *evaluate(x)), bar)
    result = replace(
        result,
        feasibility=jnp.maximum(end.point.constraints.max(), 0),
        optimality=largest(minimiser.residual(end)),
        multipliers=outputs.unpack(minimiser.multipliers(end)),
    )
    return result, ending._replace(feasible=minimiser.feasible(end))


def _run(minimiser: Any, first: Any, look: Callable[[Array], Any], bar: StepBar | None) -> tuple[Fit, Ending, Any]:
    groups, length = minimiser.groups, minimiser.max_steps + 1

    def turn(state: tuple[Any, Array, Any]) -> tuple[Any, Array, Any]:
        search, history, failure = state
        seen = look(search.asked)
        failure, search = select(seen.finite, failure, (seen.x, search.steps)), minimiser.advance(search, seen)
        if bar is not None:
            jax.debug.callback(bar.update, search.steps, search.best.value)
        return search, with_row(history, search.steps, search.point.value), failure

    state = first, stored_zeros((length,), first.asked.dtype), (first.asked, jnp.int32(-MAX_STEPS))
    end, history, failure = lax.while_loop(lambda state: state[0].phase < Phase.CONVERGED, turn, state)
    if bar is not None:
        jax.debug.callback(bar.close, end.steps)
    history = jnp.where(jnp.arange(length) <= end.steps, history, end.point.value)
    without_gradient = groups.without_gradient(end.had_gradient)
    converged = (end.phase == Phase.CONVERGED) & ~without_gradient.any()
    result = Fit(groups.packing.unpack(end.best.x), end.best.value, history, converged, end.steps)
    return result, Ending(without_gradient, True, *failure), end


def _reason(result: Fit, ending: Ending, groups: Groups, max_steps: int, functions: list[Any]) -> str:
    steps, what = int(result.steps), "the loss" + " or a constraint" * (len(functions) > 1)
    unmet = "" if ending.feasible else f" A constraint is violated by {float(result.feasibility or 0):.3g}."
    if not np.isfinite(float(result.loss)):
        return "the loss is not finite at the starting point, so nothing was fitted. Call loss(params) to see why."
    if steps == ending.failed_in == 0:
        cause = _cause(functions, groups.packing.unpack(ending.failed_at))
        return f"the fit did not converge: at or beside the start, {what} fails. {cause}"
    if np.any(ending.without_gradient):
        return groups.gradient_warning(ending.without_gradient) + unmet
    if steps - int(ending.failed_in) <= CALM_STEPS:
        cause = _cause(functions, groups.packing.unpack(ending.failed_at))
        return (
            f"the fit did not converge: after {steps} steps, {what} fails on the way further down. {cause} Keep the "
            f"parameters from there with bounds or constraints, such as one on cell_quality for a shape.{unmet}"
        )
    if steps >= max_steps:
        remedy = "Go on from the result's params, or raise max_steps or tol."
        return f"the fit did not converge in {steps} steps.{unmet} {remedy}"
    if unmet:
        return (
            f"the fit did not converge: after {steps} steps it found no way to meet the constraints.{unmet} Check that "
            "they and the bounds can all hold, or start nearer to where they do."
        )
    return (
        f"the fit did not converge: after {steps} steps it makes no progress, though this is no minimum. Check that "
        "the loss is smooth, start elsewhere, or raise tol. An optax optimizer may need another learning rate."
    )


def _cause(functions: list[Any], params: Params) -> str:
    """Outside a transformation, a failure says what it is."""
    try:
        for function in functions:
            function(params)
    except Exception as failure:  # It only explains a warning, and must not cost the user the result.
        return f"There, {failure}"
    return "There, a value or a gradient is not finite."
