"""-div(p grad u) + q u = f."""

import math
from collections.abc import Callable
from typing import Any, Literal, TypedDict, Unpack, overload

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.arrays import block_diagonals
from jaxfem.base.checks import is_zero
from jaxfem.base.chunks import in_chunks
from jaxfem.base.containment import contained
from jaxfem.base.drivers import compiled, in_numpy, stop_gradient, xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, is_traced, real, under_transformation
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.fallback import choose_solver, default_solver, with_fallback
from jaxfem.equations.mean import warn_if_unbalanced, with_multiplier
from jaxfem.equations.newton import MAX_STEPS
from jaxfem.equations.nonlinear import solve_by_newton
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.electrodes import Electrodes
from jaxfem.linear.scales import lost_to_rounding
from jaxfem.linear.verdict import Info, Status, contained_solve, nan_unless_converged, result_or_raise
from jaxfem.problem.bounds import Limits, state_bounds
from jaxfem.problem.dirichlet import refuse_mean
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import state_problem, without_lifting_zeros
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.presets import SolverChoice
from jaxfem.solvers.solve import Options, solve_linear
from jaxfem.spaces.fields import from_vector, lead
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space
from jaxfem.sparsity.elemental import Elemental
from jaxfem.terms.coefficients import Coefficient, Loads
from jaxfem.terms.conditions import Conditions, Dirichlet, Robin, listed_conditions


class CommonArguments(TypedDict, total=False):
    """The arguments that every equation takes, for the overloads on `return_info`."""

    bcs: Conditions
    quadrature: Quadrature | None
    solver: SolverChoice | None
    tol: ArrayLike | None
    max_iterations: ArrayLike | None


class _Arguments(CommonArguments, total=False):
    p: Coefficient
    q: Coefficient | None
    f: Loads | None
    mean: ArrayLike | None
    velocity: Coefficient | None
    bounds: Limits | None


@overload
def solve(V: Space, *, return_info: Literal[False] = False, **arguments: Unpack[_Arguments]) -> Array: ...
@overload
def solve(V: Space, *, return_info: Literal[True], **arguments: Unpack[_Arguments]) -> tuple[Array, Info]: ...
@overload
def solve(V: Space, *, return_info: bool, **arguments: Unpack[_Arguments]) -> Array | tuple[Array, Info]: ...
@in_numpy_if_small
def solve(
    V: Space,
    *,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    mean: ArrayLike | None = None,
    velocity: Coefficient | None = None,
    bounds: Limits | None = None,
    quadrature: Quadrature | None = None,
    solver: SolverChoice | None = None,
    tol: ArrayLike | None = None,
    max_iterations: ArrayLike | None = None,
    return_info: bool = False,
) -> Array | tuple[Array, Info]:
    """Solve -div(p grad u) + q u = f, and return the nodal values of u.

    On a discontinuous space this is the symmetric interior penalty method. If any of the data are complex, so is u. In
    both cases the default solver is "direct", as it is with a `Contact`, and with a velocity in 2D or 3D.

    A failed solve raises `SolveError`. Under a transformation it gives NaN instead.

    Args:
        p, q, f: each a number, a function of one point, `Nodal`, `PerCell`, or a dict by region.
            p may be a matrix; f may be `PointSources`, or a list of terms.
        bcs: `Dirichlet`, `Neumann`, `Robin`, `Electrode` or `Contact` by name. Other parts have zero flux.
        mean: the average of u, where no q, Dirichlet or Robin term fixes it.
        velocity: adds velocity · grad u, stabilised along the streamlines, or on a discontinuous space upwind.
        bounds: `(low, high)`, each a coefficient, a dict by part, or None. The nodal values stay within them, and the
            equation holds at those that do not touch them.
        quadrature: `gauss(n)`, `lobatto(n)` or `clenshaw_curtis(n)`.
        solver: "cg", "direct" for any regular system, "cholesky", "gmres", "auto", or your own `factor(A)`. The
            default is "cg". Outside any transformation it goes on to "direct" if that is slow to converge, and a
            small problem is factored in NumPy, with nothing to compile.
        tol: relative; 1e-12 by default, or 1e-6 in float32.
        return_info: return `(u, info)`, and leave raising to `check(info)`.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> u = fem.solve(V, f=8.0, bcs={"boundary": fem.Dirichlet(0.0)})
        >>> print(f"{u.max():.4f}")
        1.0000
    """
    problem = state_problem(V, choose_rule(V, quadrature), p=p, q=q, f=f, bcs=bcs, mean=mean, velocity=velocity)
    limits = None if bounds is None else state_bounds(V, problem.V, bounds, problem.constraints)
    anchors, transformed = _anchoring_terms(V, q, bcs), under_transformation()
    problem = without_lifting_zeros(problem, bcs) if transformed or in_numpy() else problem
    problem = problem if transformed else problem.assembled()
    if mean is not None:
        refuse_mean([name for name, value in anchors if not is_zero(value)])
    elif not anchors and bounds is None:
        raise ValueError(
            "with no q, Dirichlet or Robin term the system is singular: u is fixed only up to a constant. Pass "
            "mean=c to set its average, or hold part of the boundary through bcs."
        )

    def run(choice: SolverChoice) -> tuple[Array, Info]:
        options = choose_solver(problem.V, choice, tol, max_iterations)
        if limits is not None:
            return solve_by_newton(problem.assembled() if transformed else problem, None, options, MAX_STEPS, limits)
        plain = not any(isinstance(border, Electrodes) for border in problem.constraints.borders)
        if plain and transformed and options.solver.in_trace:
            return _solve_in_chunks(problem, options, may_tangle=is_traced(V.corners))
        program = solve_problem if plain else _solve_with_electrodes
        return program(problem.assembled() if transformed else problem, options)

    u, info = with_fallback(run, solver, default_solver(problem.V, "cg", velocity), max_iterations)
    warn_if_unbalanced(info)
    return result_or_raise(from_vector(V, problem.V, u), info, return_info)


