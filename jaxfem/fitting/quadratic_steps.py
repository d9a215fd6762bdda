"""The steps of a fit under constraints: sequential quadratic ones, with a limited memory.

A step down the gradient, projected onto the bounds and the linearised constraints, shows which of them bind. L-BFGS
improves it along them, and it is projected once more. So a linear constraint holds at every step, and a step costs a
few passes over the parameters. A step must lower the *merit*, which is the loss plus weights times the violations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import all_finite, largest, matmul
from jaxfem.base.tracing import epsilon
from jaxfem.fitting.bounds import Bounds
from jaxfem.fitting.directions import FIRST_STEP, inverse_hessian_times
from jaxfem.fitting.line_search import Point
from jaxfem.fitting.projection import Region, project, solve_gram

DAMPING = 0.2
# A step that its projection turns uphill is halved up to so many times, with no evaluation.
HALVINGS = 20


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


class Plan(NamedTuple):
    """`step` is the projection of `length` times `wish`, and `slope` the change of the merit that it promises.

    Attributes:
        curvature: what the constraints gain over the whole step, beyond their tangents.
        relaxed: whether no step could meet the linearised constraints.
    """

    wish: Array
    step: Array
    length: Array
    trials: Array
    slope: Array
    curvature: Array
    multipliers: Array
    weights: Array
    relaxed: Array


class Memory(NamedTuple):
    """All is in `units`. `pairs` (2, MEMORY, n) has the last steps, and the changes of the Lagrangian's gradient.

    `reach` is the factor on the gradient in a plain step, and `radius` the most that a step moves any parameter.
    """

    units: Array
    pairs: Array
    reach: Array
    radius: Array

    def emptied(self, point: Seen, units: Array) -> "Memory":
        steepest = largest(point.gradient * units)
        reach = FIRST_STEP / jnp.where(steepest > 0, steepest, 1)
        return Memory(units, jnp.zeros_like(self.pairs), reach, jnp.full_like(reach, FIRST_STEP))

    def after(self, before: Seen, after: Seen, plan: Plan) -> "Memory":
        """Multipliers of constraints that could not be met tell nothing of the curvature."""
        step = (after.x - before.x) / self.units
        radius = jnp.maximum(2 * largest(step), jnp.where(plan.trials == 0, self.radius, self.radius / 4))
        old, new = (at.lagrangian(plan.multipliers).gradient * self.units * (step != 0) for at in (before, after))
        # Where the Lagrangian curves up far less than the step assumed, a share of the latter is kept (Powell, 1978).
        assumed, change = -plan.length * old, new - old
        expected, found = (step * assumed).sum(), (step * change).sum()
        flat = (found < DAMPING * expected) & (expected > 0)
        change = jnp.where(flat, assumed + (1 - DAMPING) * expected / (expected - found) * (change - assumed), change)
        pair, unit = jnp.where(plan.relaxed, 0, jnp.stack([step, change])), largest(change)
        reach = (step * change / unit).sum() / ((change / unit) ** 2).sum() / unit
        reach = jnp.where((reach > 0) & (reach < jnp.inf) & ~plan.relaxed, reach, self.reach)
        # Beyond this, a plain step is that of a linear program already.
        longest = epsilon() ** -0.25 * radius / largest(after.gradient * self.units)
        pairs = jnp.concatenate([self.pairs[:, 1:], pair[:, None]], axis=1)
        return Memory(self.units, pairs, jnp.minimum(reach, longest), radius)


def plan_step(point: Seen, memory: Memory, bounds: Bounds, last: Plan, leap: Array) -> Plan:
    """Its `step` is left to `projected`. A `leap` that is not zero takes the place of L-BFGS's move."""
    (region, norms), gradient = _region(point, memory.units, memory.radius, bounds), point.gradient * memory.units
    plain = project(-memory.reach * gradient, region)
    free = (region.low < plain.step) & (plain.step < region.high)
    vectors, rows = jnp.concatenate([gradient[None], *memory.pairs]) * free, region.rows * free
    along = vectors - matmul(solve_gram(rows, plain.multipliers > 0, matmul(rows, vectors.T)).T, rows)
    pull, (steps, changes) = along[0], along[1:].reshape(memory.pairs.shape)
    # A step that went mostly across the constraints tells little of the curvature along them.
    steps = jnp.where((4 * (steps**2).sum(1) > (memory.pairs[0] ** 2).sum(1))[:, None], steps, 0)
    known = ((steps * changes).sum(1) > 0).any()
    move = -jnp.where(known, inverse_hessian_times(steps, changes, pull), memory.reach * pull)
    move = jnp.where(leap.any(), leap / memory.units, move)
    # Cut to the radius as a whole, since clipping its entries would turn it out of a valley.
    within = jnp.clip(move, *((limit - point.x) / memory.units for limit in bounds))
    wish = memory.reach * (pull - gradient) + move * jnp.minimum(memory.radius / largest(within), 1)
    # A constraint that does not bind yet has some weight too, or a step could run far past it.
    multipliers = plain.multipliers / memory.reach / norms
    least = 1.5 * multipliers + 0.1 * largest(gradient) / norms
    weights = jnp.maximum(least, jnp.sqrt(last.weights) * jnp.sqrt(least))
    one, none = jnp.ones_like(point.value), jnp.zeros_like(weights)
    return Plan(wish, last.step, one, jnp.int32(0), last.slope, none, multipliers, weights, plain.relaxed)


def projected(plan: Plan, point: Seen, memory: Memory, bounds: Bounds) -> Plan:
    """A shorter step is projected anew. Part of the longer one would leave a valley that a bound has cut off."""
    violations = jnp.maximum(point.constraints, 0)

    def halved(state: tuple[Plan, Array]) -> tuple[Plan, Array]:
        length = state[0].length / 2
        values = point.constraints + length**2 * plan.curvature
        aimed = point._replace(constraints=values - (1 - length) * violations)
        step = project(length * plan.wish, _region(aimed, memory.units, length * memory.radius, bounds)[0]).step
        left = jnp.maximum(values + matmul(point.jacobian, step * memory.units), 0)
        slope = (point.gradient * memory.units * step).sum() + (plan.weights * (left - violations)).sum()
        return plan._replace(step=step, length=length, slope=slope), state[1] + 1

    start = plan._replace(length=2 * plan.length, slope=jnp.ones_like(plan.slope)), jnp.int32(0)
    return lax.while_loop(lambda state: (state[0].slope > 0) & (state[1] <= HALVINGS), halved, start)[0]


def _region(point: Seen, units: Array, radius: Array, bounds: Bounds) -> tuple[Region, Array]:
    """The second result has the factors by which the constraints were divided."""
    rows = point.jacobian * units
    unit = jnp.maximum(jnp.abs(rows).max(1), jnp.finfo(rows.dtype).tiny)
    norms = unit * jnp.linalg.norm(rows / unit[:, None], axis=1)
    norms = jnp.where(norms > 0, norms, jnp.where(point.constraints == 0, 1, jnp.abs(point.constraints)))
    low, high = (jnp.clip((limit - point.x) / units, -radius, radius) for limit in bounds)
    return Region(low, high, point.constraints / norms, rows / norms[:, None]), norms
