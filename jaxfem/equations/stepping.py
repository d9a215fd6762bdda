"""Implicit steps in time, for equations of first or second order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import largest, total
from jaxfem.base.closure import Closure
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, nan_unless, select, when
from jaxfem.equations.clock import Clock, Ticks
from jaxfem.equations.even_steps import EvenSteps
from jaxfem.equations.newton import find_root
from jaxfem.linear.scales import MAX_ROUNDING, lost_to_rounding
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Info, Status, nan_unless_converged, verdict
from jaxfem.problem.problem import Problem
from jaxfem.problem.term import AssembledLoad, AssembledTerm, Shifted
from jaxfem.solvers.solve import Options, prepare, solve_linear
from jaxfem.spaces.fields import Solved, grouping_of
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.layout import AnyMatrix, multiply
from jaxfem.sparsity.tangent import Tangent

GAMMA = 1 - 0.5**0.5
# A stage in float32 is solved again if its residual's rounding is more than this share of what the mass takes up.
ROUGH = 1e-4
MAX_PASSES = 5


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
    """`velocity` is None without inertia.

    `remainder` is what rounding has left out of u. Without it, float32 would drop the small steps of a large u.
    `basis` spans the last few changes, from which `EvenSteps` guesses the next.
    """

    u: Array
    remainder: Array | None
    velocity: Array | None
    info: Info
    basis: Array | None = None


class Stepper:
    """Takes steps of a problem that is given as a function of time, and shares what does not change among them."""

    def __init__(
        self, V: Solved, problem_at: Closure, clock: Clock, plan: Plan, options: Options, max_steps: Any
    ) -> None:
        self.problem_at, self.plan, self.options, self.max_steps = problem_at, plan, options, max_steps
        first_step = clock.ticks.length[0]
        self.first: Problem = replace(problem_at(clock.start + plan.method.share * first_step), V=V)
        self.zeros = jnp.zeros(self.first.constraints.free.shape, first_step.dtype)
        self.stiffness: Tangent | None = None
        self.prepared: System | None = None
        if self.first.linear and "terms" not in plan.changing:
            self.stiffness = self.first.linearised(self.zeros)
            if {"capacity", "inertia"}.isdisjoint(plan.changing):
                self.prepared = self._prepare(first_step)
        self.even_steps = self._even_steps(first_step)

    def advance(self, state: State, tick: Ticks) -> State:
        method, step = self.plan.method, tick.length
        system = self.prepared
        if system is not None and not self.plan.even:
            system = when(~tick.as_first, lambda: self._prepare(step), system)

        def stage(state: State, row: tuple[Array, Array]) -> tuple[State, None]:
            fraction, weight = row
            problem = self._at(tick.end - (1 - fraction) * step)
            gap = problem.constraints.gap(state.u)
            if method.times[-1] != 1:
                # The step is extrapolated from this stage, and must still end on the Dirichlet values.
                gap = self._at(tick.end).constraints.gap(state.u) / weight
            problem, basis = self._with_momentum(problem, state, step), None
            if self.even_steps is None:
                change, info = self._solve_stage(problem, state, step, gap, system)
            else:
                change, info, basis = self.even_steps.change(problem, state.u, gap, state.basis)
            velocity = state.velocity
            if velocity is not None:
                velocity += weight * (change / (method.share * step) - velocity)
            iterations = state.info.iterations + info.iterations
            info = replace(select(state.info.converged, info, state.info), iterations=iterations)
            if state.remainder is None:
                return State(state.u + weight * change, None, velocity, info, basis), None
            change = weight * change + state.remainder
            u = state.u + change
            remainder = jnp.where(problem.constraints.untied, lax.stop_gradient(change - (u - state.u)), 0)
            return State(u, remainder, velocity, info), None

        return lax.scan(stage, state, (jnp.array(method.times), jnp.array(method.weights)))[0]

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
        self, problem: Problem, state: State, step: Array, gap: Array, system: System | None
    ) -> tuple[Array, Info]:
        """The change d for which residual(u + d) + capacity d/τ + inertia (d/τ - velocity)/τ = 0."""
        u, mass = state.u, self._mass(problem, step)
        if problem.linear:
            return self._solve_linear_stage(problem, state, mass, gap, system)
        constraints, loads = replace(problem.constraints, values=gap), problem.loads
        if constraints.borders:
            acts = [border.act(u, border.at_rest(u)) for border in constraints.borders]
            borders = tuple(border.wanting(-excess) for border, (_, excess) in zip(constraints.borders, acts))
            constraints, loads = (
                replace(constraints, borders=borders),
                (*loads, *(AssembledLoad(-own) for own, _ in acts)),
            )
        terms = *(Shifted(term, u) for term in problem.terms), AssembledTerm(mass)
        problem = replace(problem, terms=terms, loads=loads, constraints=constraints)
        change, info = find_root(problem, self.zeros, self.options, self.max_steps, origin=u)
        # After a failure, NaN ends every later stage at its first iteration.
        return nan_unless_converged(change.u, info), info

    def _solve_linear_stage(
        self, problem: Problem, state: State, mass: AnyMatrix, gap: Array, system: System | None
    ) -> tuple[Array, Info]:
        stiffness = self.stiffness or problem.linearised(self.zeros)
        tangent, constraints = stiffness.plus(mass), problem.constraints

        def solve(at: Array, load: Array, gap: Array) -> tuple[Array, Info]:
            change, info = solve_linear(tangent, constraints, constraints.driving(load, at), gap, self.options, system)
            return change.u, info

        if state.remainder is None:
            return solve(state.u, -problem.residual(state.u), gap)
        return _in_passes(solve, problem, stiffness, mass, state, gap)

    def lost_to_rounding(self, *fields: Array) -> Array:
        """Only p and q have this fault. A form's residual does not come from its matrix."""
        if not isinstance(self.first.terms[0], AssembledTerm) or self.first.V.is_complex:
            return jnp.zeros((), bool)
        matrix, stacked = lax.stop_gradient((self.first.tangent(self.zeros), jnp.stack(fields)))
        return lax.map(lambda u: lost_to_rounding(self.first.V.layout, matrix, u), stacked).any()

    def _at(self, t: Array) -> Problem:
        if not self.plan.changing:
            return self.first
        now = self.problem_at(t)
        return replace(self.first, **{name: getattr(now, name) for name in self.plan.changing})

    def _mass(self, problem: Problem, step: Array) -> AnyMatrix:
        rate = 1 / (self.plan.method.share * nan_unless(step > 0, step))
        masses = (problem.capacity, rate), (problem.inertia, rate**2)
        return total(mass.tangent(problem.V, self.zeros) * factor for mass, factor in masses if mass is not None)

    def _prepare(self, step: Array) -> System:
        assert self.stiffness is not None
        return prepare(self.stiffness.plus(self._mass(self.first, step)), self.first.constraints, self.options)