def _assemble_and_solve(problem: Problem, options: Options, *, may_tangle: bool) -> tuple[Array, Info]:
    return _traced_solve(problem.assembled(may_tangle), options)


def _chunked(solve: Callable[..., Any]) -> Callable[..., Any]:
    return in_chunks(
        solve, lambda problem, _: math.prod(problem.constraints.free.shape[-2:]), lambda problem, _: problem.terms
    )


def _contained_but_for_currents(solve: Callable[..., Any]) -> Callable[..., Any]:
    """All the patterns of current share their solves. A current can only make a result not finite, which passes."""

    def without_currents(problem: Problem, options: Options) -> Any:
        electrodes, *others = problem.constraints.borders
        borders = replace(electrodes, currents=None), *others
        return replace(problem, constraints=replace(problem.constraints, borders=borders)), options

    return contained(
        solve, lambda end: end[1].converged | (end[1].status == Status.NOT_FINITE), deciding=without_currents
    )


def _solve_problem(problem: Problem, options: Options) -> tuple[Array, Info]:
    """For an assembled problem of p and q, whose residual at zero is its load."""
    problem = problem.hidden_from_folding()
    V, constraints, load = problem.V, problem.constraints, problem.load()
    mean, values, single = constraints.mean, constraints.values, real() == np.float32 and not V.is_complex
    tangent, levelled = problem.linearised(values), single and mean is None and lead(V).element.nodal
    sums = tangent.matrix.row_sums
    sums = sums if sums is None or not levelled or isinstance(V.layout, Elemental) else block_diagonals(sums)
    level = _reference_level(sums, constraints, load) if levelled else None
    if level is not None:
        values = xp.where(constraints.free, 0, values - level)
        load = load if sums is None else load - sums * level
    x, info = solve_linear(tangent, constraints, constraints.driving(load), values, options)
    u = x.u
    if single:
        lost = lost_to_rounding(V.layout, *stop_gradient((tangent.matrix, u)))
        info = info.overruled(info.converged & lost, Status.LOST_TO_ROUNDING)
    if level is not None:
        u = xp.where(constraints.free, u + level, constraints.values)
    if mean is not None:
        info = with_multiplier(V, info, x, constraints, load)
    return nan_unless_converged(u, info).reshape(V.n_dofs, *V.value_shape), diagnose(problem, info)


solve_problem = compiled(_solve_problem, contained_solve)
_solve_with_electrodes = compiled(_solve_problem, _contained_but_for_currents)
_traced_solve = jax.jit(contained_solve(_solve_problem))
_solve_in_chunks = compiled(_assemble_and_solve, _chunked)


def _reference_level(sums: Array | None, constraints: Constraints, load: Array) -> Array:
    """An offset that the data share, as temperatures in kelvin do. In float32 we solve for the difference from it.

    It is the nearest to zero among the Dirichlet values, and the values at which q and Robin terms balance their loads.
    """
    values, given = constraints.values, ~constraints.free
    if sums is not None:
        # Some nodes of a quadratic triangle have no share of the area, and only rounding for their row sums.
        counts = xp.abs(sums) > 100 * epsilon() * xp.abs(sums).max(0)
        values, given = xp.where(given, values, load / xp.where(counts, sums, 1)), given | counts
    level = xp.clip(0, values.min(0, initial=np.inf, where=given), values.max(0, initial=-np.inf, where=given))
    return stop_gradient(xp.where(xp.isfinite(level), level, 0))


def _anchoring_terms(V: Space, q: Any, bcs: Conditions) -> list[tuple[str, Any]]:
    """The terms that can fix the level of u, each with the factor without which it does not."""
    terms = [] if q is None else [("q", q)]
    for name, condition in listed_conditions(V, bcs):
        if isinstance(condition, Dirichlet | Robin):
            factor = condition.alpha if isinstance(condition, Robin) else 1
            terms.append((f"the {type(condition).__name__} condition on {name!r}", factor))
    return terms
