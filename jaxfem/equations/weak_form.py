"""Equations given as a pointwise weak form."""

import functools
from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.checks import require_function
from jaxfem.base.drivers import in_numpy
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import is_traced, select, under_transformation
from jaxfem.equations.elasticity import is_definite
from jaxfem.equations.fallback import choose_solver, default_solver, with_fallback
from jaxfem.equations.mean import warn_if_unbalanced
from jaxfem.equations.newton import step_limit
from jaxfem.equations.nonlinear import solve_by_newton
from jaxfem.equations.projection import initial_values
from jaxfem.equations.steady import CommonArguments
from jaxfem.linear.verdict import Info, result_or_raise
from jaxfem.problem.bounds import Limits, state_bounds
from jaxfem.problem.dirichlet import refuse_held_mean
from jaxfem.problem.statement import state_problem, without_lifting_zeros
from jaxfem.problem.velocity import tilt_follows_u
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.fields import ByField, Spaces, finest, from_vector, has_complex, to_vector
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
    velocity: Coefficient | None
    bounds: Limits | None
    max_steps: int


class _ByField(CommonArguments, total=False):
    facets: Facets | None
    coefficients: Coefficients | None
    f: ByField
    u0: ByField
    mean: ByField
    bounds: ByField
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
    velocity: Coefficient | None = None,
    bounds: Limits | ByField = None,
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
        form: one function, or a dict with one for each region. Each of those gets the coefficients that it names.
        facets: by the name of a boundary, or "interior" for every facet between two cells, a function
            `s, F = function(u, du, x, n, h, **coefficients)`. It adds the integral of s·v + F:grad v over those facets.
            h is the cell's measure over the facet's. Between cells, all but x and n have a first axis for the two
            sides, and n points from side 0 to side 1. A plain 0.0 is no term.
        coefficients: any form of coefficient by name; the form gets its value at the point.
        f: a load, in any of the forms that `solve` takes. It may as well stand in s.
        bcs: as for `solve`, with F n in place of p du/dn, and `Flux` as well.
        velocity, bounds: as for `solve`. With a dict of spaces, the bounds go by field.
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
    if not isinstance(form, Mapping):
        require_function(form, "the form", "lambda u, du, x: (-1.0, du)")
    rule, max_steps = choose_rule(finest(V), quadrature), step_limit(max_steps)
    terms = {"form": form, "facets": facets, "coefficients": coefficients, "f": f, "bcs": bcs, "mean": mean}

    def solved_from(given: Any) -> tuple[Any, Info, bool]:
        around = None if given is None else functools.partial(to_vector, V, u=given, what="u0")
        stated = state_problem(V, rule, is_complex=has_complex(given), **terms, velocity=velocity, around=around)
        problem, start = stated.assembled(), None if around is None else around(stated.V)
        limits = None if bounds is None else state_bounds(V, problem.V, bounds, problem.constraints)
        if isinstance(V, Space):
            refuse_held_mean(listed_conditions(V, bcs), mean)
            if start is None and (in_numpy() or under_transformation()):
                problem = without_lifting_zeros(problem, bcs)
        definite = velocity is None and not facets and not problem.V.is_complex and is_definite(V, form, bcs)

        def run(choice: SolverChoice) -> tuple[Array, Info]:
            options = choose_solver(problem.V, choice, tol, max_iterations, definite)
            return solve_by_newton(problem, start, options, max_steps, limits)

        u, info = with_fallback(run, solver, default_solver(problem.V, "auto", velocity), max_iterations)
        return from_vector(V, problem.V, u), info, tilt_follows_u(stated)

    u, info, again = solved_from(None if u0 is None else initial_values(V, u0))
    if again and (is_traced(info) or info.converged):
        # The tilt was that for the start's conductivity.
        u, later, _ = solved_from(u)
        info = replace(select(info.converged, later, info), iterations=info.iterations + later.iterations)
    warn_if_unbalanced(info)
    return result_or_raise(u, info, return_info)
