"""Newton's method with a line search, and its implicit derivatives."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxfem.base.arrays import euclidean, largest, tally, total
from jaxfem.base.checks import require_count
from jaxfem.base.drivers import flow, in_numpy, stop_gradient, xp
from jaxfem.base.kept_rules import with_rule_kept
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, select, when
from jaxfem.linear.constraints import Unknowns
from jaxfem.linear.scales import Coupling, with_coupled
from jaxfem.linear.system import System
from jaxfem.linear.verdict import RUNNING, Info, Status, first_that_holds, verdict
from jaxfem.problem.problem import Problem
from jaxfem.solvers.solve import Options, prepare, solve_linear
from jaxfem.spaces.fields import grouping_of
from jaxfem.sparsity.components import Components
from jaxfem.sparsity.tangent import Tangent

MAX_STEPS, MAX_HALVINGS = 50, 60
# A step must shrink the correction by this share of its length.
DESCENT = 0.1
# A small step that does not help even at this length has met the rounding of the residual.
NOISY_STEP = 1 / 16
# A step in a field is negligible within this many roundings of the fields that drive it.
COUPLED_ROUNDINGS = 100
# A residual within this many roundings of what one cell adds to it is as good as zero.
RESIDUAL_ROUNDINGS = 64
# A component that is then tiny beside the others, and is still changed by this share of itself, is only rounding.
ALL_ROUNDING = 0.01

Linearised = tuple[Tangent, System]


class Defect(NamedTuple):
    """What is zero at the solution, and the `size` (width,) of the terms that cancel in it."""

    left: Unknowns
    size: Array


class Trial(NamedTuple):
    """A share of Newton's step, the distances from the solution before it and after it, and the defect there."""

    length: Array
    before: Array
    after: Array
    defect: Defect


def step_limit(max_steps: int) -> int:
    """The user's limit, checked, and small enough for a counter of 32 bits."""
    return min(require_count(max_steps, "max_steps"), 2**30)


def find_root(
    problem: Problem, start: Array, options: Options, max_steps: Any, origin: Any = 0.0, iterate: Any = None
) -> tuple[Unknowns, Info]:
    """The solution, with derivatives from the implicit function theorem and none from the steps.

    If the unknown is a change, `origin` is the field to which the terms add it. `iterate` may replace `damped_newton`.
    """
    frozen, start, options, origin = stop_gradient((problem, start, options, origin))
    # A linear problem has one matrix, for its steps, its derivatives and all the loads of a batch.
    shared = linearise(frozen, options, xp.zeros(start.shape, start.dtype)) if problem.linear else None
    root, info = (iterate or damped_newton)(frozen, shared, start, origin, options, max_steps)
    return with_derivatives(problem, root, options, shared), info


def linearise(problem: Problem, options: Options, u: Array, fleeting: bool = False) -> Linearised:
    """A `fleeting` matrix is done with once the next one is prepared."""
    options = replace(options, solver=options.solver.for_changing_matrices()) if fleeting else options
    doubtful = None if options.solver.finds_singularities else problem.doubtful(u)
    tangent = Tangent(problem.V.layout, problem.tangent(u), None, doubtful)
    return tangent, prepare(tangent, problem.constraints, options)


def with_derivatives(problem: Problem, root: Unknowns, options: Options, known: Linearised | None = None) -> Unknowns:
    """A root that has no derivatives of its own gets those of the problem's solution."""
    if in_numpy():
        return root
    frozen, options = stop_gradient((problem, options))
    tangent, system = known or linearise(frozen, options, root.u)

    def tangent_solve(jacobian: Callable[[Unknowns], Unknowns], y: Unknowns) -> Unknowns:
        # The assembled tangent does the solving, while `jacobian` carries the higher derivatives.
        if not problem.constraints.borders:
            exact = Tangent(tangent.layout, tangent.matrix, lambda u: jacobian(Unknowns(u)).u)
            return inverted(problem, exact, system, options, y)[0]

        flat, unravel = ravel_pytree(y)

        def invert(_: Any, load: Array) -> Array:
            return ravel_pytree(inverted(frozen, tangent, system, options, unravel(load))[0])[0]

        def transposed(_: Any, load: Array) -> Array:
            return jax.vjp(functools.partial(invert, None), xp.zeros_like(load))[1](load)[0]

        # A border's columns are solved for beside y, so JAX cannot see that the whole is linear in y.
        return unravel(
            lax.custom_linear_solve(lambda x: ravel_pytree(jacobian(unravel(x)))[0], flat, invert, transposed)
        )

    def implicit(root: Unknowns) -> Unknowns:
        return lax.custom_root(lambda x: defect_at(problem, x).left, root, lambda _, found: found, tangent_solve)

    return with_rule_kept(implicit, root)


