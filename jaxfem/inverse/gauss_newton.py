"""Gauss-Newton with a line search, as a state machine that evaluates the model in one place.

Optimistix's Levenberg-Marquardt and dogleg methods measure steps in the parameters' own units, and so can stop far from
the minimum where those differ. Here every length is measured by its effect on the objective.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.arrays import all_finite, matmul
from jaxfem.base.tracing import epsilon, real, select, when
from jaxfem.inverse.curvature import column_norms, factor
from jaxfem.inverse.jacobian import Jacobian, Linearised, matrix_free
from jaxfem.inverse.misfit import Misfit
from jaxfem.inverse.step import Quadratic, target_of
from jaxfem.linear.settings import default_tolerance
from jaxfem.linear.verdict import first_that_holds

# A step must gain this share of what its slope promises.
DECREASE = 0.02
SHORTEST = 2.0**-40
# CG's relative error in a step, where its products are cheap, and where each takes two solves.
ACCURATE, ROUGH = 1e-5, 0.03
# A step that promises only this share of the objective, and then fails twice, has met the model's own noise.
NOISE_LEVEL = 1e-6


class Phase(enum.IntEnum):
    STARTING = 0
    SEARCHING = 1
    CONVERGED = 2
    OUT_OF_STEPS = 3
    STUCK = 4
    NO_START = 5


class Iterate(NamedTuple):
    """A point, and the step that is planned from it.

    Attributes:
        weighted: the prediction, in units of the noise.
        slope, bend: the fall of the objective along the whole step is about slope - bend / 2.
        stride: the step's squared length, with each parameter in the unit that its column of the Jacobian gives it.
        floor: the fall that the rounding of the prediction and of the parameters would promise.
        exact: whether the step is the linearised problem's own minimum, with no damping.
    """

    x: Array
    weighted: Array
    objective: Array
    jacobian: Jacobian
    inert: Array
    target: Array
    slope: Array
    bend: Array
    stride: Array
    floor: Array
    damping: Array
    exact: Array

    @property
    def promise(self) -> Array:
        return self.slope - self.bend / 2


class Search(NamedTuple):
    """The next trial lies `length` of the way from the point to its target."""

    point: Iterate
    length: Array
    steps: Array
    phase: Array


def begin(misfit: Misfit, start: Array) -> Search:
    count, joint = len(misfit.data), misfit.joint
    rows = count if joint.fields and not matrix_free(misfit) else 0
    jacobian = Jacobian(np.zeros((rows, joint.size), real()), np.zeros((count - rows, joint.few), real()))  # type: ignore[arg-type]
    zero, unknown = np.zeros((), real()), np.full((), np.nan, real())
    point = start, np.full(count, unknown), unknown, jacobian, np.zeros(joint.few, bool), start, *[zero] * 5, np.False_
    return Search(Iterate(*point), zero + 1, np.int32(0), np.int32(Phase.STARTING))  # type: ignore[arg-type]


@jax.jit
def advance(misfit: Misfit, search: Search, start: Array, tol: Array, max_steps: Array) -> Search:
    """Evaluate one trial. If it is taken, plan the next step from there, and otherwise shorten this one."""
    old, length, starting = search.point, search.length, search.phase == Phase.STARTING
    x = jnp.where(length == 1, old.target, old.x + length * (old.target - old.x))
    x = x if misfit.bounds is None else misfit.bounds.admitted(jnp.where(starting, x, misfit.bounds.clip(x)))
    model = Linearised(misfit, x)
    objective = misfit.objective(x, model.weighted)
    # The solves' own error hides a change this small, and then only the slopes can lead on.
    hidden = default_tolerance() * (jnp.abs(misfit.residual(model.weighted) * model.weighted).sum() + objective)
    fall = old.objective - objective
    taken = jnp.isfinite(objective) & (starting | (fall + hidden >= DECREASE * length * old.slope))
    damping = jnp.where(starting | (old.promise <= hidden + NOISE_LEVEL * objective), 0, _damping(old, length, fall))
    new = when(taken, lambda: _plan(model, objective, start, damping * (not misfit.joint.with_prior)), old)
    taken &= all_finite(new.target) & jnp.isfinite(new.promise)
    point = select(taken, new, old)

    # The minimum of the parabola through the trial, or half the way if the model failed there.
    share = length * old.slope / (2 * (length * old.slope - fall))
    length = jnp.where(taken, 1, length * jnp.where(share > 0, jnp.clip(share, 0.1, 0.5), 0.5))
    settled = point.promise <= tol * point.objective + point.floor
    stalled = taken & ~starting & (new.promise <= hidden) & (new.promise >= old.promise)
    noisy = ~taken & jnp.isfinite(objective) & (search.length < 1) & (old.promise <= NOISE_LEVEL * old.objective)
    steps = search.steps + (taken & ~starting)
    phase = first_that_holds(
        (starting & ~taken, Phase.NO_START),
        (point.exact & (settled | stalled | noisy), Phase.CONVERGED),
        (steps >= max_steps, Phase.OUT_OF_STEPS),
        (length < SHORTEST, Phase.STUCK),
        otherwise=Phase.SEARCHING,
    )
    return Search(point, length, steps, phase)


def _damping(old: Iterate, length: Array, fall: Array) -> Array:
    """Levenberg and Marquardt's, by Fletcher's rule: enough to have given the last step the length that it needed."""
    gain = fall / (length * old.slope - length**2 * old.bend / 2)
    needed = length * jnp.where(gain < 0.25, 0.5, 1)
    raised = old.damping + (1 / needed - 1) * old.slope / old.stride
    return jnp.where(needed < 1, raised, jnp.where(gain > 0.75, old.damping / 10, old.damping))


def _plan(model: Linearised, objective: Array, start: Array, damping: Array) -> Iterate:
    misfit, x, weighted = model.misfit, model.x, model.weighted
    joint, residual, jacobian = misfit.joint, misfit.residual(weighted), model.jacobian()
    matrix = jacobian.rows if len(jacobian.rows) else jacobian.rest
    free_of_matrix = matrix_free(misfit)
    forward = model.forward if free_of_matrix else lambda change: matmul(matrix, change)
    reverse = model.reverse if free_of_matrix else lambda weights: matmul(weights, matrix)
    influence, size = column_norms(matrix[:, : joint.few]), jnp.linalg.norm(weighted)
    inert = _inert(misfit, influence, x, start, size)
    quadratic = Quadratic(
        reverse(residual) + joint.precision(x - joint.mean()),
        lambda change: reverse(forward(change)) + joint.precision(change),
        factor(jacobian, joint, inert),
        joint,
    )
    target, found = target_of(quadratic, x, misfit.bounds, damping, ROUGH if free_of_matrix else ACCURATE)
    step = target - x
    slope, bend = -(quadratic.gradient * step).sum(), (forward(step) ** 2).sum() + (joint.whiten(step) ** 2).sum()
    stride = ((influence * step[: joint.few]) ** 2).sum()
    rounding = ((x * joint.whitening_diagonal()) ** 2).sum() + ((influence * x[: joint.few]) ** 2).sum()
    floor = (2 * epsilon()) ** 2 * (rounding + size**2 * min(1, len(x) / len(weighted)))
    return Iterate(
        x, weighted, objective, jacobian, inert, target, slope, bend, stride, floor, damping, found & (damping == 0)
    )


def _inert(misfit: Misfit, influence: Array, x: Array, start: Array, size: Array) -> Array:
    """Parameters with no prior that could double and change the prediction by no more than the solves' own error."""
    few = misfit.joint.few
    magnitude = jnp.where(start == 0, jnp.inf, jnp.maximum(jnp.abs(start), jnp.abs(x)))[:few]
    return (influence * magnitude < max(1e-11, 8 * epsilon()) * size) & (misfit.joint.std()[:few] == jnp.inf)
