"""Gauss-Newton, as a state machine that evaluates the model in one place.

Separate parameters keep to a trust region (Moré, 1978). With a field, whose prior already damps it, a step that fails
is shortened along its line.

Optimistix's Levenberg-Marquardt and dogleg methods measure steps in the parameters' own units, and so can stop far from
the minimum where those differ. Here no length depends on a unit.
"""

import enum
import functools
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxfem.base.arrays import all_finite, matmul, padded
from jaxfem.base.drivers import by_jax, compiled, in_numpy, xp
from jaxfem.base.tracing import as_real, epsilon, real, select, when
from jaxfem.inverse.curvature import column_norms, factor
from jaxfem.inverse.influence import VISIBLE, Nudge, find_inert, next_nudge, no_nudge, solves_error
from jaxfem.inverse.interior_point import Linearisation, next_damping, plan_with_edges
from jaxfem.inverse.jacobian import Jacobian, Linearised, matrix_free
from jaxfem.inverse.misfit import Misfit
from jaxfem.inverse.region import grown_radius, is_leap, magnitudes, relative_units, shrunk_radius
from jaxfem.inverse.step import Bend, Quadratic, Step, plan_step
from jaxfem.linear.settings import default_tolerance
from jaxfem.linear.verdict import first_that_holds

# A step must gain this share of what its slope promises.
DECREASE = 0.02
SHORTEST = 2.0**-40
# CG's relative error in a step, where its products are cheap, and where each takes two solves.
ACCURATE, ROUGH = 1e-5, 0.03
# A step that promises only this share of the objective, and then fails twice, has met the model's own noise.
NOISE_LEVEL = 1e-6
# So many combinations of the data precondition the steps under a total variation.
SKETCH = 128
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
        size: the objective, as tolerances see it.
        had_gradient: whether each of the few has ever moved the prediction.
        sizes: the largest magnitude that each of the few has had, or over which it was seen to act.
        units: by which the trust region weighs each parameter.
        floor: the fall that the rounding of the prediction and of the parameters would promise.
    """

    x: Array
    weighted: Array
    objective: Array
    size: Array
    jacobian: Jacobian
    inert: Array
    had_gradient: Array
    sizes: Array
    units: Array
    floor: Array
    bend: Bend
    step: Step


class Trial(NamedTuple):
    """The solves' own error hides a change of the objective as small as `hidden`. Then only the slopes can lead on."""

    x: Array
    weighted: Array
    objective: Array
    size: Array
    fall: Array
    hidden: Array
    taken: Array
    jacobian: Any


class Search(NamedTuple):
    """`length` is the share of its first length to which failed trials have cut this step.

    With edges, `radius` is the reciprocal of their damping. `failed` says that the model or its Jacobian was not
    finite at some trial.
    """

    point: Iterate
    length: Array
    radius: Array
    steps: Array
    phase: Array
    failed: Array
    nudge: Nudge


def begin(misfit: Misfit, start: Array) -> Search:
    count, joint, zeros = len(misfit.data), misfit.joint, functools.partial(np.zeros, dtype=real())
    zero: Any = zeros(())
    known: Any = (
        start,
        zeros(count) + np.nan,
        zero + np.nan,
        zero + np.nan,
        _no_jacobian(misfit),
        zeros(joint.few) > 0,
        zeros(joint.few) > 0,
        zeros(joint.few),
        zeros(joint.few),
    )
    point = Iterate._make([*known, zero, Bend._make([zeros(joint.few)] * 2), _first_step(start, zero)])
    return Search._make(
        [point, zero + 1, zero + np.inf, np.int32(0), np.int32(Phase.STARTING), np.False_, no_nudge(joint.few)]
    )


def _no_jacobian(misfit: Misfit) -> Jacobian:
    count, joint = len(misfit.data), misfit.joint
    rows = count if joint.fields and not matrix_free(misfit) else 0
    return Jacobian._make([np.zeros((rows, joint.size), real()), np.zeros((count - rows, joint.few), real())])


@compiled
def advance(misfit: Misfit, search: Search, start: Array, tol: Any, max_steps: int) -> Search:
    """Evaluate one trial: of a step, or once the steps have come to rest, of an inert parameter."""
    old, nudge, length = search.point, search.nudge, 1 if misfit.joint.separate else search.length
    x = xp.where(length == 1, old.step.target, old.x + length * (old.step.target - old.x))
    x = xp.where(nudge.active, old.x + padded(nudge.distance * nudge.direction, 0, len(x) - misfit.joint.few), x)
    if misfit.bounds is not None:
        x = misfit.bounds.admitted(xp.where(xp.isnan(old.objective), x, misfit.bounds.clip(x)))
    margin = xp.where(nudge.active, np.inf, DECREASE * length * old.step.slope)
    arguments = misfit, as_real(x), (old.x, old.weighted, old.objective), as_real(margin)
    # With NumPy, this is all that is compiled.
    trial, model = (by_jax(_whole_trial, *arguments), None) if in_numpy() else _try(*arguments)
    search = when(~nudge.active, lambda: _after_step(misfit, search, trial, model, start, tol, max_steps), search)
    # Only a parameter with no prior can be inert.
    if len(misfit.joint.with_prior) == len(misfit.joint.priors):
        return search
    search = when(nudge.active, lambda: _after_nudge(misfit, search, trial), search)
    return when(search.phase == Phase.CONVERGED, lambda: _with_next_nudge(misfit, search), search)


