"""Equations given as a pointwise weak form."""

import functools
from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.arrays import tally
from jaxfem.base.checks import require_function
from jaxfem.base.drivers import compiled, in_numpy, xp
from jaxfem.base.tracing import as_real, under_transformation
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.elasticity import is_definite
from jaxfem.equations.fallback import choose_solver, default_solver, with_fallback
from jaxfem.equations.mean import load_at_start, warn_if_unbalanced, with_multiplier
from jaxfem.equations.newton import find_root, step_limit
from jaxfem.equations.projection import initial_values
from jaxfem.equations.steady import CommonArguments
from jaxfem.linear.verdict import Info, contained_solve, nan_unless_converged, result_or_raise
from jaxfem.problem.dirichlet import refuse_held_mean
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import state_problem, without_lifting_zeros
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.presets import SolverChoice
from jaxfem.solvers.solve import Options
from jaxfem.spaces.fields import ByField, Spaces, finest, from_vector, grouping_of, has_complex, to_vector
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.size import by_driver, is_small
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficient, Coefficients, Facets, Form, Loads
from jaxfem.terms.conditions import Conditions, listed_conditions


class _Arguments(CommonArguments, total=False):
    facets: Facets | None
    coefficients: Coefficients | None
    f: Loads | None
    u0: Coefficient | None
    mean: ArrayLike | None
    max_steps: int


class _ByField(CommonArguments, total=False):
    facets: Facets | None
    coefficients: Coefficients | None
    f: ByField
    u0: ByField
    mean: ByField
    max_steps: int


@overload
def solve_form(
    V: Space, form: Form, *, return_info: Literal[False] = False, **arguments: Unpack[_Arguments]
) -> Array: ...
@overload
def solve_form(
    V: Space, form: Form, *, return_info: Literal[True], **arguments: Unpack[_Arguments]
) -> tuple[Array, Info]: ...
@overload
def solve_form(
    V: Mapping[str, Space], form: Form, *, return_info: Literal[False] = False, **arguments: Unpack[_ByField]
) -> dict[str, Array]: ...
@overload
def solve_form(
    V: Mapping[str, Space], form: Form, *, return_info: Literal[True], **arguments: Unpack[_ByField]
) -> tuple[dict[str, Array], Info]: ...
@overload
def solve_form(
    V: Space, form: Form, *, return_info: bool, **arguments: Unpack[_Arguments]
) -> Array | tuple[Array, Info]: ...
@by_driver(lambda V=None, *_, **__: is_small(V, form=True))
def solve_form(
    V: Spaces,
    form: Form,
    *,
    facets: Facets | None = None,
    coefficients: Coefficients | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    u0: Coefficient | None = None,
    mean: ArrayLike | ByField = None,
    quadrature: Quadrature | None = None,
    solver: SolverChoice | None = None,
    tol: ArrayLike | None = None,
    max_iterations: ArrayLike | None = None,
    max_steps: int = 50,
    return_info: bool = False,
) -> Any:
    """Solve s - div F = f by Newton's method, where `s, F = form(u, du, x, **coefficients)` at one point.

    V may be a dict of spaces on one mesh. Then u, du, s, F, f, bcs, u0, mean and the result are dicts by field, a field
    that one of them leaves out has none of it. If any of the data or the form's results are complex, so is u.

    Args:
        facets: by the name of a boundary, or "interior" for every facet between two cells, a function
            `s, F = function(u, du, x, n, h, **coefficients)`. It adds the integral of s·v + F:grad v over those facets.
            h is the cell's measure over the facet's. Between cells, all but x and n have a first axis for the two
            sides, and n points from side 0 to side 1. A plain 0.0 is no term.
        coefficients: any form of coefficient by name; the form gets its value at the point.
        f: a load, in any of the forms that `solve` takes. It may as well stand in s.
        bcs: as for `solve`, with F n in place of p du/dn, and `Flux` as well.
        u0: where Newton's method starts. By default, the average of the Dirichlet values everywhere.
        solver: as for `solve`, but the default is "auto": CG while the tangent is symmetric and definite, and GMRES
            otherwise. That is for one real Lagrange field with no term between cells; for others it is "direct".
        max_iterations: for each linear solve; `max_steps` limits Newton's steps.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> bratu = lambda u, du, x: (-jnp.exp(u), du)
        >>> u = fem.solve_form(V, bratu, bcs={"boundary": fem.Dirichlet(0.0)})
        >>> print(f"{u.max():.4f}")
        0.1405
    """
    require_function(form, "the form", "lambda u, du, x: (-1.0, du)")
    rule, max_steps = choose_rule(finest(V), quadrature), step_limit(max_steps)
    start = None if u0 is None else initial_values(V, u0)
    terms = {"form": form, "facets": facets, "coefficients": coefficients, "f": f, "bcs": bcs, "mean": mean}
    problem = state_problem(V, rule, is_complex=has_complex(start), **terms).assembled()
    start = None if start is None else to_vector(V, problem.V, start, "u0")
    if isinstance(V, Space):
        refuse_held_mean(listed_conditions(V, bcs), mean)
        if start is None and (in_numpy() or under_transformation()):
            problem = without_lifting_zeros(problem, bcs)

    definite = not facets and not problem.V.is_complex and is_definite(V, form, bcs)

    def run(choice: SolverChoice) -> tuple[Array, Info]:
        options = choose_solver(problem.V, choice, tol, max_iterations, definite)
        return solve_by_newton(problem, start, options, max_steps)

    u, info = with_fallback(run, solver, default_solver(problem.V, "auto"), max_iterations)
    warn_if_unbalanced(info)
    return result_or_raise(from_vector(V, problem.V, u), info, return_info)


@functools.partial(compiled, within=contained_solve)
def solve_by_newton(problem: Problem, start: Array | None, options: Options, max_steps: int) -> tuple[Array, Info]:
    problem = problem.hidden_from_folding()
    V, constraints = problem.V, problem.constraints
    free, values, mean = constraints.free, constraints.values, constraints.mean
    if start is None:
        grouping = grouping_of(V)
        sums, counts = tally([grouping.apart(values), grouping.apart(as_real(~free))], axis=0)
        level = sums / xp.maximum(counts, 1) + (0 if mean is None else mean.widened(mean.value))
        start = xp.broadcast_to(grouping.each(xp.where(grouping.constants, level, 0)), free.shape)
    x, info = find_root(problem, start, options, max_steps)
    u = x.u
    info = info.unless_finite(u)
    if mean is not None:
        info = with_multiplier(V, info, x, constraints, load_at_start(problem, start, u))
    return nan_unless_converged(u, info).reshape(V.n_dofs, *V.value_shape), diagnose(problem, info)
