"""u after many equal steps of a linear problem that does not change, from far fewer. The plain form takes every step.

A step is then one affine map G, and n steps are Gⁿ. Where u only diffuses, G's eigenvalues are real and at most 1. On
that range, zⁿ is to rounding a Chebyshev series of about 6√n terms, and each term costs one step.

Those terms are too unlike to give each other guesses, so an iterative solver takes the plain steps.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import any_of, matmul, tally, total, with_row
from jaxfem.base.tracing import epsilon, select
from jaxfem.equations.clock import Ticks
from jaxfem.equations.stepping import State, Stepper
from jaxfem.problem.problem import Problem
from jaxfem.problem.term import AssembledTerm
from jaxfem.sparsity.layout import diagonal

# Leaps must save this share of the steps, and store no more numbers than this unless the results take as many.
LEAST_SAVING, MOST_STORED = 0.3, 2**25
# They repay their compiling once the steps that they save, times the unknowns, come to this.
LEAST_WORK = 1.5e6
# The series has the rounding of its largest term. A last u that is this much smaller must come from the steps.
MOST_DECAY = 1e3

# A step, which is taken only if the flag is set.
Advance = Callable[[State, Ticks, Array], State]


class Series(NamedTuple):
    """`lowest` is the least eigenvalue that a step can have, provided that the problem is `stable`."""

    terms: int
    lowest: float
    stable: Array

    def weights(self, steps: Array) -> Array:
        """(..., terms), by which the terms add up to so many steps."""
        angles = np.pi * (np.arange(self.terms) + 0.5) / self.terms
        cosines = np.cos(np.outer(angles, np.arange(self.terms))) * 2 / self.terms
        return matmul((1 - (1 - self.lowest) * np.sin(angles / 2) ** 2) ** steps[..., None], cosines)


def plan_series(stepper: Stepper) -> Series | None:
    """It is for factors on the host. An iteration gains more from guesses, for which the terms are too unlike."""
    run = stepper.run
    if (
        stepper.even_steps is None
        or run.options.solver.in_trace
        or not stepper.only_diffuses
        or run.observer is not None
    ):
        return None
    steps, shrinks = len(run.clock.ticks.end), np.linspace(0, 1, 1001)
    lowest = float(np.prod([1 - weight * shrinks for weight in run.plan.method.weights], axis=0).min())
    # The weights are the chances of a random walk, whose tails Hoeffding's inequality bounds.
    terms = 2 + int(math.sqrt(steps * (1 - lowest) * math.log(2 / epsilon())))
    results = steps if run.clock.at is None else run.clock.at.size
    least = max(LEAST_SAVING * steps, LEAST_WORK / run.u.size)
    worth_it = steps - terms >= least and terms <= max(results, MOST_STORED // run.u.size)
    return Series(terms, lowest, _is_stable(lax.stop_gradient(stepper.first), stepper.zeros)) if worth_it else None


def _is_stable(problem: Problem, zeros: Array) -> Array:
    """Whether no coefficient has the sign that would let u grow by itself."""
    doubt = total(term.doubtful(problem.V, zeros) for term in problem.terms)
    masses = diagonal(problem.V.layout, cast(AssembledTerm, problem.capacity).matrix)
    return ~doubt & ~any_of(masses < 0)


def in_leaps(series: Series, advance: Advance, start: State, ticks: Ticks, needed: Array) -> tuple[Array, State]:
    """u after the `needed` numbers of steps. The first step, which meets the Dirichlet values, is the first term.

    The plain steps follow in the same loop, so that the program holds the solver once. They are idle unless needed.
    """
    terms, steps, tick = series.terms, len(ticks.end), jax.tree.map(lambda part: part[0], ticks)
    spare, turns = max(terms, len(needed)), np.arange(terms + steps)
    own_rows = jnp.full(steps + 1, spare).at[needed].min(jnp.arange(len(needed)))
    rows = jnp.concatenate([jnp.arange(terms), own_rows[1:]])
    # Chebyshev's recurrence, as shares of a step's change and of the last turn's.
    momentum = (turns > 1) & (turns < terms)
    stride = np.where(momentum, 4 / (1 - series.lowest), np.where(turns == 1, 2 / (1 - series.lowest), 1))
    last_weights = jnp.pad(series.weights(jnp.array(steps - 1)) * np.where(turns[:terms] == 0, 0.5, 1), (0, steps))

    def turn(carry: tuple, row: tuple) -> tuple[tuple, None]:
        (state, moved, last, peak, kept), (count, place, stride, momentum, weight) = carry, row
        leaping, doubted = count < terms, ~_is_sound(series, last, peak)
        going = jnp.where(leaping, series.stable, doubted)
        state = select(doubted & (count == terms), start, state)
        new = advance(state, tick, going)
        moved = stride * (new.u - state.u) + jnp.where(momentum, moved, 0)
        u = lax.stop_gradient(ahead := state.u + moved)
        last, peak = jnp.where(leaping, last + weight * u, last), jnp.where(leaping, jnp.maximum(peak, abs(u)), peak)
        return (new._replace(u=ahead), moved, last, peak, with_row(kept, jnp.where(going, place, spare), ahead)), None

    zeros, kept = jnp.zeros_like(start.u), jnp.zeros((spare + 1, *start.u.shape), start.u.dtype)
    table = turns, rows, stride, momentum, last_weights
    (end, _, last, peak, kept), _ = lax.scan(turn, (start, zeros, zeros, zeros, kept), table)
    changes = (kept[1:terms] - kept[0]).reshape(terms - 1, -1)
    leapt = kept[0] + matmul(series.weights(jnp.maximum(needed - 1, 0))[:, 1:], changes).reshape(-1, *start.u.shape)
    found = jnp.where(_is_sound(series, last, peak), leapt, kept[own_rows[needed]])
    return jnp.where(needed[:, None, None] == 0, start.u, found), end


def _is_sound(series: Series, last: Array, peak: Array) -> Array:
    sizes, peaks = tally([abs(last), peak], axis=0)
    return series.stable & (peaks <= MOST_DECAY * sizes).all()
