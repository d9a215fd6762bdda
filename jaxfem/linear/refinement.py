"""Iterative refinement: a method is run again on what it left, until residual and correction are both small.

JAX's Krylov methods do not say whether they converged, so every run is judged here, whichever solver made it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import euclidean, largest, power_of_two, tally, unfused, unit_scale
from jaxfem.base.counting import count_calls
from jaxfem.base.drivers import flow, xp
from jaxfem.base.tracing import epsilon, real, select, when
from jaxfem.linear.scales import MAX_ROUNDING, with_coupled
from jaxfem.linear.settings import Settings
from jaxfem.linear.system import System, matrix_product
from jaxfem.linear.verdict import RUNNING, Status, first_that_holds

Map = Callable[[Array], Array]

# A method that still needs more runs than this gains less than a digit from each.
MAX_RUNS = 12
# Even the run that only confirms an answer shrinks the residual this much.
LEAST_GAIN = 0.3
# A run that leaves this share of both residual and correction has stalled.
STALLED = 0.99


class Method(NamedTuple):
    """`run(settings, multiply, precondition, residual, guess, reduction)` steps to shrink the residual by that factor.

    Attributes:
        restarted: whether a run may stop short, after `settings.restart` iterations, and be followed by another.
        symmetric: whether it is worth trying only on a symmetric matrix.
    """

    run: Callable[[Settings, Map, Map, Array, Array, Array], Array]
    restarted: bool = False
    symmetric: bool = False


class Outcome(NamedTuple):
    """`residual` is relative to the load, and `iterations` counts the products with the matrix."""

    x: Array
    status: Array
    residual: Array
    iterations: Array


class State(NamedTuple):
    x: Array
    residual: Array
    residual_norm: Array
    correction: Array
    turn: Array
    restarts: Array
    products: Array
    status: Array


def refine(system: System, b: Array, settings: Settings, methods: tuple[Method, ...] = ()) -> Outcome:
    """Solve by the first method, and by the next if that fails. With none, the preconditioner alone makes each step."""
    flat = xp.where(system.free.ravel(), b.ravel(), 0)
    load_scale, shrink = power_of_two(largest(flat))
    flat = flat * shrink
    norm = euclidean(flat)
    status = first_that_holds((~xp.isfinite(norm), Status.NOT_FINITE), (norm > 0, RUNNING))
    zero = xp.int32(0)
    state = State(xp.zeros_like(flat), flat, norm, xp.ones_like(norm), zero, zero, zero, status)

    def finished(end: State, scale: Array) -> tuple[Array, ...]:
        return end.x, scale, end.status, end.residual_norm, end.products

    def by_krylov() -> tuple[Array, ...]:
        matrix_scale, reciprocal = power_of_two(largest(system.diagonal))
        start = state._replace(x=state.x * matrix_scale) if system.exact else state
        if system.guess is not None and not system.exact:
            residual = flat - system.multiply(unfused(guess := system.guess * shrink))
            guessed = start._replace(x=guess * matrix_scale, residual=residual, residual_norm=euclidean(residual))
            start = select(guessed.residual_norm < norm, guessed, start)
        end, needed = start, start.status == RUNNING
        # After exact factors so little is left that the method for any matrix is as quick as the others.
        for method in methods[-1:] if system.exact else methods:
            suits = needed & system.symmetric if method.symmetric and len(methods) > 1 else needed
            turn = functools.partial(_turn, system, settings, method, norm, (matrix_scale, reciprocal), suits)
            fresh = start if end is start else select(needed, start._replace(products=end.products), end)
            end = flow.while_loop(functools.partial(_running, suits), turn, fresh)
            needed &= end.status != Status.CONVERGED
        return finished(end, load_scale * reciprocal)

    seen: Any = xp.inf
    if not methods:
        end = finished(_repeat_factors(system, state, norm, settings), load_scale)
    elif system.exact:
        state, first = _solve_and_correct(system, state, settings)
        seen = xp.where(state.status == Status.CONVERGED, first, xp.inf)
        end = when(state.status == RUNNING, by_krylov, finished(state, load_scale))
    else:
        end = by_krylov()
    x, scale, status, left, products = end
    x = xp.where(norm > 0, x * scale, 0)
    if real() == np.float32:
        lost = (status == Status.CONVERGED) & _beyond_precision(system, x, flat, shrink, seen)
        status = first_that_holds((lost, Status.LOST_TO_ROUNDING), otherwise=status)
    x = x.reshape(b.shape)
    return Outcome(x, status, left / xp.where(norm > 0, norm, 1), products)


def _beyond_precision(system: System, x: Array, load: Array, shrink: Array, seen: Array) -> Array:
    """Whether the rounding of x leaves a residual so large that its own rounding rivals the load.

    Later residuals are updates of that one, so they cannot show it. `seen` is its norm, where that is known.
    """
    if system.coupling is None:
        work = x / unit_scale(x) * load
        noise = xp.minimum(seen, epsilon() * euclidean(system.diagonal * shrink * x))
        signed, gross = tally([work, xp.abs(work)])
        return epsilon() * noise > MAX_ROUNDING * xp.where(system.symmetric, xp.abs(signed), gross)
    # Each component and each equation may have a unit of its own, so both are divided by their sizes.
    stiffness = system.coupling.stiffness
    x, load, diagonal = map(system.coupling.grouping.apart, (x, load, system.diagonal))
    work, forces = xp.where(system.symmetric, x * load, xp.abs(x * load)), diagonal * shrink * x
    done, squares, sizes = tally([work, forces * forces], [xp.abs(x)], axis=0)
    noise, unit = xp.minimum(seen, epsilon() * xp.sqrt(squares)), stiffness * shrink * sizes
    return xp.where(unit > 0, (epsilon() * noise - MAX_ROUNDING * xp.abs(done) / sizes) / unit, 0).sum() > 0


def _solve_and_correct(system: System, start: State, settings: Settings) -> tuple[State, Array]:
    """The first two turns of `_repeat_factors`, which are nearly always enough, written out so that they fuse.

    The second result is the norm of the first turn's residual.
    """
    first, one = system.precondition(start.residual), xp.int32(1)
    once = start._replace(x=first, residual=start.residual - system.multiply(first), turn=one, products=one)
    step = system.precondition(once.residual)
    end, noise = _advanced(system, once, step, system.multiply(step), 0, once.residual)
    left, correction = end.residual_norm, end.correction
    # The error that the step leaves is its own size times the gain, which exact factors repeat each turn.
    converged = (correction**2 <= settings.tol) & (left <= settings.tol * start.residual_norm)
    status = first_that_holds(
        (converged & (settings.max_iterations > 0), Status.CONVERGED),
        (~xp.isfinite(left), Status.SINGULAR),
        (settings.max_iterations <= 1, Status.ITERATION_LIMIT),
        otherwise=RUNNING,
    )
    judged = select(start.status == RUNNING, end._replace(status=status), start)
    return judged._replace(x=end.x, residual=end.residual), noise


def _repeat_factors(system: System, start: State, norm: Array, settings: Settings) -> State:
    def turn(state: State) -> State:
        step = system.precondition(state.residual)
        return _judged(system, state, _advanced(system, state, step, system.multiply(step), 0)[0], norm, settings)

    return flow.while_loop(lambda state: state.status == RUNNING, turn, start)


def _running(wanted: Array, state: State) -> Array:
    return wanted & (state.status == RUNNING)


def _turn(
    system: System,
    settings: Settings,
    method: Method,
    norm: Array,
    scales: tuple[Array, Array],
    wanted: Array,
    state: State,
) -> State:
    """One run. The matrix and the residual have unit size, so that no inner product leaves the range of float32."""
    (matrix_scale, shrink), tol = scales, xp.asarray(settings.tol, norm.dtype)
    multiply = functools.partial(system.multiply, factor=shrink)
    precondition = functools.partial(system.precondition, factor=matrix_scale)
    reduction = xp.minimum(tol * norm / state.residual_norm, xp.where(state.turn > 1, tol / state.correction, 1))
    reduction = xp.clip(0.9 * reduction, epsilon(), LEAST_GAIN)
    scale, reciprocal = power_of_two(state.residual_norm)
    # Under `vmap`, a member that has its verdict must not keep the others waiting.
    residual = xp.where(_running(wanted, state), state.residual * reciprocal, 0)
    # JAX's own guess is a constant, whose size XLA would work out as it compiles, for seconds in a large batch.
    guess = precondition(residual) if system.exact and method.symmetric else 0 * residual
    run = functools.partial(method.run, settings, multiply, precondition, residual, guess, reduction)
    step, products = count_calls(run, jax.make_jaxpr(run)(), matrix_product)
    step = unfused(step * scale)
    end, gross = _advanced(system, state, step, multiply(step), products, system.diagonal * step * shrink)
    fell_short = ~(end.residual_norm <= 2 * reduction * state.residual_norm + 100 * epsilon() * gross)
    if not method.restarted:
        return _judged(system, state, end, norm, settings, gave_up=fell_short & (not system.exact))
    end = end._replace(restarts=state.restarts + fell_short)
    return _judged(system, state, end, norm, settings, spent=end.restarts * settings.restart)


def _advanced(
    system: System, old: State, step: Array, product: Array, products: Any, *others: Array
) -> tuple[Any, ...]:
    """The state after the step, and then the norms of the other vectors, which are measured in the same pass."""
    # Updated, not recomputed: x holds too few digits for b - A x to get this small on a fine mesh.
    x, residual, coupling = old.x + step, old.residual - product, system.coupling
    apart: Any = xp.ravel if coupling is None else coupling.grouping.apart
    squares = [apart(vector * vector) for vector in (residual, *others)]
    *sums, steps, sizes = tally(squares, [apart(xp.abs(vector)) for vector in (step, x)], axis=0)
    left, *norms = (xp.sqrt(each.sum()) for each in sums)
    # The largest share of a component's size by which the step has changed it.
    share = steps / sizes if coupling is None else xp.where(steps == 0, 0, steps / with_coupled(sizes, coupling)).max()
    return State(x, residual, left, share, old.turn + 1, old.restarts, old.products + products + 1, old.status), *norms


def _judged(
    system: System, old: State, new: State, norm: Array, settings: Settings, gave_up: Any = False, spent: Any = 0
) -> State:
    """The new state with its status. `spent` counts the iterations of a restarted method."""
    tol, left, correction = settings.tol, new.residual_norm, new.correction
    gain = xp.minimum(correction / old.correction, 1) if system.exact else LEAST_GAIN
    if system.exact and system.factor_error is not None:
        gain = xp.where(old.turn == 0, system.factor_error, gain)
    stalled = (old.turn >= 2) & (left > STALLED * old.residual_norm) & (correction > STALLED * old.correction)
    no_progress = gave_up | stalled | (old.turn >= MAX_RUNS + new.restarts) | ~xp.isfinite(left)
    status = first_that_holds(
        ((correction * gain <= tol) & (left <= tol * norm), Status.CONVERGED),
        (xp.maximum(old.turn, spent) >= settings.max_iterations, Status.ITERATION_LIMIT),
        (no_progress, Status.SINGULAR if system.exact else Status.ITERATION_LIMIT),
        otherwise=RUNNING,
    )
    return new._replace(status=status)
