"""The one entry point for linear solves. It owns the constraints, differentiation and the verdict."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import all_finite, stored_zeros, take, tally, total
from jaxfem.base.drivers import flow, in_numpy, stop_gradient, traced_once, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import epsilon, select
from jaxfem.linear.bordered import solve_with_borders
from jaxfem.linear.constraints import Constraints, Unknowns
from jaxfem.linear.refinement import Map, Outcome
from jaxfem.linear.saddle import with_fields_judged
from jaxfem.linear.scales import couplings, units_and_energies
from jaxfem.linear.settings import DEFAULT_ITERATIONS, Settings
from jaxfem.linear.singularity import floating_node, has_null_vector, rough_pattern
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Info, Status, first_that_holds, verdict
from jaxfem.solvers.solver import Solver
from jaxfem.sparsity.layout import AnyMatrix, Layout, transposed
from jaxfem.sparsity.tangent import Tangent

_SOLVE, _TEST, _DONE = range(3)


@pytree
class Options:
    """Which solver, and when it stops. The components are `paired` if they are the parts of complex numbers."""

    solver: Solver
    settings: Settings
    paired: bool = static(default=False)


def prepare(tangent: Tangent, constraints: Constraints, options: Options) -> System:
    """Factor the matrix or set its preconditioner up, for any number of solves. No derivative passes through here."""
    matrix = constraints.with_contacts(tangent).matrix
    arguments = stop_gradient((replace(options, settings=None), tangent.layout, matrix, constraints.solved_for))
    system = options.solver.batched(_prepare)(*arguments)
    if matrix.grouping.several:
        system = options.solver.batched(with_fields_judged)(*arguments[1:3], system)
    return system if options.solver.finds_singularities else replace(system, doubtful=tangent.doubtful)


def solve_linear(
    tangent: Tangent,
    constraints: Constraints,
    given: Unknowns,
    gap: Array,
    options: Options,
    system: System | None = None,
) -> tuple[Unknowns, Info]:
    """The x with A x = load in the free rows, and x = gap in the others. Where a border ties x, it adds to the gap.

    Derivatives of every order are implicit: each costs a further solve, which is NaN if it fails.

    Args:
        given: the load, and the totals that the borders must have.
        system: the result of `prepare`, if several solves are to share it.
    """
    system = prepare(tangent, constraints, options) if system is None else system
    (load, totals), free, whole = given, constraints.solved_for, constraints.with_contacts(tangent)

    def product(x: Array) -> Array:
        return xp.where(free, whole(xp.where(free, x, 0)), 0)

    unsymmetric = None if whole.matrix.symmetric else whole.matrix
    solve_free = functools.partial(
        solve_system, tangent.layout, system, product, options=options, unsymmetric=unsymmetric
    )
    if constraints.borders:
        x, unknowns, info = solve_with_borders(solve_free, tangent, constraints, load, gap, totals)
        return Unknowns(x, unknowns), info
    x, info = solve_free(constraints.lift(tangent, load, gap))
    if len(constraints.nodes):
        x, info = x + gap, info.unless_finite(take(gap, constraints.nodes))
    return Unknowns(x), info


def solve_system(
    layout: Layout, system: System, product: Map, b: Array, options: Options, unsymmetric: AnyMatrix = None
) -> tuple[Array, Info]:
    """Solve with a prepared system, whose derivatives are those of `product`.

    Args:
        unsymmetric: the matrix, unless it is known to be symmetric. Reverse derivatives solve with its transpose.
    """
    solver, settings, unsymmetric = stop_gradient((options.solver, options.settings, unsymmetric))
    if in_numpy():
        x, status, residual, iterations = _apply(solver, system, layout.to_solver(b), settings)
        return layout.from_solver(x), verdict(status, residual, system.floating, iterations)

    # The report rides at the end of x. As `has_aux` data it breaks `jacfwd`, which batches it.
    def packed(x: Array, report: Array) -> Array:
        return xp.concatenate([x.ravel(), report])

    def unpacked(vector: Array) -> Array:
        return vector[: b.size].reshape(b.shape)

    def run(prepared: System, _: Map, load: Array) -> Array:
        x, *report = solver.batched(_traced_apply)(solver, prepared, layout.to_solver(unpacked(load)), settings)
        return packed(layout.from_solver(x), xp.stack([entry.astype(x.dtype) for entry in report]))

    def run_transposed(multiply: Map, load: Array) -> Array:
        return run(solver.batched(_transpose)(solver, system, layout, unsymmetric), multiply, load)

    result = lax.custom_linear_solve(
        lambda vector: packed(product(unpacked(vector)), vector[b.size :]),
        packed(b, xp.zeros(len(Outcome._fields) - 1, b.dtype)),
        functools.partial(run, system),
        None if unsymmetric is None else run_transposed,
        symmetric=unsymmetric is None,
    )
    status, residual, iterations = stop_gradient(result[b.size :])
    return unpacked(result), verdict(status, residual, system.floating, iterations)


def solve_prepared(options: Options, system: System, b: Array) -> Outcome:
    """One solve in the solver's order, which has no derivative."""
    solver, settings = stop_gradient((options.solver, options.settings))
    return solver.batched(_traced_apply)(solver, system, b, settings)


