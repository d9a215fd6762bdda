"""Implicit steps in time, for equations of first or second order."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import total
from jaxfem.base.closure import Closure
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import nan_unless, select, when
from jaxfem.equations.clock import Clock, Ticks
from jaxfem.equations.descent import descend
from jaxfem.equations.even_steps import EvenSteps
from jaxfem.equations.newton import find_root, linearise
from jaxfem.equations.passes import in_passes
from jaxfem.equations.step_errors import Timing, watched
from jaxfem.equations.storage import Storing, falls
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Info, Status, nan_unless_converged, verdict
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.problem import Problem
from jaxfem.problem.term import AssembledLoad, AssembledTerm, Shifted
from jaxfem.solvers.solve import Options, prepare, solve_linear
from jaxfem.spaces.fields import Solved
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.layout import AnyMatrix
from jaxfem.sparsity.tangent import Tangent

GAMMA = 1 - 0.5**0.5


class Method(NamedTuple):
    """Stages that are backward Euler steps of `share` times the step, so all have the same matrix.

    A stage ends at `times` of the way through the step, and hands on `weights` times its change.
    """

    share: float
    times: tuple[float, ...]
    weights: tuple[float, ...]
    order: int = 2


METHODS = {
    "sdirk2": Method(GAMMA, (GAMMA, 1.0), ((1 - GAMMA) / GAMMA, 1.0)),
    "backward_euler": Method(1.0, (1.0,), (1.0,), order=1),
    "midpoint": Method(0.5, (0.5,), (2.0,)),
}


class Plan(NamedTuple):
    """What is known while tracing.

    Attributes:
        even, chosen: whether the steps are all alike, and whether `step_tol` chooses them.
        changing: the problem's fields that change.
        lagged: whether the problem is also a function of u at the start of each step.
        massless: for each component, whether its equation has no derivative in time.
    """

    method: Method
    even: bool
    chosen: bool
    changing: tuple[str, ...]
    lagged: bool
    massless: tuple[bool, ...]


class Stage(NamedTuple):
    """The end of a stage. `around` is u at the start of its step, and `storing` the rate of a storage at the points."""

    t: Array
    u: Array
    around: Array
    rate: Array
    acceleration: Array | None
    storing: list[Any] | None


class State(NamedTuple):
    """What a problem has no use for is None, as `velocity` is without inertia.

    Attributes:
        remainder: what rounding has left out of u. Without it, float32 would drop the small steps of a large u.
        basis: spans the last few changes, from which `EvenSteps` guesses the next.
        stored: the storage at the points, by field.
        observed: the integral of an observer's results over the last step.
        watch: the `Watch` that estimates the last step's error.
    """

    u: Array
    remainder: Array | None
    velocity: Array | None
    info: Info
    basis: Array | None = None
    stored: list[Any] | None = None
    observed: Any = None
    watch: Any = None


@pytree
class Run:
    """All that a compiled run takes. `problem_at` leaves the space out. `observer` is a function of a `Stage`."""

    V: Solved
    problem_at: Closure
    u: Array
    velocity: Array | None
    clock: Clock
    options: Options
    max_steps: Any
    step_tol: Any
    observer: Closure | None
    plan: Plan = static()


class Stepper:
    """Takes the steps of a run, and shares what does not change among them."""

    def __init__(self, run: Run) -> None:
        self.run, self.plan, self.options = run, run.plan, run.options
        plan, first_step = run.plan, run.clock.ticks.length[0]
        self.first: Problem = replace(self._stated(run.clock.start + plan.method.share * first_step, run.u), V=run.V)
        self.zeros = jnp.zeros(self.first.constraints.free.shape, first_step.dtype)
        self.stiffness: Tangent | None = None
        self.prepared: System | None = None
        if self.first.linear and self.first.storage is None and "terms" not in plan.changing:
            self.stiffness = self.first.linearised(self.zeros)
        # Both stages of a step then have one matrix.
        self.shares_matrix = self.stiffness is not None and {"capacity", "inertia"}.isdisjoint(plan.changing)
        if self.shares_matrix and not plan.chosen:
            self.prepared = self._prepare(first_step)
        self.even_steps = self._even_steps(first_step)

    @property
    def only_diffuses(self) -> bool:
        """Whether u is a sum of modes that do not oscillate, of which the steps damp the rapid ones away."""
        if self.stiffness is None or self.plan.changing or self.first.inertia is not None:
            return False
        mass = cast(AssembledTerm, self.first.capacity).matrix
        return self.stiffness.matrix.symmetric and mass.symmetric and self.plan.method.times[-1] == 1

    def start(self) -> State:
        run, storage = self.run, self.first.storage
        state = State(run.u, None, run.velocity, verdict(Status.CONVERGED, jnp.zeros((), run.u.dtype)))
        if run.observer is not None:
            results = run.observer.program.results
            zeros = (jnp.zeros(result.aval.shape, result.aval.dtype) for result in results)
            state = state._replace(observed=run.observer.program.result_tree.unflatten(zeros))
        if storage is None:
            basis = None if self.even_steps is None else self.even_steps.no_history()
            return state._replace(remainder=self.zeros if run.u.dtype == np.float32 else None, basis=basis)
        storage = cast(WeakForm, self._at(run.clock.start, run.u).storage)
        info = state.info.overruled(falls(storage, run.V, run.u), Status.STORAGE_FALLS)
        return state._replace(u=nan_unless_converged(run.u, info), info=info, stored=storage.densities(run.V, run.u))

    def advance(self, state: State, tick: Ticks) -> State:
        method, step, around = self.plan.method, tick.length, state.u
        system, tau = self.prepared, method.share * nan_unless(step > 0, step)
        if self.shares_matrix and not self.plan.even:
            system = (
                self._prepare(step) if system is None else when(~tick.as_first, lambda: self._prepare(step), system)
            )
        # A step that is extrapolated from its only stage must still end on the Dirichlet values, and store the rest.
        end = None if method.times[-1] == 1 else self._at(tick.end, around)
        reach = 1.0 if end is None else method.weights[-1]

        def stage(state: State, row: tuple[Array, ...]) -> tuple[State, None]:
            fraction, weight, spacing = row
            stated = self._at(t := tick.end - (1 - fraction) * step, around)
            gap, storing, basis = (end or stated).constraints.gap(state.u) / reach, None, None
            problem = self._with_momentum(stated, state, step)
            if state.stored is not None:
                storing = Storing(cast(WeakForm, (end or stated).storage), state.u, state.stored, tau, reach)
            if self.even_steps is None:
                change, info, linearised = self._solve_stage(problem, state, step, gap, system, storing)
            else:
                change, info, basis = self.even_steps.change(problem, state.u, gap, state.basis)
            iterations = state.info.iterations + info.iterations
            info = replace(select(state.info.converged, info, state.info), iterations=iterations)
            excess = None if state.velocity is None else change / tau - state.velocity
            gains = None if storing is None else storing.gains(problem.V, change)
            rates = jax.tree.map(lambda x: x / tau, (change, excess, gains))
            reached, new = Stage(t, state.u + change, around, *rates), state._replace(info=info, basis=basis)
            if self.run.observer is not None:
                new = new._replace(observed=_plus(state.observed, weight * tau, self.run.observer(reached)))
            if state.watch is not None:
                inertial = storing or AssembledTerm(self._mass(problem, step))
                unseen = None if end is None else 2 * (end.load() - stated.load())
                ring = end is not None or state.velocity is not None
                timing = Timing(tau, 1 / (method.share * spacing), self.run.clock.elapsed[-1], ring)
                watch = watched(state.watch, problem.V, linearised(), self.options, inertial, reached, unseen, timing)
                new = new._replace(watch=watch)
            new = new._replace(
                velocity=_plus(state.velocity, weight, excess), stored=_plus(state.stored, weight, gains)
            )
            return _moved(new, (weight if storing is None else reach) * change, problem.constraints.untied), None

        rows = method.times, method.weights, np.diff(method.times, prepend=method.times[-1] - 1).tolist()
        state = state._replace(observed=jax.tree.map(jnp.zeros_like, state.observed))
        return lax.scan(stage, state, tuple(map(jnp.array, rows)))[0]

    def _even_steps(self, step: Array) -> EvenSteps | None:
        """A line's solves are too cheap to gain from it, and float32 needs the passes of the plain form."""
        constraints, plain = self.first.constraints, step.dtype == np.float32 or isinstance(self.first.V.layout, Chain)
        if self.prepared is None or self.stiffness is None or plain or not self.plan.even:
            return None
        if constraints.borders:
            return None
        return EvenSteps(self.stiffness, self.stiffness.plus(self._mass(self.first, step)), self.prepared, self.options)

    def _with_momentum(self, problem: Problem, state: State, step: Array) -> Problem:
        if problem.inertia is None or state.velocity is None:
            return problem
        momentum = problem.inertia.residual(problem.V, state.velocity) / (self.plan.method.share * step)
        return replace(problem, loads=(*problem.loads, AssembledLoad(momentum)))

    def _solve_stage(
        self, problem: Problem, state: State, step: Array, gap: Array, system: System | None, storing: Storing | None
    ) -> tuple[Array, Info, Callable[[], System]]:
        """The change d for which residual(u + d) + capacity d/τ + inertia (d/τ - velocity)/τ = 0.

        The last result prepares the stage's matrix, if that is wanted.
        """
        u, V, options = state.u, problem.V, self.options
        if problem.linear and storing is None:
            return self._solve_linear_stage(problem, state, self._mass(problem, step), gap, system)
        constraints, loads = replace(problem.constraints, values=gap), problem.loads
        if constraints.borders:
            acts = [border.act(u, border.at_rest(u)) for border in constraints.borders]
            borders = tuple(border.wanting(-excess) for border, (_, excess) in zip(constraints.borders, acts))
            constraints, loads = (
                replace(constraints, borders=borders),
                (*loads, *(AssembledLoad(-own) for own, _ in acts)),
            )
        terms = *(Shifted(term, u) for term in problem.terms), storing or AssembledTerm(self._mass(problem, step))
        problem = replace(problem, terms=terms, loads=loads, constraints=constraints)
        iterate = storing and functools.partial(descend, stored=lax.stop_gradient(storing).magnitudes(V))
        (change, _), info = find_root(problem, self.zeros, options, self.run.max_steps, u, iterate)
        if storing is not None:
            info = info.overruled(falls(storing.storage, V, storing.end(change)), Status.STORAGE_FALLS)
        # After a failure, NaN ends every later stage at its first iteration.
        return nan_unless_converged(change, info), info, lambda: linearise(problem, options, change, fleeting=True)[1]

    def _solve_linear_stage(
        self, problem: Problem, state: State, mass: AnyMatrix, gap: Array, system: System | None
    ) -> tuple[Array, Info, Callable[[], System]]:
        stiffness = self.stiffness or problem.linearised(self.zeros)
        tangent, constraints = stiffness.plus(mass), problem.constraints
        prepared = system or prepare(tangent, constraints, self.options)

        def solve(at: Array, load: Array, gap: Array) -> tuple[Array, Info]:
            change, info = solve_linear(
                tangent, constraints, constraints.driving(load, at), gap, self.options, prepared
            )
            return change.u, info

        if state.remainder is None:
            return *solve(state.u, -problem.residual(state.u), gap), lambda: prepared
        return *in_passes(solve, problem, stiffness, mass, state.u, state.remainder, gap), lambda: prepared

    def _stated(self, t: Array, around: Array) -> Problem:
        return self.run.problem_at(t, around if self.plan.lagged else None)

    def _at(self, t: Array, around: Array) -> Problem:
        if not self.plan.changing:
            return self.first
        now = self._stated(t, around)
        return replace(self.first, **{name: getattr(now, name) for name in self.plan.changing})

    def _mass(self, problem: Problem, step: Array) -> AnyMatrix:
        rate = 1 / (self.plan.method.share * nan_unless(step > 0, step))
        masses = (problem.capacity, rate), (problem.inertia, rate**2)
        return total(mass.tangent(problem.V, self.zeros) * factor for mass, factor in masses if mass is not None)

    def _prepare(self, step: Array) -> System:
        assert self.stiffness is not None
        return prepare(self.stiffness.plus(self._mass(self.first, step)), self.first.constraints, self.options)


def _plus(start: Any, weight: Array, more: Any) -> Any:
    return jax.tree.map(lambda old, new: old + weight * new, start, more)


def _moved(state: State, change: Array, untied: Array) -> State:
    if state.remainder is None:
        return state._replace(u=state.u + change)
    change = change + state.remainder
    u = state.u + change
    return state._replace(u=u, remainder=jnp.where(untied, lax.stop_gradient(change - (u - state.u)), 0))
