"""A minimiser under constraints, as a state machine like the one without.

The libraries for moving asymptotes run on the host, so they could not stand under `jit` or `vmap`.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import largest, matmul, stored_zeros
from jaxfem.base.tracing import epsilon, select
from jaxfem.fitting.bounds import Bounds
from jaxfem.fitting.directions import MEMORY
from jaxfem.fitting.groups import Groups
from jaxfem.fitting.line_search import DECREASE, MAX_TRIALS
from jaxfem.fitting.minimiser import CALM_STEPS, WELL_SCALED, Phase, own_sizes
from jaxfem.fitting.quadratic_steps import Memory, Plan, Seen, plan_step, projected
from jaxfem.fitting.survey import Survey, begin_survey
from jaxfem.linear.settings import default_tolerance
from jaxfem.linear.verdict import first_that_holds

# A constraint counts as met within `tol` of its own scale, but within these at best and at worst.
FEASIBLE = 1e-9, 1e-6
# Poor units make a search crawl without coming to rest. So after this many steps a survey finds better ones.
SURVEY_EVERY = 100


class Search(NamedTuple):
    """As the unconstrained one. `at_restart` has the loss and the violation when the memory was last emptied."""

    asked: Array
    phase: Array
    point: Seen
    memory: Memory
    plan: Plan
    survey: Survey
    extent: Array
    at_restart: Array
    calm: Array
    steps: Array
    had_gradient: Array
    leapt: Array

    @property
    def best(self) -> Seen:
        return self.point


@dataclasses.dataclass(frozen=True)
class ConstrainedMinimiser:
    groups: Groups
    tol: Array
    max_steps: int
    bounds: Bounds

    def begin(self, start: Array, count: int) -> Search:
        zeros, each, zero = jnp.zeros_like(start), jnp.zeros(count, start.dtype), jnp.zeros((), start.dtype)
        none, false = jnp.int32(0), jnp.zeros((), bool)
        point = Seen(start, zero, zeros, each, jnp.zeros((count, len(start)), start.dtype))
        memory = Memory(zeros + 1, stored_zeros((2, MEMORY, len(start)), start.dtype), zero, zero)
        plan, survey = Plan(zeros, zeros, zero, none, zero, each, each, each, false), begin_survey(start, self.groups)
        findings = jnp.full(2, jnp.inf, start.dtype), none, none, zeros > 0, false
        return Search(start, jnp.int32(Phase.START), point, memory, plan, survey, jnp.abs(start), *findings)

    def advance(self, search: Search, seen: Seen) -> Search:
        moving = (jnp.abs(seen.gradient) > 0) | (jnp.abs(seen.jacobian) > 0).any(0)
        search = search._replace(had_gradient=search.had_gradient | moving)
        search, arrived, leap = lax.switch(search.phase, [self._started, self._tried, self._tested], search, seen)
        known = search.point, search.memory, self.bounds
        plan = lax.cond(arrived, lambda: plan_step(*known, search.plan, leap), lambda: search.plan)
        plan = lax.cond(search.phase == Phase.LINE_SEARCH, lambda: projected(plan, *known), lambda: plan)
        search = search._replace(plan=plan)
        at_rest = arrived & (search.calm >= CALM_STEPS)
        survey = lax.cond(
            at_rest, lambda: self._aimed(search, begin_survey(seen.x, self.groups)), lambda: search.survey
        )
        out_of_steps = (search.phase == Phase.LINE_SEARCH) & (search.steps >= self.max_steps)
        phase = first_that_holds((at_rest, Phase.TEST), (out_of_steps, Phase.STOPPED), otherwise=search.phase)
        move = search.memory.units * plan.step
        asked = search.point.x + jnp.where(phase == Phase.TEST, survey.reach * self.tol**0.5 * survey.direction, move)
        low, high, rounding = *self.bounds, 4 * epsilon() * jnp.abs(move)
        asked = jnp.where(asked <= low + rounding, low, jnp.where(asked >= high - rounding, high, asked))
        return search._replace(asked=asked, phase=phase, survey=survey)

    def multipliers(self, search: Search) -> Array:
        """Those of the last plan, for the constraints that are reached."""
        return jnp.where(self._shares(search) >= -(self.tol**0.5), search.plan.multipliers, 0)

    def residual(self, search: Search) -> Array:
        """The Lagrangian's gradient, where no bound takes it up."""
        gradient = search.point.lagrangian(self.multipliers(search)).gradient
        return jnp.where(self.bounds.blocked(search.point.x, -gradient), 0, gradient)

    def feasible(self, search: Search) -> Array:
        return self._shares(search).max() <= jnp.maximum(jnp.clip(self.tol, *FEASIBLE), 16 * epsilon())

    def _shares(self, search: Search) -> Array:
        """Each constraint's value, over the change that moving the parameters by their own sizes could make."""
        scales = matmul(jnp.abs(search.point.jacobian), self._sizes(search))
        return search.point.constraints / jnp.maximum(scales, jnp.finfo(scales.dtype).tiny)

    def _sizes(self, search: Search) -> Array:
        return own_sizes(self.groups, search.point.x, self.groups.sizes(search.extent), self.tol)

    def _started(self, search: Search, seen: Seen) -> tuple[Search, Array, Array]:
        sizes, span = self.groups.sizes(seen.x, otherwise=0), self.bounds.high - self.bounds.low
        # A start at zero tells nothing of a group's size, but its bounds may.
        sizes = jnp.where(sizes > 0, sizes, self.groups.sizes(jnp.where(span < jnp.inf, span, 0)))
        memory = search.memory.emptied(seen, jnp.where(span > 0, jnp.minimum(sizes, span), sizes))
        phase = first_that_holds((seen.finite, Phase.LINE_SEARCH), otherwise=Phase.STOPPED)
        return search._replace(point=seen, memory=memory, phase=phase), seen.finite, jnp.zeros_like(seen.x)

    def _tried(self, search: Search, seen: Seen) -> tuple[Search, Array, Array]:
        """After a trial of a step. If only the constraints' curvature spoils the first, the step is bent to that."""
        before, plan = search.point, search.plan
        old, new, fall = before.merit(plan.weights), seen.merit(plan.weights), jnp.maximum(-plan.slope, 0)
        scales = jnp.abs(before.value) + (plan.weights * matmul(jnp.abs(before.jacobian), jnp.abs(before.x))).sum()
        wanted = old - DECREASE * fall + jnp.maximum(0.01 * default_tolerance(), 2 * epsilon()) * scales
        taken, change = seen.finite & (new <= wanted), largest((seen.x - before.x) / self.groups.sizes(search.extent))
        over = taken | (plan.trials >= MAX_TRIALS) | (change <= epsilon())

        def stepped() -> Search:
            point = select(taken, seen, before)
            memory, extent = search.memory.after(before, point, plan), jnp.maximum(search.extent, jnp.abs(point.x))
            moved = search._replace(point=point, memory=memory, extent=extent, steps=search.steps + 1)
            unchanged = (jnp.abs(point.value - before.value) <= self.tol * jnp.abs(point.value)) | (change <= self.tol)
            mending = ~self.feasible(moved) & (point.constraints.max() < (1 - self.tol**0.5) * before.constraints.max())
            calm = jnp.where(unchanged & ~mending, search.calm + 1, 0)
            due = (moved.steps % SURVEY_EVERY == 0) & (moved.steps < self.max_steps) & (self.groups.count > 1)
            return moved._replace(calm=jnp.where(due, CALM_STEPS, calm))

        tangents = before.constraints + matmul(before.jacobian, seen.x - before.x)
        curvature = seen.constraints - tangents
        if_bent = seen._replace(constraints=tangents).merit(plan.weights) + (plan.multipliers * curvature).sum()
        bend, share = seen.finite & (plan.trials == 0) & (if_bent <= wanted), fall / (2 * (new - old + fall))
        shorter = plan._replace(length=plan.length * jnp.where(share > 0, jnp.clip(share, 0.1, 0.5), 0.5))
        following = select(bend, plan._replace(curvature=curvature / plan.length**2), shorter)
        again = search._replace(plan=following._replace(trials=plan.trials + 1))
        return lax.cond(over, stepped, lambda: again), over, jnp.zeros_like(seen.x)

    def _aimed(self, search: Search, survey: Survey) -> Survey:
        """The survey is of the Lagrangian. It passes over groups on which the constraints cancel the loss's pull."""
        point, residual, sizes = search.point, self.residual(search), self._sizes(search)
        pulls = self.groups.sizes(matmul(self.multipliers(search), jnp.abs(point.jacobian)), otherwise=0)
        cancelled = (self.groups.sizes(residual, otherwise=0) <= self.tol**0.5 * pulls) & (pulls > 0)
        held = self.bounds.blocked(point.x, -point.lagrangian(self.multipliers(search)).gradient)
        return survey.aimed(
            residual * sizes, jnp.where(cancelled, 0, sizes), lambda v: jnp.where(held, 0, v), self.groups
        )

    def _tested(self, search: Search, seen: Seen) -> tuple[Search, Array, Array]:
        point, tried, multipliers = search.point, search.survey.direction, self.multipliers(search)
        here, there = point.lagrangian(multipliers), seen.lagrangian(multipliers)
        slopes = [jnp.where(self.bounds.blocked(at.x, tried), 0, at.gradient * tried).sum() for at in (here, there)]
        told = search.survey.told(
            slopes[0], jnp.where(seen.finite, slopes[1], jnp.nan), here, there, self.groups, self.tol
        )
        survey = self._aimed(search, told)
        surveyed, (along_valley, promising) = survey.over(self.groups), survey.leap(point.value, self.groups, self.tol)
        now = jnp.stack([point.value, jnp.maximum(point.constraints.max(), 0)])
        gained = search.at_restart - now > self.tol * jnp.abs(now)
        stuck = ~gained[0] & (self.feasible(search) | ~gained[1])
        units = self._sizes(search) * survey.stretches()
        ratios, passed = units / search.memory.units, survey.passed & self.feasible(search)
        leap = passed & promising & ~(stuck & search.leapt)
        passed &= (
            survey.settled & (ratios.max() <= WELL_SCALED * ratios.min()) | stuck | (search.steps >= self.max_steps)
        )
        phase = first_that_holds(
            (~surveyed, Phase.TEST),
            (passed & ~leap, Phase.CONVERGED),
            (stuck & ~leap, Phase.STOPPED),
            otherwise=Phase.LINE_SEARCH,
        )
        search = search._replace(phase=phase, survey=survey)
        again = search._replace(
            memory=search.memory.emptied(point, units), at_restart=now, calm=jnp.int32(0), leapt=leap
        )
        restart = phase == Phase.LINE_SEARCH
        return select(restart, again, search), restart, jnp.where(leap, along_valley, 0)