def _after_nudge(misfit: Misfit, search: Search, trial: Trial) -> Search:
    """The search begins anew if the objective has fallen, or if the parameter acts just as its column says."""
    old, nudge, few = search.point, search.nudge, len(search.nudge.direction)
    reweighted, expected = (
        misfit.reweighting(old.weighted),
        matmul(old.jacobian.whole[:, :few], (trial.x - old.x)[:few]),
    )
    change = reweighted(trial.weighted - old.weighted)
    seen = ~(xp.linalg.norm(change) < VISIBLE / 10 * solves_error(reweighted(old.weighted)))
    acts = seen & (xp.linalg.norm(change - expected) < xp.linalg.norm(expected) / 2)
    fell = seen & (trial.fall > trial.hidden)
    sizes = xp.maximum(old.sizes, acts * nudge.distance * xp.abs(nudge.direction))
    point = old._replace(sizes=sizes, step=_first_step(xp.where(fell, trial.x, old.x), xp.zeros_like(old.objective)))
    anew, shorter = acts | fell, nudge.shortened(seen)
    return search._replace(
        point=select(anew, point, old),
        length=xp.ones_like(search.length),
        radius=xp.full_like(search.radius, np.inf),
        phase=first_that_holds((anew, Phase.STARTING), (shorter.active, Phase.SEARCHING), otherwise=Phase.CONVERGED),
        nudge=shorter._replace(direction=shorter.direction * ~anew),
    )


def _with_next_nudge(misfit: Misfit, search: Search) -> Search:
    point, few, bounds = search.point, misfit.joint.few, misfit.bounds
    columns, reweighted = point.jacobian.whole[:, :few], misfit.reweighting(point.weighted)
    influence, downhill = column_norms(columns), -matmul(reweighted(misfit.residual(point.weighted)), columns)
    if bounds is not None:
        downhill = xp.where(
            point.x[:few] <= bounds.low[:few], 1, xp.where(point.x[:few] >= bounds.high[:few], -1, downhill)
        )
    waiting = point.inert & (influence > 0) & ~search.nudge.tried
    nudge = next_nudge(search.nudge, waiting, downhill, influence, point.sizes, reweighted(point.weighted))
    return search._replace(nudge=nudge, phase=first_that_holds((nudge.active, Phase.SEARCHING), otherwise=search.phase))


def _first_step(x: Any, zero: Any) -> Step:
    return Step(x, zero, zero, zero, zero + np.inf, zero)


def _after_step(
    misfit: Misfit, search: Search, trial: Trial, model: Any, start: Array, tol: Any, max_steps: int
) -> Search:
    """If the trial is taken, plan the next step from there, and otherwise shorten this one."""
    old, starting, in_region = search.point, search.phase == Phase.STARTING, misfit.joint.separate
    tried, length = old.step, 1 if in_region else search.length
    fall, hidden, taken, finite = trial.fall, trial.hidden, trial.taken, xp.isfinite(trial.objective)

    radius = search.radius
    if misfit.joint.with_edges:
        radius = xp.where(taken & ~starting, 1 / next_damping(1 / radius, tried, length, fall + hidden), radius)

    def arrive() -> Iterate:
        point = _iterate(misfit, trial if model is None else trial._replace(jacobian=model.jacobian()), start, old)
        return point if in_region else point._replace(step=_plan(misfit, point, radius, model, tol))

    new = when(taken, arrive, old)
    taken = taken & all_finite(new.units) & all_finite(new.step.target) & xp.isfinite(new.step.slope)
    if in_region:
        first = ~starting & (search.radius == np.inf) & (search.steps == 0) & (tried.promise > 16 * hidden)
        change = misfit.reweighting(old.weighted)(trial.weighted - old.weighted)
        taken = taken & ~(first & is_leap(change, matmul(old.jacobian.whole, trial.x - old.x)))
    point = select(taken, new, old)
    # The minimum of the parabola through the trial, or half the way if the model failed there.
    share = length * tried.slope / (2 * (length * tried.slope - fall))
    share = xp.where(share > 0, xp.clip(share, 0.1, 0.5), 0.5)
    if in_region:
        shrunk = shrunk_radius(share * tried.stride, old.units, magnitudes(old.x, start))
        radius = xp.where(starting, radius, xp.where(taken, grown_radius(radius, tried, fall + hidden), shrunk))
        point = point._replace(step=_plan(misfit, point, radius, model, tol))

    left, noise = point.step.outlook, NOISE_LEVEL * point.size
    settled = left <= tol * point.size + point.floor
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
        (xp.isnan(point.objective), Phase.NO_START),
        (starting & ~taken, Phase.STUCK),
        (settled | stalled | noisy | level, Phase.CONVERGED),
        (steps >= max_steps, Phase.OUT_OF_STEPS),
        (length < SHORTEST, Phase.STUCK),
        otherwise=Phase.SEARCHING,
    )
    return Search(point, length, radius, steps, phase, search.failed | ~finite | (trial.taken & ~taken), search.nudge)


