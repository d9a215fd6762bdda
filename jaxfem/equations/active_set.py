"""Solving within bounds, by a primal-dual active set method (Hintermüller, Ito and Kunisch, 2002).

By itself that moves the edge of the contact by one cell a round. So the bounds first act as springs, which are made
stiffer each round. The edge then moves by the length over which they are felt, which halves each time. If it has not
kept up, as in a long strip, the springs start again, and wait for it each time.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxfem.base.arrays import any_of, tally
from jaxfem.base.drivers import flow, stop_gradient, xp
from jaxfem.base.pytree import pytree, replace
from jaxfem.base.tracing import as_real, epsilon, when
from jaxfem.equations.newton import damped_newton, defect_at, inverted, linearise, with_derivatives
from jaxfem.linear.constraints import Unknowns
from jaxfem.linear.verdict import RUNNING, Info, Status, first_that_holds, verdict
from jaxfem.problem.bounds import Bounds
from jaxfem.problem.problem import Problem
from jaxfem.solvers.solve import Options
from jaxfem.spaces.fields import grouping_of
from jaxfem.sparsity.layout import AnyMatrix, diagonal, diagonal_matrix

# Springs are a share of the matrix's diagonal. They begin as stiff as its smoothest modes are.
FIRST_SPRINGS, STIFFENING, RIGID, FADING = 16, 4, 0.5, 0.1
# The edge has not kept up if it still moves after so many rigid rounds.
LAGGING = 8
# The tolerance of the solves, until the contact set has settled.
ROUGH = 0.02
# Exchanging all the nodes at fault can go round in circles. So after so many rounds with the same springs, those are
# made stiffer all the same, or if they are rigid, some nodes are passed over.
PATIENCE, MAX_ROUNDS = 25, 500


@pytree
class Springs:
    """The term stiffness × (u - target) at each node."""

    stiffness: Array
    target: Array
    linear = True

    def residual(self, V: Any, u: Array) -> Array:
        return self.stiffness * (u - self.target)

    def tangent(self, V: Any, u: Array) -> AnyMatrix:
        return diagonal_matrix(V.layout, self.stiffness)

    def doubtful(self, V: Any, u: Array) -> Array:
        return xp.zeros((), bool)


class Round(NamedTuple):
    """`side` is -1 at the nodes on the lower bound and 1 on the upper. Only a `final` round is solved in full.

    `repeats` counts the earlier rounds with these springs, and `waiting` says that they have started again.
    """

    u: Array
    side: Array
    springs: Array
    final: Array
    waiting: Array
    repeats: Array
    number: Array
    info: Info


def solve_within(
    problem: Problem, bounds: Bounds, start: Array, options: Options, max_steps: Any
) -> tuple[Unknowns, Info]:
    """The derivatives are those of the problem in which the nodes in contact are held on their bounds."""
    frozen, limits, start, options = stop_gradient((problem, bounds, start, options))
    found = _find_contact(frozen, limits, start, options, max_steps)
    target = xp.where(found.side < 0, bounds.low, xp.where(found.side > 0, bounds.high, 0))
    u = xp.where(problem.constraints.free, xp.clip(found.u, *limits), found.u)
    u = stop_gradient(xp.where(found.side != 0, target, u))
    return with_derivatives(_holding(problem, found.side != 0, target), Unknowns(u), options), found.info


def _holding(problem: Problem, held: Array, target: Array) -> Problem:
    old, every = problem.constraints, xp.arange(len(held), dtype=xp.int32)
    new = replace(old, free=old.free & ~held, values=xp.where(held, target, old.values), nodes=every, anywhere=True)
    return replace(problem, constraints=new)


def _unrounded(problem: Problem, u: Array, options: Options, info: Info) -> tuple[Array, Info]:
    """What the rounding of u has taken from the residual. A stiff part can pull on a node by less than that shows."""
    tangent, system = linearise(problem, options, u, fleeting=True)
    (remainder, _), last = inverted(problem, tangent, system, options, defect_at(problem, Unknowns(u)).left)
    return -tangent(remainder), replace(last, iterations=info.iterations + last.iterations)


def _find_contact(problem: Problem, bounds: Bounds, start: Array, options: Options, max_steps: Any) -> Round:
    V, free, tol, (low, high) = problem.V, problem.constraints.free, options.settings.tol, bounds
    grouping, bounded = grouping_of(V), free & (xp.isfinite(low) | xp.isfinite(high))
    softest = min(FIRST_SPRINGS / V.n_dofs ** (2 / V.dim), RIGID / STIFFENING)

    def stiffness_at(u: Array) -> Array:
        return xp.abs(diagonal(V.layout, problem.tangent(u)))

    known = stiffness_at(start) if problem.linear else None

    def turn(last: Round) -> Round:
        rigid, touching = last.springs >= RIGID, last.side != 0
        target = xp.where(last.side < 0, low, xp.where(last.side > 0, high, last.u))
        # A body that only the bounds hold must not fall freely, so a fading drag keeps it near where it was.
        drag = softest * bounded * FADING ** (last.number + 1)
        shares = as_real(xp.where(rigid, 0, xp.where(touching, last.springs, drag)))
        springs = Springs(shares * (stiffness_at(last.u) if known is None else known), target)
        inner = _holding(replace(problem, terms=(*problem.terms, springs)), rigid & touching, target)
        settings = replace(options.settings, tol=xp.where(last.final, tol, xp.maximum(tol, ROUGH)))
        rough = replace(options, settings=settings)
        (u, _), info = damped_newton(inner, None, last.u, 0.0, rough, max_steps)
        forces = problem.residual(u)
        if u.dtype == np.float32:
            more, info = when(rigid & info.converged, lambda: _unrounded(inner, u, rough, info), (0 * u, info))
            forces = forces + more
        size, change = tally(maxima=[grouping.apart(xp.abs(each)) for each in (u, u - last.u)], axis=0)
        # A node that lies on its bound with no force would come and go for ever.
        slack = grouping.each(xp.maximum(tol, 4 * epsilon()) * size)
        side = xp.where(free, (u > high + slack).astype(xp.int32) - (u < low - slack), 0)
        side = xp.where(rigid & touching, xp.where(last.side * forces <= 0, last.side, 0), side)
        settled = ~any_of(side != last.side)
        circling = last.repeats >= PATIENCE
        passed_over = xp.sin(xp.arange(side.size, dtype=u.dtype) * (2.4 + last.number) + last.number) > 0.7
        side = xp.where(circling & passed_over.reshape(side.shape), last.side, side)
        calm = settled & ~any_of(change > 0.1 * size)
        status = first_that_holds(
            (~info.converged, info.status),
            (settled & last.final, Status.CONVERGED),
            (last.number >= MAX_ROUNDS, Status.NEWTON_FAILED),
            otherwise=RUNNING,
        )
        info = replace(info, status=status, iterations=last.info.iterations + info.iterations)
        again = rigid & ~settled & ~last.waiting & (last.repeats >= LAGGING)
        # With no contact yet the springs stay soft, until the drag has faded to rounding.
        stiffen = (any_of(touching) | (FADING**last.number < epsilon())) & (settled | circling | ~last.waiting)
        share = xp.minimum(
            last.springs * xp.where(stiffen, xp.where(last.waiting, STIFFENING**2, STIFFENING), 1), RIGID
        )
        share = as_real(xp.where(again, softest, xp.where(calm & ~last.waiting, RIGID, share)))
        final = (last.final | calm & ~last.waiting | rigid & (settled | circling)) & ~again
        repeats = xp.where(share == last.springs, last.repeats + 1, 0)
        return Round(u, side, share, final, last.waiting | again, repeats, last.number + 1, info)

    status = first_that_holds(
        (any_of(xp.isnan(low) | xp.isnan(high)), Status.NOT_FINITE),
        (any_of(xp.logical_or(*bounds.crossings(problem.constraints))), Status.BOUNDS_CROSS),
        otherwise=RUNNING,
    )
    first = Round(
        start,
        xp.zeros(free.shape, xp.int32),
        xp.asarray(softest, start.dtype),
        xp.zeros((), bool),
        xp.zeros((), bool),
        xp.int32(0),
        xp.int32(0),
        verdict(status, xp.ones((), start.dtype)),
    )
    return flow.while_loop(lambda last: last.info.status == RUNNING, turn, first)