def _in_passes(
    solve: Callable[[Array, Array, Array], tuple[Array, Info]],
    problem: Problem,
    stiffness: Tangent,
    mass: AnyMatrix,
    state: State,
    gap: Array,
) -> tuple[Array, Info]:
    """A linear stage in float32, by `solve(at, load, gap)`.

    A rough u, as at the start, has a residual so large that its rounding spoils the slow part of the change. Further
    passes from the smoothed u mend that, until one of them changes little.
    """
    assert state.remainder is not None
    constraints, layout, zeros = problem.constraints, stiffness.layout, jnp.zeros_like(state.u)
    # Without its offset, u has room for the remainder.
    grouping, mean = grouping_of(problem.V), constraints.mean
    level = jnp.clip(0, grouping.apart(state.u, np.inf).min(0), grouping.apart(state.u, -np.inf).max(0))
    kept = grouping.constants & ~np.isin(range(len(grouping)), () if mean is None else mean.components)
    level = grouping.each(lax.stop_gradient(jnp.where(kept, level, 0)))
    u, at_level = (state.u - level) + state.remainder, -problem.residual(zeros + level)

    def one_pass(so_far: Array, before: Info) -> tuple[Array, Info, Array]:
        at = u + so_far
        made = at - u
        load = at_level - stiffness(at) - multiply(layout, mass, made)
        more, info = solve(at, load, jnp.where(constraints.untied, 0, gap - made))
        rounding = epsilon() * jnp.where(constraints.free, jnp.abs(load), 0).sum()
        rough = rounding > ROUGH * jnp.abs(multiply(layout, mass, more)).sum()
        rough |= (largest(so_far) > 0) & (largest(more) > MAX_ROUNDING * largest(so_far))
        return made + more, replace(info, iterations=info.iterations + before.iterations), info.converged & rough

    def if_needed(last: tuple[Array, Info, Array], _: None) -> tuple[tuple[Array, Info, Array], None]:
        so_far, info, needed = last
        return when(needed, lambda: one_pass(so_far, info), last), None

    first = zeros, verdict(Status.CONVERGED, jnp.zeros((), u.dtype)), jnp.ones((), bool)
    change, info, _ = lax.scan(if_needed, first, length=MAX_PASSES)[0]
    return change, info
