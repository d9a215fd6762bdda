"""Krylov runs, repeated on what each leaves over, until residual and correction are both small.

JAX's solvers do not say whether they converged, so every run is judged here by what it left.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse import linalg

from jaxfem.base.arrays import all_finite, largest, unit_scale
from jaxfem.base.tracing import epsilon, select, when
from jaxfem.linear.settings import Settings
from jaxfem.linear.system import Preconditioned, System
from jaxfem.linear.verdict import Status, first_that_holds

RUNNING = -1
MAX_RUNS = 12
MAX_PASSES = 10
# Even the run that only confirms an answer shrinks the residual this much.
LEAST_GAIN = 0.3


class State(NamedTuple):
    x: Array
    residual: Array
    residual_norm: Array
    correction: Array
    turn: Array
    restarts: Array
    use_gmres: Array
    status: Array


@jax.jit
def run_solver(system: System, b: Array, settings: Settings) -> tuple[Array, Array, Array]:
    """The solution (NaN on failure), the status and the relative residual."""
    x, status, residual = _solve(system, b, settings)
    status = jnp.where((status == Status.CONVERGED) & ~all_finite(x), int(Status.NOT_FINITE), status)
    return jnp.where(status == Status.CONVERGED, x, jnp.nan), status, residual


def _solve(system: System, b: Array, settings: Settings) -> tuple[Array, Array, Array]:
    condensation = system.condensation

    def solve_core(load: Array) -> tuple[Array, Array, Array]:
        flat = jnp.where(system.core.free.ravel(), load.ravel(), 0)
        x, status, residual = _iterate(system.core, system.symmetric, system.status, flat, settings)
        return x.reshape(load.shape), status, residual

    if condensation is None:
        return solve_core(b)
    b = jnp.where(system.free, b, 0)

    def solve_condensed(load: Array) -> tuple[Array, Array, Array]:
        on_vertices, eliminated = condensation.reduce(load)
        vertices, status, residual = solve_core(on_vertices)
        return condensation.expand(vertices, eliminated), status, residual

    # Without q no cell's pivot is delicate.
    if system.operator.own is None:
        return solve_condensed(b)

    def one_pass(state: tuple[Array, ...]) -> tuple[Array, ...]:
        x, load, _, _, count = state
        step, status, residual = solve_condensed(load)
        again = condensation.delicate & (status == Status.CONVERGED) & (largest(step) > epsilon() ** 0.75 * largest(x))
        status = jnp.where(again, jnp.where(count < MAX_PASSES, RUNNING, int(Status.SINGULAR)), status)
        return x + step, when(again, lambda: load - system.multiply(step), load), status, residual, count + 1

    start: tuple[Array, ...] = jnp.zeros_like(b), b, jnp.int32(RUNNING), jnp.zeros((), b.dtype), jnp.int32(1)
    x, _, status, residual, _ = lax.while_loop(lambda state: state[2] == RUNNING, one_pass, start)
    return x, status, residual


def _iterate(
    system: Preconditioned, symmetric: Array, known: Array, b: Array, settings: Settings
) -> tuple[Array, Array, Array]:
    """`known` is the status that the set-up found. The load is scaled to unit size."""
    load_scale = unit_scale(b)
    b = b * (1 / load_scale)
    norm = _norm(b)
    status = first_that_holds(((known == Status.CONVERGED) & ~jnp.isfinite(norm), Status.NOT_FINITE), otherwise=known)
    status = jnp.where((status == Status.CONVERGED) & (norm > 0), RUNNING, status)
    use_gmres = ~symmetric if settings.solver == "auto" else jnp.asarray(settings.solver == "gmres")
    state = State(jnp.zeros_like(b), b, norm, jnp.ones_like(norm), jnp.int32(0), jnp.int32(0), use_gmres, status)
    if system.direct:
        state = _solve_and_correct(system, state, settings)

    def krylov() -> tuple[Array, ...]:
        matrix_scale = unit_scale(jnp.where(system.free.ravel(), system.diagonal, 0))
        end = _run_krylov(system, matrix_scale, state._replace(x=state.x * matrix_scale), norm, settings)
        return end.x, load_scale / matrix_scale, end.status, end.residual_norm

    end: tuple[Array, ...] = state.x, load_scale, state.status, state.residual_norm
    if not system.direct:
        end = krylov()
    elif not settings.single_step:
        end = when(state.status == RUNNING, krylov, end)
    x, scale, status, left = end
    return jnp.where(norm > 0, x * scale, 0), status, left / jnp.where(norm > 0, norm, 1)


def _solve_and_correct(system: Preconditioned, start: State, settings: Settings) -> State:
    """Two turns with exact factors alone, which are nearly always enough."""
    first = system.precondition(start.residual)
    residual = start.residual - system.multiply(first)
    step = system.precondition(residual)
    x, residual = first + step, residual - system.multiply(step)
    left, correction = _norm(residual), largest(step) / largest(x)
    # The error that the step leaves is its own size times the gain, which exact factors repeat each turn.
    converged = (correction**2 <= settings.tol) & (left <= settings.tol * start.residual_norm)
    status = first_that_holds(
        (converged & (settings.max_iterations > 0), Status.CONVERGED),
        (~jnp.isfinite(left), Status.SINGULAR),
        (settings.max_iterations <= 1, Status.ITERATION_LIMIT),
        otherwise=RUNNING,
    )
    end = start._replace(residual_norm=left, correction=correction, turn=jnp.int32(2), status=status)
    return select(start.status == RUNNING, end, start)._replace(x=x, residual=residual)


def _run_krylov(system: Preconditioned, matrix_scale: Array, start: State, norm: Array, settings: Settings) -> State:
    """Turns until there is a verdict, on the matrix divided by its scale. `norm` is that of the load."""
    tol, shrink = jnp.asarray(settings.tol, norm.dtype), 1 / matrix_scale
    target, budget = tol * norm, settings.max_iterations

    def multiply(x: Array) -> Array:
        return system.multiply(x) * shrink

    def precondition(residual: Array) -> Array:
        return system.precondition(residual) * matrix_scale

    def cg(residual: Array, guess: Array | None, reduction: Array) -> Array:
        scale = unit_scale(residual)
        start = None if guess is None else guess / scale
        step, _ = linalg.cg(multiply, residual / scale, start, tol=reduction, maxiter=budget, M=precondition)
        return step * scale

    def gmres(residual: Array, reduction: Array) -> Array:
        # Preconditioned on the right, so that it minimises the true residual. Each turn is one restart.
        scale, floor = unit_scale(residual), 100 * epsilon()
        options: dict[str, Any] = {"restart": settings.restart, "maxiter": 1, "solve_method": "incremental"}
        step, _ = linalg.gmres(
            lambda y: multiply(precondition(y)), residual / scale, tol=jnp.maximum(reduction, floor), **options
        )
        return precondition(step) * scale

    def find_step(state: State, reduction: Array) -> Array:
        # Under `vmap`, a member that has its verdict must not keep the others waiting.
        residual = jnp.where(state.status == RUNNING, state.residual, 0)
        if settings.solver == "gmres":
            return gmres(residual, reduction)
        guess = precondition(residual) if system.direct else None
        if settings.solver != "auto":
            return cg(residual, guess, reduction)
        step = when(~state.use_gmres, lambda: cg(residual, guess, reduction), jnp.zeros_like(residual))
        return when(state.use_gmres, lambda: gmres(residual, reduction), step)

    def turn(state: State) -> State:
        reduction = jnp.minimum(target / state.residual_norm, jnp.where(state.turn > 1, tol / state.correction, 1))
        reduction = jnp.clip(0.9 * reduction, epsilon(), LEAST_GAIN)
        step = find_step(state, reduction)
        # Updated, not recomputed: x holds too few digits for b - A x to get this small on a fine mesh.
        residual = state.residual - multiply(step)
        left = _norm(residual)
        correction = largest(step) / largest(state.x + step)
        gain = jnp.minimum(correction / state.correction, 1) if system.direct else LEAST_GAIN
        converged = (correction * gain <= tol) & (left <= target)

        rounding = 100 * epsilon() * _norm(system.diagonal * shrink * step)
        fell_short = ~(left <= 2 * reduction * state.residual_norm + rounding)
        cg_gave_up, restarts = fell_short & ~state.use_gmres, state.restarts + (fell_short & state.use_gmres)
        switch = cg_gave_up & (settings.solver == "auto")
        stalled = (state.turn >= 2) & (left > 0.99 * state.residual_norm) & (correction > 0.99 * state.correction)
        spent = state.turn >= MAX_RUNS + restarts
        hopeless = Status.SINGULAR if system.direct else Status.ITERATION_LIMIT
        status = first_that_holds(
            (converged, Status.CONVERGED),
            ((state.turn >= budget) | (restarts * settings.restart >= budget), Status.ITERATION_LIMIT),
            (~switch & (stalled | spent | ~jnp.isfinite(left) | cg_gave_up & (not system.direct)), hopeless),
            otherwise=RUNNING,
        )
        end = state._replace(x=state.x + step, residual=residual, residual_norm=left, correction=correction)
        if settings.solver == "auto":
            end = select(switch, state._replace(correction=jnp.ones_like(left), use_gmres=switch), end)
        return end._replace(turn=state.turn + 1, restarts=restarts, status=status)

    return lax.while_loop(lambda state: state.status == RUNNING, turn, start)


def _norm(vector: Array) -> Array:
    return jnp.sqrt((vector * vector).sum())
