"""Minimising under constraints, by sequential quadratic steps with a limited memory. It is a state machine too.

A step down the gradient, projected onto the bounds and the linearised constraints, shows which of them bind. L-BFGS
improves it along them, and it is projected once more. So a linear constraint holds at every step, and a step costs a
few passes over the parameters. A step must lower the *merit*, which is the loss plus weights times the violations.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import all_finite, largest, matmul, stored_zeros
from jaxfem.base.tracing import epsilon, select
from jaxfem.fitting.bounds import Bounds
from jaxfem.fitting.directions import FIRST_STEP, MEMORY, inverse_hessian_times
from jaxfem.fitting.groups import Groups
from jaxfem.fitting.line_search import DECREASE, MAX_TRIALS, Point
from jaxfem.fitting.minimiser import CALM_STEPS, WELL_SCALED, Phase
from jaxfem.fitting.projection import Region, project, solve_gram
from jaxfem.fitting.survey import Survey, begin_survey
from jaxfem.linear.settings import default_tolerance
from jaxfem.linear.verdict import first_that_holds

# A constraint counts as met within `tol` of its own scale, but within these at best and at worst.
FEASIBLE = 1e-9, 1e-6
DAMPING = 0.2


class Seen(NamedTuple):
    """The loss and the constraints at x. `jacobian` has a row for each of those."""

    x: Array
    value: Array
    gradient: Array
    constraints: Array
    jacobian: Array

    @property
    def finite(self) -> Array:
        return Point(*self[:3]).finite & all_finite(self.constraints) & all_finite(self.jacobian)

    def lagrangian(self, multipliers: Array) -> Point:
        """With the value of the loss alone, which is what a gain is compared with."""
        return Point(self.x, self.value, self.gradient + matmul(multipliers, self.jacobian))

    def merit(self, weights: Array) -> Array:
        return self.value + (weights * jnp.maximum(self.constraints, 0)).sum()


class Memory(NamedTuple):
    """All is in `units`. `pairs` (2, MEMORY, n) has the last steps, and the changes of the Lagrangian's gradient.

    `reach` is the factor on the gradient in a plain step, and `radius` the most that a step moves any parameter.
    """

    units: Array
    pairs: Array
    reach: Array
    radius: Array


class Plan(NamedTuple):
    """Trials lie at length step + length² correction. `step` is the projection of `wish`, and `slope` the merit's."""

    wish: Array
    step: Array
    correction: Array
    length: Array
    trials: Array
    slope: Array
    multipliers: Array
    weights: Array
    relaxed: Array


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
        plan, survey = Plan(zeros, zeros, zeros, zero, none, zero, each, each, false), begin_survey(start, self.groups)
        findings = jnp.full(2, jnp.inf, start.dtype), none, none, zeros > 0, false
        return Search(start, jnp.int32(Phase.START), point, memory, plan, survey, jnp.abs(start), *findings)

    def advance(self, search: Search, seen: Seen) -> Search:
        moving = (jnp.abs(seen.gradient) > 0) | (jnp.abs(seen.jacobian) > 0).any(0)
        search = search._replace(had_gradient=search.had_gradient | moving)
        search, arrived, leap = lax.switch(search.phase, [self._started, self._tried, self._tested], search, seen)
        plan = lax.cond(arrived, lambda: self._plan(search, leap), lambda: search.plan)
        search = search._replace(plan=plan)
        at_rest = arrived & (search.calm >= CALM_STEPS)
        survey = lax.cond(
            at_rest, lambda: self._aimed(search, begin_survey(seen.x, self.groups)), lambda: search.survey
        )
        out_of_steps = (search.phase == Phase.LINE_SEARCH) & (search.steps >= self.max_steps)
        phase = first_that_holds((at_rest, Phase.TEST), (out_of_steps, Phase.STOPPED), otherwise=search.phase)
        move = search.memory.units * plan.length * (plan.step + plan.length * plan.correction)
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
        """A parameter that has shrunk is judged by its own size, down to what the calm steps can tell from zero."""
        least = jnp.minimum(100 * self.tol**0.5, 1) * self.groups.sizes(search.extent)
        return jnp.maximum(self.groups.sizes(search.point.x, otherwise=0), least)

    def _emptied(self, memory: Memory, point: Seen, units: Array) -> Memory:
        steepest = largest(point.gradient * units)
        reach = FIRST_STEP / jnp.where(steepest > 0, steepest, 1)
        return Memory(units, jnp.zeros_like(memory.pairs), reach, jnp.full_like(reach, FIRST_STEP))

    def _started(self, search: Search, seen: Seen) -> tuple[Search, Array, Array]:
        sizes, span = self.groups.sizes(seen.x, otherwise=jnp.inf), self.bounds.high - self.bounds.low
        units = jnp.minimum(sizes, jnp.where(span > 0, span, jnp.inf))
        memory = self._emptied(search.memory, seen, jnp.where(units < jnp.inf, units, 1))
        phase = first_that_holds((seen.finite, Phase.LINE_SEARCH), otherwise=Phase.STOPPED)
        return search._replace(point=seen, memory=memory, phase=phase), seen.finite, jnp.zeros_like(seen.x)

    def _tried(self, search: Search, seen: Seen) -> tuple[Search, Array, Array]:
        """After a trial of a step. If only the constraints' curvature spoils the first, the step is bent to that."""
        before, plan, units = search.point, search.plan, search.memory.units
        scales = jnp.abs(before.value) + (plan.weights * matmul(jnp.abs(before.jacobian), jnp.abs(before.x))).sum()
        noise = jnp.maximum(0.01 * default_tolerance(), 2 * epsilon()) * scales
        wanted = before.merit(plan.weights) + DECREASE * plan.length * plan.slope + noise
        taken, linear = seen.finite & (seen.merit(plan.weights) <= wanted), matmul(before.jacobian, seen.x - before.x)
        if_linear = seen._replace(constraints=before.constraints + linear).merit(plan.weights)
        bend = (
            ~taken
            & seen.finite
            & (plan.trials == 0)
            & (if_linear <= wanted + (plan.multipliers * (before.constraints + linear - seen.constraints)).sum())
        )

        def bent() -> Plan:
            region = self._region(before._replace(constraints=seen.constraints - linear), search.memory)[0]
            correction = project(plan.wish, region).step - plan.step
            small = largest(correction) <= largest(plan.step)
            return plan._replace(correction=jnp.where(small, correction, 0), length=jnp.where(small, 1, share))

        fall = -plan.length * plan.slope
        share = fall / (2 * (seen.merit(plan.weights) - before.merit(plan.weights) + fall))
        share = jnp.where(share > 0, jnp.clip(share, 0.1, 0.5), 0.5)
        following = lax.cond(bend, bent, lambda: plan._replace(length=share * plan.length))
        stride, sizes = largest((seen.x - before.x) / units), self.groups.sizes(search.extent)
        over = taken | (plan.trials >= MAX_TRIALS) | (largest((seen.x - before.x) / sizes) <= epsilon())

        def stepped() -> Search:
            point = select(taken, seen, before)
            radius = jnp.where(
                plan.length == 1,
                jnp.maximum(search.memory.radius, 2 * stride),
                jnp.maximum(2 * stride, search.memory.radius / 4),
            )
            memory = self._remembering(search.memory._replace(radius=radius), before, point, plan)
            moved = search._replace(point=point, memory=memory, extent=jnp.maximum(search.extent, jnp.abs(point.x)))
            unchanged = jnp.abs(point.value - before.value) <= self.tol * jnp.abs(point.value)
            unchanged |= largest((point.x - before.x) / sizes) <= self.tol
            mending = ~self.feasible(moved) & (point.constraints.max() < (1 - self.tol**0.5) * before.constraints.max())
            return moved._replace(calm=jnp.where(unchanged & ~mending, search.calm + 1, 0), steps=search.steps + 1)

        shortened = search._replace(plan=following._replace(trials=plan.trials + 1))
        return lax.cond(over, stepped, lambda: shortened), over, jnp.zeros_like(seen.x)

    def _remembering(self, memory: Memory, before: Seen, after: Seen, plan: Plan) -> Memory:
        """Multipliers of constraints that could not be met tell nothing of the curvature."""
        step = (after.x - before.x) / memory.units
        old, new = (at.lagrangian(plan.multipliers).gradient * memory.units * (step != 0) for at in (before, after))
        # Where the Lagrangian curves up far less than the step assumed, a share of the latter is kept (Powell, 1978).
        assumed, change = -plan.length * old, new - old
        expected, found = (step * assumed).sum(), (step * change).sum()
        share = jnp.where(
            (found < DAMPING * expected) & (expected > 0), (1 - DAMPING) * expected / (expected - found), 1
        )
        change = share * change + (1 - share) * assumed
        pair, unit = jnp.where(plan.relaxed, 0, jnp.stack([step, change])), largest(change)
        reach = (step * change / unit).sum() / ((change / unit) ** 2).sum() / unit
        reach = jnp.where((reach > 0) & (reach < jnp.inf) & ~plan.relaxed, reach, memory.reach)
        # Beyond this, a plain step is that of a linear program already.
        longest = epsilon() ** -0.25 * memory.radius / largest(after.gradient * memory.units)
        pairs = jnp.concatenate([memory.pairs[:, 1:], pair[:, None]], axis=1)
        return memory._replace(pairs=pairs, reach=jnp.minimum(reach, longest))

    def _region(self, point: Seen, memory: Memory) -> tuple[Region, Array]:
        """The second result has the factors by which the constraints were divided."""
        rows = point.jacobian * memory.units
        unit = jnp.maximum(jnp.abs(rows).max(1), jnp.finfo(rows.dtype).tiny)
        norms = unit * jnp.linalg.norm(rows / unit[:, None], axis=1)
        norms = jnp.where(norms > 0, norms, jnp.where(point.constraints == 0, 1, jnp.abs(point.constraints)))
        low, high = (jnp.clip((limit - point.x) / memory.units, -memory.radius, memory.radius) for limit in self.bounds)
        return Region(low, high, point.constraints / norms, rows / norms[:, None]), norms

    def _plan(self, search: Search, leap: Array) -> Plan:
        point, memory = search.point, search.memory
        (region, norms), gradient = self._region(point, memory), point.gradient * memory.units
        plain = project(-memory.reach * gradient, region)
        free = (region.low < plain.step) & (plain.step < region.high)
        vectors, rows = jnp.concatenate([gradient[None], *memory.pairs]) * free, region.rows * free
        along = vectors - matmul(solve_gram(rows, plain.multipliers > 0, matmul(rows, vectors.T)).T, rows)
        pull, (steps, changes) = along[0], along[1:].reshape(memory.pairs.shape)
        # A step that went mostly across the constraints tells little of the curvature along them.
        steps = jnp.where((4 * (steps**2).sum(1) > (memory.pairs[0] ** 2).sum(1))[:, None], steps, 0)
        better = jnp.where(
            ((steps * changes).sum(1) > 0).any(), -inverse_hessian_times(steps, changes, pull), -memory.reach * pull
        )
        better = jnp.where(leap.any(), leap / memory.units, better)
        # Cut to the radius as a whole, since clipping its entries would turn it out of a valley.
        within = jnp.clip(better, *((limit - point.x) / memory.units for limit in self.bounds))
        wish = memory.reach * (pull - gradient) + better * jnp.minimum(memory.radius / largest(within), 1)
        step, multipliers = project(wish, region).step, plain.multipliers / memory.reach / norms
        # A constraint that does not bind yet has some weight too, or a step could run far past it.
        least = 1.5 * multipliers + 0.1 * largest(gradient) / norms
        weights = jnp.maximum(least, jnp.sqrt(search.plan.weights) * jnp.sqrt(least))

        def slope(step: Array) -> Array:
            violations = jnp.maximum(region.values + matmul(region.rows, step), 0) - jnp.maximum(region.values, 0)
            return (gradient * step).sum() + (weights * norms * violations).sum()

        wish, step = select(
            slope(step) < 0.01 * slope(plain.step), (wish, step), (-memory.reach * gradient, plain.step)
        )
        one, fall = jnp.ones_like(point.value), jnp.minimum(slope(step), 0)
        return Plan(wish, step, jnp.zeros_like(step), one, jnp.int32(0), fall, multipliers, weights, plain.relaxed)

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
            memory=self._emptied(search.memory, point, units), at_restart=now, calm=jnp.int32(0), leapt=leap
        )
        restart = phase == Phase.LINE_SEARCH
        return select(restart, again, search), restart, jnp.where(leap, along_valley, 0)