def defect_at(problem: Problem, x: Unknowns) -> Defect:
    residual, size = problem.residual_and_size(x.u)
    return Defect(problem.constraints.defect(residual, x), size)


def inverted(
    problem: Problem, tangent: Tangent, system: System, options: Options, y: Unknowns
) -> tuple[Unknowns, Info]:
    """Apply the inverse of the defect's Jacobian."""
    gap = xp.where(problem.constraints.untied, 0, y.u)
    return solve_linear(tangent, problem.constraints, y, gap, options, system)


def damped_newton(
    problem: Problem, shared: Linearised | None, start: Array, origin: Any, options: Options, max_steps: Any
) -> tuple[Unknowns, Info]:
    layout, constraints, tol = problem.V.layout, problem.constraints, options.settings.tol
    grouping, bordered, negligible = (
        grouping_of(problem.V),
        bool(constraints.borders),
        xp.maximum(epsilon() ** 0.5, tol),
    )

    def step(state: tuple[Unknowns, Defect, Array, Info]) -> tuple[Unknowns, Defect, Array, Info]:
        x, defect, count, so_far = state
        tangent, system = shared or linearise(problem, options, x.u, fleeting=True)

        def distance(defect: Unknowns) -> Array:
            """For each component, the correction that this step's preconditioner would make. It has u's units."""
            gap = xp.where(constraints.untied, 0, defect.u)
            load = xp.where(system.free, layout.to_solver(defect.u), 0)
            load = load - system.multiply(layout.to_solver(gap)) if len(constraints.nodes) else load
            length = euclidean(grouping.apart(layout.from_solver(system.precondition(load)) + gap), axis=0)
            borders = zip(constraints.borders, defect.borders)
            return total([length, *(border.distance(excess, largest(system.diagonal)) for border, excess in borders)])

        direction, linear = inverted(problem, tangent, system, options, defect.left)
        u, beyond = origin + x.u - direction.u, _beyond_rounding(defect, constraints.untied, grouping)
        extremes = [
            grouping.apart(each, -np.inf) for each in (u, -u, xp.abs(direction.u), xp.abs(origin + start), beyond)
        ]
        high, depth, reach, at_start, unbalanced = tally(maxima=extremes, axis=0)
        scales = step_scales(-depth, high, at_start, system.coupling, grouping.several)
        size, coarse_size = (reach / scale for scale in scales)
        # What a step this small leaves is rounding, against which no line search can make progress.
        tiny, small = size <= negligible, coarse_size <= negligible
        # Fluxes can balance by themselves, as a uniform prestress or a shear across a periodic strip does. What they
        # drive is then zero, and has no scale.
        any_unbalanced, greatest = tally(maxima=[unbalanced, xp.maximum(high, depth)])
        vanishing = (unbalanced == 0) & (size > ALL_ROUNDING) & (reach <= negligible * greatest)
        balanced = vanishing | (count == 0) & (any_unbalanced == 0)
        balanced &= ~xp.concatenate(defect.left.borders).any() if bordered else True
        tiny, small = tiny | balanced, small | balanced
        all_tiny, all_small = (~flag for flag in tally(maxima=[~tiny, ~small]))
        # The search leaves out the components that are done, whose rounding could hide a smaller one's progress.
        watched = xp.where(all_small, ~tiny, ~small)
        # Fields have units of their own.
        units = scales[1] if grouping.several else 1
        shortest = xp.where(all_small, NOISY_STEP, 2.0**-MAX_HALVINGS)

        def moved(length: Array) -> Unknowns:
            return jax.tree.map(lambda old, change: old - length * change, x, direction)

        def accepted(length: Array, before: Array, after: Array) -> Array:
            new, old = (xp.linalg.norm(xp.where(watched, each / units, 0)) for each in (after, before))
            return all_tiny | (new <= (1 - DESCENT * length) * old) & (new < old)

        def searching(trial: Trial) -> Array:
            return ~accepted(*trial[:3]) & linear.converged & (trial.length > shortest)

        def halve(last: Trial) -> Trial:
            """The first turn measures the start, so that the program holds the preconditioner only once."""
            length, begun = last.length / 2, last.length <= 2
            there = when(begun, lambda: defect_at(problem, moved(length)), last.defect)
            left = distance(there.left)
            return Trial(length, xp.where(begun, last.before, left), xp.where(begun, left, np.inf), there)

        # A further step follows only a trial that was accepted, so it can start from that trial's defect.
        unknown = xp.full_like(size, np.inf)
        trial = flow.while_loop(searching, halve, Trial(xp.full((), 4, size.dtype), unknown, unknown, defect))
        length, before, after, defect = trial
        settled = all_tiny | all_small & ~accepted(length, before, after)
        length = xp.where(settled, 1, length)
        # `distance` cannot see a border's rows, so with one only the next step can confirm this one.
        predicted = xp.where(after == 0, 0, xp.where(before > 0, size * after / before, 1))
        left = xp.where((length == 1) & ~settled & (not bordered), predicted, size).max()
        stuck = ~accepted(length, before, after) | (count + 1 >= max_steps)
        info = judged(linear, settled | (left <= 10 * tol), stuck, left, count, so_far)
        return select(linear.converged, moved(length), x), defect, count + 1, info

    guess = constraints.at_rest(start)
    first = (guess, defect_at(problem, guess), xp.int32(0), verdict(RUNNING, xp.ones((), start.dtype)))
    x, _, _, info = flow.while_loop(lambda state: state[3].status == RUNNING, step, first)
    return x, info


