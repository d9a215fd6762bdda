"""Newton's method for a stage with a storage, which may have kinks and be as steep as a latent heat is.

No step need shrink the correction there. But a storage that rises makes the stage the minimum of a convex energy, whose
slope along a step is that step times the residual. So each step ends near where that slope is zero.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import tally, total
from jaxfem.base.tracing import epsilon, select
from jaxfem.equations.newton import MAX_HALVINGS, Linearised, defect_at, inverted, judged, linearise, step_scales
from jaxfem.linear.constraints import Unknowns
from jaxfem.linear.verdict import RUNNING, Info, verdict
from jaxfem.problem.problem import Problem
from jaxfem.solvers.solve import Options
from jaxfem.spaces.fields import grouping_of
from jaxfem.sparsity.layout import diagonal

# A step may end where the energy's slope is this share of that at its start.
FLAT = 0.1
# A residual is as good as zero within so many roundings of its terms, or within more if it has stopped falling.
ROUNDINGS, STALLED_ROUNDINGS = 8, 256


class Bracket(NamedTuple):
    """The slope's zero lies between `short` and `long`. `slope` and `defect` are those at `length`."""

    short: Array
    long: Array
    length: Array
    slope: Array
    defect: Unknowns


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
    """As `damped_newton`. `stored` has the magnitudes that the storage adds to each row."""
    constraints, grouping, tol = problem.constraints, grouping_of(problem.V), options.settings.tol

    def largest(*vectors: Array) -> list[Array]:
        return tally(maxima=[grouping.apart(jnp.abs(vector)) for vector in vectors], axis=0)

    # With the Dirichlet values in place, every step stays among the fields that have them.
    guess = constraints.at_rest(start + constraints.gap(start))
    first = defect_at(problem, guess).left
    unbalanced, held = largest(first.u, lax.stop_gradient(stored))

    def step(state: tuple[Unknowns, Unknowns, Array, Info]) -> tuple[Unknowns, Unknowns, Array, Info]:
        x, defect, count, so_far = state
        tangent, system = shared or linearise(problem, options, x.u, fleeting=True)
        direction, linear = inverted(problem, tangent, system, options, defect)
        u, terms = origin + x.u - direction.u, diagonal(tangent.layout, tangent.matrix) * (abs(origin) + abs(x.u))
        low, high = tally(maxima=[grouping.apart(-u, -np.inf), grouping.apart(u, -np.inf)], axis=0)
        reach, at_start, before, gross = largest(direction.u, origin, defect.u, terms)
        size = reach / step_scales(-low, high, at_start, system.coupling, grouping.several)[0]
        tiny, rounding = size <= jnp.maximum(epsilon() ** 0.5, tol), epsilon() * (gross + held + unbalanced)

        def conserves(left: Array, roundings: int = ROUNDINGS) -> Array:
            """Where the storage is steep, a tiny step in u may still be a large one in what is stored."""
            return (left <= jnp.maximum(roundings * rounding, tol * unbalanced)) | (held + unbalanced == 0)

        def moved(length: Array) -> Unknowns:
            return jax.tree.map(lambda old, change: old - length * change, x, direction)

        def work(defect: Unknowns) -> Array:
            return total(tally([a * b])[0] for a, b in zip(*map(jax.tree.leaves, (direction, defect))))

        at_first, settled = work(defect), (tiny & conserves(before, STALLED_ROUNDINGS)).all()

        def searching(last: Bracket) -> Array:
            found = (jnp.abs(last.slope) <= FLAT) | (last.short == 1)
            return jnp.isinf(last.length) | ~(
                found | settled | ~linear.converged | (last.long < 2.0**-MAX_HALVINGS)
            ) & (last.long - last.short > 4 * epsilon() * last.long)

        def bisect(last: Bracket) -> Bracket:
            length = jnp.where(jnp.isinf(last.length), 1, (last.short + last.long) / 2)
            there = defect_at(problem, moved(length)).left
            slope = jnp.where(at_first == 0, 0, work(there) / at_first)
            # A slope that has grown shows that there is no such energy, and that the step has gone far astray.
            short = (slope >= 0) & (slope <= 1 + FLAT)
            return Bracket(
                jnp.where(short, length, last.short), jnp.where(short, last.long, length), length, slope, there
            )

        zero = jnp.zeros((), start.dtype)
        found = lax.while_loop(searching, bisect, Bracket(zero, zero + 1, zero + np.inf, zero, defect))
        (after,) = largest(found.defect.u)
        left = jnp.where(found.length == 1, size * jnp.where(before > 0, after / before, 1), size)
        stalled = tiny & (2 * after >= before) & conserves(after, STALLED_ROUNDINGS)
        converged = stalled | conserves(after) & (tiny | (left <= 10 * tol) & (len(grouping) == 1))
        stuck = (found.long < 2.0**-MAX_HALVINGS) | (count + 1 >= max_steps)
        info = judged(linear, converged.all(), stuck, left.max(), count, so_far)
        return select(linear.converged, moved(found.length), x), found.defect, count + 1, info

    state = guess, first, jnp.int32(0), verdict(RUNNING, jnp.ones((), start.dtype))
    x, _, _, info = lax.while_loop(lambda state: state[3].status == RUNNING, step, state)
    return x, info
