"""Implicit steps in time, for equations of first or second order."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import total
from jaxfem.base.closure import Closure
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, nan_unless, select, when
from jaxfem.equations.newton import find_root
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Info, nan_unless_converged
from jaxfem.problem.problem import Problem
from jaxfem.problem.term import AssembledLoad, AssembledTerm
from jaxfem.solvers.solve import Options, prepare, solve_linear
from jaxfem.spaces.space import Space
from jaxfem.sparsity.matrix import Matrix
from jaxfem.sparsity.tangent import Tangent

GAMMA = 1 - 0.5**0.5


class Method(NamedTuple):
    """Stages that are backward Euler steps of `share` times the step, so all have the same matrix.

    A stage ends at `times` of the way through the step, and hands on `weights` times its change.
    """

    share: float
    times: tuple[float, ...]
    weights: tuple[float, ...]


METHODS = {
    "sdirk2": Method(GAMMA, (GAMMA, 1.0), ((1 - GAMMA) / GAMMA, 1.0)),
    "backward_euler": Method(1.0, (1.0,), (1.0,)),
    "midpoint": Method(0.5, (0.5,), (2.0,)),
}


class Plan(NamedTuple):
    """What is known while tracing: whether the steps are `even`, and which of the problem's fields are `changing`."""

    method: Method
    even: bool
    changing: tuple[str, ...]


class State(NamedTuple):
    """`velocity` is None without inertia."""

    u: Array
    velocity: Array | None
    info: Info


class Stepper:
    """Takes steps of a problem that is given as a function of time, and shares what does not change among them."""

    def __init__(
        self, V: Space, problem_at: Closure, times: Array, plan: Plan, options: Options, max_steps: Any
    ) -> None:
        self.problem_at, self.times, self.plan, self.options, self.max_steps = (
            problem_at,
            times,
            plan,
            options,
            max_steps,
        )
        self.first_step = (times[-1] - times[0]) / (len(times) - 1) if plan.even else times[1] - times[0]
        self.first: Problem = replace(problem_at(times[0] + plan.method.share * self.first_step), V=V)
        self.zeros = jnp.zeros(self.first.constraints.free.shape, times.dtype)
        self.stiffness: Tangent | None = None
        self.prepared: System | None = None
        if self.first.linear and "terms" not in plan.changing:
            self.stiffness = self.first.linearised(self.zeros)
            if {"capacity", "inertia"}.isdisjoint(plan.changing):
                self.prepared = self._prepare(self.first_step)

    def advance(self, state: State, span: tuple[Array, Array]) -> State:
        method, step = self.plan.method, span[1] - span[0]
        system = self.prepared
        if system is not None and not self.plan.even:
            differs = ~same_step(step, self.first_step, self.times)
            system = when(differs, lambda: self._prepare(step), system)

        def stage(state: State, row: tuple[Array, Array]) -> tuple[State, None]:
            fraction, weight = row
            problem = self._at(span[1] - (1 - fraction) * step)
            gap = problem.constraints.gap(state.u)
            if method.times[-1] != 1:
                # The step is extrapolated from this stage, and must still end on the Dirichlet values.
                gap = self._at(span[1]).constraints.gap(state.u) / weight
            change, info = self._solve_stage(problem, state, step, gap, system)
            velocity = state.velocity
            if velocity is not None:
                velocity += weight * (change / (method.share * step) - velocity)
            iterations = state.info.iterations + info.iterations
            info = replace(select(state.info.converged, info, state.info), iterations=iterations)
            return State(state.u + weight * change, velocity, info), None

        return lax.scan(stage, state, (jnp.array(method.times), jnp.array(method.weights)))[0]

    def _solve_stage(
        self, problem: Problem, state: State, step: Array, gap: Array, system: System | None
    ) -> tuple[Array, Info]:
        """The change d for which residual(u + d) + capacity d/τ + inertia (d/τ - velocity)/τ = 0."""
        V, u, mass = problem.V, state.u, self._mass(problem, step)
        if problem.inertia is not None and state.velocity is not None:
            momentum = problem.inertia.residual(V, state.velocity) / (self.plan.method.share * step)
            problem = replace(problem, loads=(*problem.loads, AssembledLoad(momentum)))
        if problem.linear:
            tangent = (self.stiffness or problem.linearised(self.zeros)).plus(mass)
            load, currents = -problem.residual(u), None
            if (electrodes := problem.constraints.electrodes) is not None:
                load, currents = electrodes.step_from(u, load)
            change, info = solve_linear(tangent, problem.constraints, load, gap, None, self.options, system, currents)
            return change.u, info
        constraints = replace(problem.constraints, values=u + gap)
        problem = replace(problem, terms=(*problem.terms, AssembledTerm(mass, u)), constraints=constraints)
        root, info = find_root(problem, u, self.options, self.max_steps)
        # After a failure, NaN ends every later stage at its first iteration.
        return nan_unless_converged(root.u - u, info), info

    def _at(self, t: Array) -> Problem:
        if not self.plan.changing:
            return self.first
        now = self.problem_at(t)
        return replace(self.first, **{name: getattr(now, name) for name in self.plan.changing})

    def _mass(self, problem: Problem, step: Array) -> Matrix:
        rate = 1 / (self.plan.method.share * nan_unless(step > 0, step))
        masses = (problem.capacity, rate), (problem.inertia, rate**2)
        return total(mass.tangent(problem.V, self.zeros) * factor for mass, factor in masses if mass is not None)

    def _prepare(self, step: Array) -> System:
        assert self.stiffness is not None
        return prepare(self.stiffness.plus(self._mass(self.first, step)), self.first.constraints, self.options)


def same_step(step: Any, other: Any, times: Any) -> Any:
    return abs(step - other) <= time_slack(times)


def time_slack(times: Any) -> Any:
    """The difference that the rounding of the times can make."""
    return 4 * epsilon() * abs(times).max()