def judged(linear: Info, converged: Array, stuck: Array, left: Array, count: Array, so_far: Info) -> Info:
    """The verdict after a step, from that on its `linear` solve."""
    status = first_that_holds(
        (linear.converged & converged, Status.CONVERGED),
        (~linear.converged | stuck, Status.NEWTON_FAILED),
        otherwise=RUNNING,
    )
    # A first step that cannot be solved is the problem's fault, and a later one the iteration's.
    solvers_fault = (linear.status == Status.ITERATION_LIMIT) | (linear.status == Status.OUT_OF_MEMORY)
    status = xp.where(~linear.converged & ((count == 0) | solvers_fault), linear.status, status)
    residual = xp.where(linear.converged, left, linear.residual)
    return verdict(status, residual, linear.cell, so_far.iterations + linear.iterations)


def _beyond_rounding(defect: Defect, untied: Array, grouping: Components) -> Array:
    """1 where the defect is more than that, and else 0."""
    within = xp.abs(defect.left.u) <= xp.where(untied, RESIDUAL_ROUNDINGS * epsilon() * grouping.each(defect.size), 0)
    return (~within).astype(defect.size.dtype)


def step_scales(low: Array, high: Array, start: Array, coupling: Coupling | None, fields: bool) -> tuple[Array, Array]:
    """What each component's steps are compared with: its variation, which an offset does not swell, and its size."""
    least = epsilon() * start + xp.finfo(start.dtype).tiny
    magnitude = xp.maximum(xp.maximum(high, -low), least)
    variation = xp.maximum(xp.minimum(high - low + 8 * epsilon() ** 0.5 * magnitude, magnitude), least)
    if not fields:
        return with_coupled(variation, coupling), with_coupled(magnitude, coupling)
    # A slow flow under a large pressure must converge on its own scale, as far as the pressure's rounding lets it.
    driven = with_coupled(magnitude, coupling, capped=False)
    floor = xp.where(driven > magnitude, COUPLED_ROUNDINGS * epsilon() ** 0.5 * driven, 0)
    return xp.maximum(variation, floor), driven
