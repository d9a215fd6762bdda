"""Newton's method for a stage with a storage, which may have kinks and be as steep as a latent heat is.

No step need shrink the correction there. But a storage that rises makes the stage the minimum of a convex energy, whose
slope along a step is that step times the residual. So each step ends near where that slope is zero.

Where F depends on u, as in dry soil, Newton's steps can go far astray. After one that does, we take Picard's, which
leave that dependence out of the tangent, until they are small (Paniconi and Putti, 1994).
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import euclidean, tally, total
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, select
from jaxfem.equations.newton import MAX_HALVINGS, Linearised, defect_at, inverted, judged, linearise, step_scales
from jaxfem.linear.constraints import Unknowns
from jaxfem.linear.scales import with_coupled
from jaxfem.linear.verdict import RUNNING, Info, Status, verdict
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.problem import Problem
from jaxfem.solvers.solve import Options
from jaxfem.spaces.fields import grouping_of
from jaxfem.sparsity.layout import diagonal

# A step may end where the energy's slope is this share of that at its start.
FLAT = 0.1
# A residual is as good as zero within so many roundings of its terms, or so many times that if it has stopped falling.
ROUNDINGS, STALLED = 4, 64
# Newton's method takes over from Picard's below this relative step, which shrinks each time that it goes astray.
HANDOVER, CAUTION = 0.02, 0.3


class Bracket(NamedTuple):
    """The slope's zero lies between `short` and `long`. `slope` and `defect` are those at `length`."""

    short: Array
    long: Array
    length: Array
    slope: Array
    defect: Unknowns


class Descent(NamedTuple):
    x: Unknowns
    defect: Unknowns
    picard: Array
    handover: Array
    number: Array
    info: Info


def descend(
    problem: Problem,
    shared: Linearised | None,
    start: Array,
    origin: Array,
    options: Options,
    max_steps: Any,
    *,
    stored: Array,
) -> tuple[Unknowns, Info]:
    """As `damped_newton`, for a stage's problem. `stored` has the magnitudes that the storage adds to each row."""
    constraints, grouping, tol = problem.constraints, grouping_of(problem.V), options.settings.tol
    shifted, *others = cast(tuple[Any, ...], problem.terms)
    can_lag = isinstance(shifted.term, WeakForm) and shifted.term.has_nonlinear_flux()

    def largest(*vectors: Array) -> list[Array]:
        return tally(maxima=[grouping.apart(jnp.abs(vector)) for vector in vectors], axis=0)

    def for_tangent(picard: Array) -> Problem:
        if not can_lag:
            return problem
        return replace(problem, terms=(replace(shifted, term=replace(shifted.term, picard=picard)), *others))

    # With the Dirichlet values in place, every step stays among the fields that have them.
    guess = constraints.at_rest(start + constraints.gap(start))
    first = defect_at(problem, guess).left

    def step(last: Descent) -> Descent:
        x, defect = last.x, last.defect
        tangent, system = shared or linearise(for_tangent(last.picard), options, x.u, fleeting=True)
        direction, linear = inverted(problem, tangent, system, options, defect)
        u, own = origin + x.u - direction.u, jnp.abs(diagonal(tangent.layout, tangent.matrix))
        low, high = tally(maxima=[grouping.apart(-u, -np.inf), grouping.apart(u, -np.inf)], axis=0)
        reach, at_start, extent = largest(direction.u, origin, abs(origin) + abs(x.u))
        size = reach / step_scales(-low, high, at_start, system.coupling, grouping.several)[0]
        tiny = (size <= jnp.maximum(epsilon() ** 0.5, tol)).all()
        # Where the storage is steep, a tiny step in u may still be a large one in what is stored.
        rounding = epsilon() * (own * grouping.each(with_coupled(extent, system.coupling)) + stored + abs(first.u))
        noise = jnp.where((own > 0) & constraints.untied, ROUNDINGS * rounding, 0)
        allowed = jnp.where(noise > 0, noise + tol * stored, np.inf)

        def unbalanced(defect: Unknowns) -> Array:
            return tally(maxima=[jnp.where(defect.u == 0, 0, jnp.abs(defect.u) / allowed)])[0]

        before = unbalanced(defect)
        found = _line_search(problem, x, direction, defect, noise, tiny & (before <= STALLED) | ~linear.converged)
        after = unbalanced(found.defect)
        converged = tiny & ((after <= 1) | (2 * after >= before) & (after <= STALLED))
        stuck, taken, picard, handover = found.long < 2.0**-MAX_HALVINGS, linear.converged, last.picard, last.handover
        if can_lag:
            helped = (_work(direction, defect) > 0) & (euclidean(found.defect.u) < euclidean(defect.u)) | tiny
            astray = ~picard & ~(linear.converged & helped)
            linear = replace(linear, status=jnp.where(astray, int(Status.CONVERGED), linear.status))
            converged, stuck, taken = converged & ~astray, stuck & ~astray, taken & ~astray
            picard = astray | picard & (found.length * size.max() > handover)
            handover = jnp.where(astray, CAUTION * handover, handover)
        info = judged(linear, converged, stuck | (last.number + 1 >= max_steps), size.max(), last.number, last.info)
        x, defect = select(taken, (_moved(x, direction, found.length), found.defect), (x, defect))
        return Descent(x, defect, picard, handover, last.number + 1, info)

    one = jnp.ones((), start.dtype)
    state = Descent(guess, first, jnp.zeros((), bool), HANDOVER * one, jnp.int32(0), verdict(RUNNING, one))
    end = lax.while_loop(lambda last: last.info.status == RUNNING, step, state)
    return end.x, end.info


def _line_search(
    problem: Problem, x: Unknowns, direction: Unknowns, defect: Unknowns, noise: Array, whole: Array
) -> Bracket:
    """By bisection, since the slope may all but jump. With `whole`, the first trial stands."""

    def work(defect: Unknowns) -> Array:
        """The rounding in a penalty's rows could outweigh all the others."""
        return _work(direction, defect._replace(u=jnp.where(jnp.abs(defect.u) <= noise, 0, defect.u)))

    at_first, zero = work(defect), jnp.zeros((), x.u.dtype)

    def searching(last: Bracket) -> Array:
        narrow = (last.long < 2.0**-MAX_HALVINGS) | (last.long - last.short <= 4 * epsilon() * last.long)
        return jnp.isinf(last.length) | ~((jnp.abs(last.slope) <= FLAT) | narrow | whole)

    def bisect(last: Bracket) -> Bracket:
        length = jnp.where(jnp.isinf(last.length), 1, (last.short + last.long) / 2)
        there = defect_at(problem, _moved(x, direction, length)).left
        slope = jnp.where(at_first == 0, 0, work(there) / at_first)
        return Bracket(*select(slope >= 0, (length, last.long), (last.short, length)), length, slope, there)

    return lax.while_loop(searching, bisect, Bracket(zero, zero + 1, zero + np.inf, zero, defect))


def _moved(x: Unknowns, direction: Unknowns, length: Array) -> Unknowns:
    return jax.tree.map(lambda old, change: old - length * change, x, direction)


def _work(direction: Unknowns, defect: Unknowns) -> Array:
    return total(tally([a * b])[0] for a, b in zip(*map(jax.tree.leaves, (direction, defect))))
