"""Gauss-Newton, as a state machine that evaluates the model in one place.

Separate parameters keep to a trust region (Moré, 1978). With a field, whose prior already damps it, a step that fails
is shortened along its line.

Optimistix's Levenberg-Marquardt and dogleg methods measure steps in the parameters' own units, and so can stop far from
the minimum where those differ. Here every length is measured by its effect on the objective.
"""

import enum
import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxfem.base.arrays import all_finite, matmul
from jaxfem.base.drivers import by_jax, compiled, in_numpy, xp
from jaxfem.base.tracing import as_real, epsilon, real, select, when
from jaxfem.inverse.curvature import column_norms, factor
from jaxfem.inverse.jacobian import Jacobian, Linearised, matrix_free
from jaxfem.inverse.misfit import Misfit
from jaxfem.inverse.step import Quadratic, Step, plan_step
from jaxfem.linear.settings import default_tolerance
from jaxfem.linear.verdict import first_that_holds

# A step must gain this share of what its slope promises.
DECREASE = 0.02
SHORTEST = 2.0**-40
# CG's relative error in a step, where its products are cheap, and where each takes two solves.
ACCURATE, ROUGH = 1e-5, 0.03
# A step that promises only this share of the objective, and then fails twice, has met the model's own noise.
NOISE_LEVEL = 1e-6
# A parameter that loses its influence would run away, so it keeps its largest weight, up to this many times its own.
LAG = 1000
SMALL_ARRAY = 2**17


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
        had_gradient: whether each of the few has ever moved the prediction.
        units: by which the trust region weighs each parameter. They follow the norms of the Jacobian's columns.
        floor: the fall that the rounding of the prediction and of the parameters would promise.
    """

    x: Array
    weighted: Array
    objective: Array
    jacobian: Jacobian
    inert: Array
    had_gradient: Array
    units: Array
    floor: Array
    step: Step


class Trial(NamedTuple):
    """The solves' own error hides a change of the objective as small as `hidden`. Then only the slopes can lead on."""

    x: Array
    weighted: Array
    objective: Array
    hidden: Array
    taken: Array
    jacobian: Any


class Search(NamedTuple):
    """`length` is the share of its first length to which failed trials have cut this step.

    `failed` says that the model or its Jacobian was not finite at some trial.
    """

    point: Iterate
    length: Array
    radius: Array
    steps: Array
    phase: Array
    failed: Array


def begin(misfit: Misfit, start: Array) -> Search:
    count, joint, zeros = len(misfit.data), misfit.joint, functools.partial(np.zeros, dtype=real())
    zero: Any = zeros(())
    known: Any = (
        start,
        zeros(count) + np.nan,
        zero + np.nan,
        _no_jacobian(misfit),
        zeros(joint.few) > 0,
        zeros(joint.few) > 0,
        zeros(joint.few),
    )
    point = Iterate._make([*known, zero, Step(start, *[zero] * 5)])
    return Search._make([point, zero + 1, zero + np.inf, np.int32(0), np.int32(Phase.STARTING), np.False_])


def _no_jacobian(misfit: Misfit) -> Jacobian:
    count, joint = len(misfit.data), misfit.joint
    rows = count if joint.fields and not matrix_free(misfit) else 0
    return Jacobian._make([np.zeros((rows, joint.size), real()), np.zeros((count - rows, joint.few), real())])