def _try(misfit: Misfit, x: Array, to_beat: tuple[Array, Array, Array], margin: Array) -> tuple[Trial, Linearised]:
    """`to_beat` is the last point's x, prediction and objective. At the start, the latter two are NaN."""
    model = Linearised(misfit, x)
    weighted, reweighted = model.weighted, misfit.reweighting(model.weighted)
    objective = size = misfit.objective(x, weighted)
    fall = to_beat[2] - objective
    if misfit.loss is not None:
        size, fall = misfit.size(x, weighted), misfit.fall(to_beat[:2], (x, weighted))
    hidden = default_tolerance() * (xp.abs(reweighted(misfit.residual(weighted)) * reweighted(weighted)).sum() + size)
    taken = xp.isfinite(objective) & ~(fall + hidden < margin)
    return Trial(x, weighted, objective, size, xp.where(xp.isnan(to_beat[2]), 0, fall), hidden, taken, None), model


def has_small_arrays(misfit: Misfit, *_: Any) -> bool:
    return misfit.model.program.largest_array <= SMALL_ARRAY


@functools.partial(compiled, small=has_small_arrays)
def _whole_trial(misfit: Misfit, x: Array, to_beat: tuple[Array, Array, Array], margin: Array) -> Trial:
    trial, model = _try(misfit, x, to_beat, margin)
    return trial._replace(jacobian=when(trial.taken, model.jacobian, _no_jacobian(misfit)))


def _iterate(misfit: Misfit, trial: Trial, start: Array, old: Iterate) -> Iterate:
    x, jacobian, joint = trial.x, trial.jacobian, misfit.joint
    weighted = misfit.reweighting(trial.weighted)(trial.weighted)
    size = xp.linalg.norm(weighted)
    influence = column_norms(jacobian.whole[:, : joint.few])
    rounding = ((x * joint.whitening_diagonal()) ** 2).sum() + ((influence * x[: joint.few]) ** 2).sum()
    floor = (2 * epsilon()) ** 2 * (rounding + size**2 * min(1, len(x) / len(weighted)))
    sizes, with_prior = xp.maximum(old.sizes, xp.abs(x[: joint.few])), joint.has_prior()[: joint.few]
    units = xp.hypot(influence, joint.whitening_diagonal()[: joint.few])
    units = relative_units(units, magnitudes(x, start)) if joint.separate else units
    # A start at zero tells nothing of a parameter's size.
    inert = find_inert(influence, sizes, weighted) & (start[: joint.few] != 0) & ~with_prior
    had_gradient = old.had_gradient | (influence > 0) | with_prior
    bend = old.bend
    if joint.separate:
        stride = xp.where(old.step.outlook < xp.inf, x - old.x, 0)
        before = old.jacobian.whole
        if misfit.loss is not None:
            before = before * xp.nan_to_num(misfit.roots(trial.weighted) / misfit.roots(old.weighted))[:, None]
        bend = Bend(stride, matmul(matmul(jacobian.whole - before, stride), jacobian.whole))
    return Iterate(*trial[:4], jacobian, inert, had_gradient, sizes, units, floor, bend, old.step)


def _plan(misfit: Misfit, point: Iterate, radius: Array, model: Any, tol: Any) -> Step:
    """`model` is used only where the Jacobian is too large to hold, and is then at the point."""
    joint, matrix, free_of_matrix = misfit.joint, point.jacobian.whole, matrix_free(misfit)
    forward = model.forward if free_of_matrix else lambda change: matmul(matrix, change)
    reverse = model.reverse if free_of_matrix else lambda weights: matmul(weights, matrix)
    gradient = reverse(misfit.reweighting(point.weighted)(misfit.residual(point.weighted)))
    accuracy = ROUGH if free_of_matrix else ACCURATE
    if joint.with_edges:
        # Such a prior leaves the level free, so it cannot precondition alone.
        rows = model.jacobian(model.informed_combinations(SKETCH)[0]) if free_of_matrix else point.jacobian
        known = rows, point.inert, free_of_matrix, point.size, point.floor
        data = Linearisation(point.x, gradient, lambda change: reverse(forward(change)), *known)
        gap = xp.where(point.step.promise > 0, xp.minimum(point.step.promise, point.size), point.size)
        return plan_with_edges(data, joint, misfit.bounds, gap, 1 / radius, tol, accuracy)
    quadratic = Quadratic(
        gradient + joint.precision(point.x - joint.mean()),
        lambda change: reverse(forward(change)) + joint.precision(change),
        factor(point.jacobian, joint, point.inert, point.units if joint.separate else None),
        joint,
        free_of_matrix,
    )
    return plan_step(quadratic, point.x, misfit.bounds, radius if joint.separate else None, point.bend, accuracy)
