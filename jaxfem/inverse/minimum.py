"""Running the search, and the derivatives of the minimum that it finds."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import with_row
from jaxfem.base.drivers import compiled, xp
from jaxfem.base.kept_rules import with_rule_kept
from jaxfem.base.progress import StepBar
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, is_traced, nan_unless, varying
from jaxfem.inverse.conjugate_gradients import conjugate_gradients
from jaxfem.inverse.curvature import factor
from jaxfem.inverse.gauss_newton import Phase, Search, advance, begin
from jaxfem.inverse.jacobian import Jacobian, Linearised, matrix_free
from jaxfem.inverse.misfit import Misfit
from jaxfem.inverse.step import Quadratic


class Minimum(NamedTuple):
    """Where a search ended. Only the first three fields have derivatives.

    Attributes:
        basis: the combinations of the data that a low-rank Jacobian keeps, or None.
        resolved: whether those are enough.
    """

    x: Array
    weighted: Array
    jacobian: Jacobian
    basis: Array | None
    resolved: Array
    inert: Array
    had_gradient: Array
    phase: Array
    steps: Array
    failed: Array
    history: Any


def search_in_stages(misfit: Misfit, start: Any, search: Callable[[Misfit, Any], Minimum]) -> tuple[Misfit, Minimum]:
    """Cauchy's loss goes on from the minimum of Huber's. The first result is the misfit of the last stage."""
    found = search(misfit, start)
    if misfit.loss is None or misfit.loss.name != "cauchy":
        return misfit, found
    last = replace(misfit, loss=misfit.loss.after_huber(misfit.residual(found.weighted), found.weighted))
    if not is_traced(found.phase) and int(found.phase) in (Phase.SEARCHING, Phase.NO_START):
        return misfit, found
    final = search(last, found.x)
    # An estimate of the noise is only as good as the first stage.
    unsettled = (found.phase != Phase.CONVERGED) & (final.phase == Phase.CONVERGED) & (not misfit.known_noise)
    return last, final._replace(phase=xp.where(unsettled, found.phase, final.phase))


def search_on_host(misfit: Misfit, start: Any, tol: float, max_steps: int, bar: StepBar | None) -> Minimum:
    """A loop in Python around one compiled trial. Interrupted, it ends in the phase that it was in."""
    search, history = begin(misfit, start), {}
    try:
        while int(search.phase) < Phase.CONVERGED:
            search = jax.block_until_ready(advance(misfit, search, start, tol, max_steps))
            history[int(search.steps)] = float(search.point.objective)
            if bar is not None:
                bar.update(search.steps, search.point.objective)
    except KeyboardInterrupt:
        if not history:
            raise
        history[int(search.steps)] = float(search.point.objective)
    finally:
        if bar is not None:
            bar.close(None)
    return _ended(misfit, search, np.minimum.accumulate(list(history.values()), dtype=start.dtype))


def search_in_trace(misfit: Misfit, start: Array, tol: Any, max_steps: int, bar: StepBar | None) -> Minimum:
    found = _search(*lax.stop_gradient((misfit, start, tol)), max_steps, bar)
    rest: Any = found[3:]
    moving = with_rule_kept(lambda parts: _differentiable(misfit, Minimum._make(parts + rest)), found[:3])
    return Minimum._make(moving + rest)


def _search(misfit: Misfit, start: Array, tol: Any, max_steps: int, bar: StepBar | None) -> Minimum:
    def turn(state: tuple[Search, Array]) -> tuple[Search, Array]:
        search = advance(misfit, state[0], start, tol, max_steps)
        if bar is not None:
            jax.debug.callback(bar.update, search.steps, search.point.objective)
        return search, with_row(state[1], search.steps, search.point.objective)

    first = begin(misfit, start), jnp.full(max_steps + 1, jnp.inf, start.dtype)
    search, history = lax.while_loop(lambda state: state[0].phase < Phase.CONVERGED, turn, first)
    if bar is not None:
        jax.debug.callback(bar.close, search.steps)
    return _ended(misfit, search, lax.cummin(history))


def _ended(misfit: Misfit, search: Search, history: Any) -> Minimum:
    point = search.point
    known: tuple[Jacobian, Any, Any] = point.jacobian, None, np.True_
    jacobian, basis, resolved = _low_rank(misfit, point.x) if matrix_free(misfit) else known
    return Minimum(
        point.x,
        point.weighted,
        jacobian,
        basis,
        resolved,
        point.inert,
        point.had_gradient,
        search.phase,
        search.steps,
        search.failed,
        history,
    )


@compiled
def _low_rank(misfit: Misfit, x: Array) -> tuple[Jacobian, Array, Array]:
    model = Linearised(misfit, x)
    basis, resolved = model.informed_combinations()
    return model.jacobian(basis), basis, resolved


@jax.custom_jvp
def _differentiable(misfit: Misfit, found: Minimum) -> tuple[Array, Array, Jacobian]:
    return found[:3]


@functools.partial(_differentiable.defjvp, symbolic_zeros=True)
@standard_promotion
def _implicit(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    """The gradient stays zero as the problem changes. That takes the whole Hessian, with the model's own curvature."""
    misfit, found = primals[0], Minimum._make(_differentiable(*primals) + primals[1][3:])
    rebuilt, values, changes = varying(misfit, tangents[0])
    x, bounds = found.x, misfit.bounds

    def gradient(values: list[Array], x: Array) -> Array:
        return jax.grad(lambda x: rebuilt(values).objective(x, rebuilt(values).weighted(x)))(x)

    def on_bounds(values: list[Array]) -> Array:
        moved = rebuilt(values).bounds
        return x if moved is None else jnp.where(x <= moved.low, moved.low, jnp.where(x >= moved.high, moved.high, x))

    def at_minimum(values: list[Array], x: Array) -> tuple[Array, Jacobian]:
        model = Linearised(rebuilt(values), x)
        return model.weighted, model.jacobian(found.basis)

    free = jnp.ones(x.shape, bool) if bounds is None else (x > bounds.low) & (x < bounds.high)
    carried = jax.jvp(on_bounds, (values,), (changes,))[1]
    load = -jax.jvp(gradient, (values, x), (changes, carried))[1]
    hessian = jax.linearize(functools.partial(gradient, values), x)[1]
    joint, jacobian = lax.stop_gradient((misfit.joint, found.jacobian))
    joint = joint.replacing(
        {k: own.tangent(joint.part(k, lax.stop_gradient(x))) for k, own in joint.with_edges.items()}
    )
    inverse = Quadratic(load, hessian, factor(jacobian, joint, found.inert), joint).inverse(free)

    def solve(multiply: Callable[[Array], Array], load: Array) -> Array:
        response, solved = conjugate_gradients(multiply, inverse, load, epsilon() ** 0.6, orthogonal=False)
        return nan_unless(solved & (found.phase == Phase.CONVERGED), response)

    def product(change: Array) -> Array:
        return jnp.where(free, hessian(jnp.where(free, change, 0)), 0)

    change = carried + lax.custom_linear_solve(product, jnp.where(free, load, 0), solve, symmetric=True)
    weighted, jacobian = jax.jvp(at_minimum, (values, x), (changes, change))[1]
    return found[:3], (change, weighted, jacobian)