@traced_once
def _prepare(options: Options, layout: Layout, matrix: AnyMatrix, free: Array) -> System:
    system = replace(options.solver.prepare(layout, matrix, free), paired=options.paired)
    floating = floating_node(layout, matrix, free)
    status = first_that_holds(
        ((system.status != Status.NOT_FINITE) & (floating >= 0), Status.NOT_HELD),
        ((system.status == Status.CONVERGED) & has_null_vector(layout, matrix, system), Status.SINGULAR),
        otherwise=system.status,
    )
    return replace(system, status=status, floating=floating)


@traced_once
def _transpose(solver: Solver, system: System, layout: Layout, matrix: AnyMatrix) -> System:
    matrix = transposed(layout, matrix)
    return replace(solver.transpose(system, layout, matrix), coupling=couplings(matrix))


def _apply(solver: Solver, system: System, b: Array, settings: Settings) -> Outcome:
    """The solver's outcome, with NaN for x on failure. A system that is known to fail gets no load to iterate on.

    A load that balances hides a singular matrix. So where one is possible, a rough load must be solvable too. The two
    are turns of one loop, which holds the solver only once.
    """
    sound = system.status == Status.CONVERGED
    b = xp.where(sound, b, 0)
    doubtful: Any = system.doubtful
    energies = units_and_energies(system.coupling)[1]

    def turn(state: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        first, task = state
        testing, sizes = task == _TEST, xp.abs(system.diagonal).reshape(b.shape)
        limit = xp.maximum(settings.max_iterations, testing * DEFAULT_ITERATIONS)
        limits = replace(settings, tol=xp.where(testing, epsilon() ** 0.5, settings.tol), max_iterations=limit)
        load = xp.where(testing, rough_pattern(b.shape) * xp.sqrt(sizes * energies), b)
        new = solver.apply(system, load, limits)
        regular = solved = new.status == Status.CONVERGED
        if b.dtype == xp.float64:
            # Near enough to a null vector, an iteration may still converge, to a response that is all cancellation.
            rounding, *work = tally(
                [16 * epsilon() * sizes * new.x**2 / energies, *system.work(new.x, load / energies)]
            )
            regular &= ~(rounding > total(map(xp.abs, work)))
        status = first_that_holds((~regular, Status.SINGULAR))
        tested = first._replace(status=status, iterations=first.iterations + new.iterations)
        return select(testing, tested, new), xp.where(~testing & solved & sound & doubtful, _TEST, _DONE)

    if doubtful is None:
        x, status, residual, iterations = solver.apply(system, b, settings)
    else:
        nothing = Outcome(stored_zeros(b.shape, b.dtype), xp.int32(0), xp.zeros((), b.dtype), xp.int32(0))
        end = flow.while_loop(lambda state: state[1] != _DONE, turn, (nothing, xp.asarray(_SOLVE)))
        x, status, residual, iterations = end[0]
    status = xp.where(sound, status, system.status)
    status = first_that_holds(((status == Status.CONVERGED) & ~all_finite(x), Status.NOT_FINITE), otherwise=status)
    return Outcome(xp.where(status == Status.CONVERGED, x, np.nan), status, xp.where(sound, residual, 1), iterations)


# It stands in a solve and in each of its derivatives, and is traced once for all.
_traced_apply = jax.jit(_apply)