@compiled
def advance(misfit: Misfit, search: Search, start: Array, tol: Any, max_steps: int) -> Search:
    """Evaluate one trial. If it is taken, plan the next step from there, and otherwise shorten this one."""
    old, starting, in_region = search.point, search.phase == Phase.STARTING, misfit.joint.separate
    tried, length = old.step, 1 if in_region else search.length
    x = xp.where(length == 1, tried.target, old.x + length * (tried.target - old.x))
    x = x if misfit.bounds is None else misfit.bounds.admitted(xp.where(starting, x, misfit.bounds.clip(x)))
    arguments = misfit, as_real(x), old.objective, as_real(DECREASE * length * tried.slope)
    # With NumPy, this is all that is compiled.
    trial, model = (by_jax(_whole_trial, *arguments), None) if in_numpy() else _try(*arguments)
    _, _, objective, hidden, taken, _ = trial
    fall, finite = old.objective - objective, xp.isfinite(objective)

    def arrive() -> Iterate:
        point = _iterate(misfit, trial if model is None else trial._replace(jacobian=model.jacobian()), start, old)
        return point if in_region else point._replace(step=_plan(misfit, point, None, model))

    new = when(taken, arrive, old)
    taken = taken & all_finite(new.units) & all_finite(new.step.target) & xp.isfinite(new.step.slope)
    point = select(taken, new, old)
    # The minimum of the parabola through the trial, or half the way if the model failed there.
    share = length * tried.slope / (2 * (length * tried.slope - fall))
    share = xp.where(share > 0, xp.clip(share, 0.1, 0.5), 0.5)
    radius = search.radius
    if in_region:
        # In a curved valley, the share of the promise that is missed grows about as the cube of the stride.
        growth = xp.clip(0.4 * tried.promise / xp.maximum(tried.promise - fall - hidden, 0), 1 / 8, 27) ** (1 / 3)
        grown = xp.where(growth < 1, growth * tried.stride, xp.maximum(radius, growth * tried.stride))
        radius = xp.where(starting, radius, xp.where(taken, grown, share * tried.stride))
        point = point._replace(step=_plan(misfit, point, radius, model))

    left, noise = point.step.outlook, NOISE_LEVEL * point.objective
    settled = left <= tol * point.objective + point.floor
    stalled = taken & ~starting & (left <= hidden) & (left >= tried.outlook)
    noisy = ~taken & finite & (search.length < 1) & (left <= noise)
    # Where the Jacobian is singular at a minimum, the undamped step promises much to the last.
    level = (
        ~starting
        & (fall + hidden < tried.promise / 2)
        & (tried.promise <= 16 * hidden)
        & (point.step.steepness <= noise)
    )
    length, steps = xp.where(taken, 1, search.length * share), search.steps + (taken & ~starting)
    phase = first_that_holds(
        (starting & ~taken, Phase.NO_START),
        (settled | stalled | noisy | level, Phase.CONVERGED),
        (steps >= max_steps, Phase.OUT_OF_STEPS),
        (length < SHORTEST, Phase.STUCK),
        otherwise=Phase.SEARCHING,
    )
    return Search(point, length, radius, steps, phase, search.failed | ~finite | (trial.taken & ~taken))


def _try(misfit: Misfit, x: Array, to_beat: Array, margin: Array) -> tuple[Trial, Linearised]:
    """At the start there is nothing to beat, and `to_beat` is NaN."""
    model = Linearised(misfit, x)
    objective = misfit.objective(x, model.weighted)
    hidden = default_tolerance() * (xp.abs(misfit.residual(model.weighted) * model.weighted).sum() + objective)
    taken = xp.isfinite(objective) & ~(to_beat - objective + hidden < margin)
    return Trial(x, model.weighted, objective, hidden, taken, None), model


@functools.partial(compiled, small=lambda misfit, *_: misfit.model.program.largest_array <= SMALL_ARRAY)
def _whole_trial(misfit: Misfit, x: Array, to_beat: Array, margin: Array) -> Trial:
    trial, model = _try(misfit, x, to_beat, margin)
    return trial._replace(jacobian=when(trial.taken, model.jacobian, _no_jacobian(misfit)))


def _iterate(misfit: Misfit, trial: Trial, start: Array, old: Iterate) -> Iterate:
    x, weighted, objective, _, _, jacobian = trial
    joint, size = misfit.joint, xp.linalg.norm(weighted)
    influence = column_norms(jacobian.whole[:, : joint.few])
    rounding = ((x * joint.whitening_diagonal()) ** 2).sum() + ((influence * x[: joint.few]) ** 2).sum()
    floor = (2 * epsilon()) ** 2 * (rounding + size**2 * min(1, len(x) / len(weighted)))
    units = xp.hypot(influence, joint.whitening_diagonal()[: joint.few])
    units = xp.clip(xp.where(old.step.outlook < xp.inf, old.units, 0), units, LAG * units)
    inert, had_gradient = _inert(misfit, influence, x, start, size), old.had_gradient | (influence > 0)
    return Iterate(x, weighted, objective, jacobian, inert, had_gradient, units, floor, old.step)


def _plan(misfit: Misfit, point: Iterate, radius: Array | None, model: Any) -> Step:
    """`model` is used only where the Jacobian is too large to hold, and is then at the point."""
    joint, matrix, free_of_matrix = misfit.joint, point.jacobian.whole, matrix_free(misfit)
    forward = model.forward if free_of_matrix else lambda change: matmul(matrix, change)
    reverse = model.reverse if free_of_matrix else lambda weights: matmul(weights, matrix)
    quadratic = Quadratic(
        reverse(misfit.residual(point.weighted)) + joint.precision(point.x - joint.mean()),
        lambda change: reverse(forward(change)) + joint.precision(change),
        factor(point.jacobian, joint, point.inert, None if radius is None else point.units),
        joint,
    )
    return plan_step(quadratic, point.x, misfit.bounds, radius, ROUGH if free_of_matrix else ACCURATE)


def _inert(misfit: Misfit, influence: Array, x: Array, start: Array, size: Array) -> Array:
    """Parameters with no prior that could double and change the prediction by no more than the solves' own error."""
    few = misfit.joint.few
    magnitude = xp.where(start == 0, xp.inf, xp.maximum(xp.abs(start), xp.abs(x)))[:few]
    return (influence * magnitude < max(1e-11, 8 * epsilon()) * size) & (misfit.joint.std()[:few] == xp.inf)
