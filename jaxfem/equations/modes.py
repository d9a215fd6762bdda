"""K u = λ weight u, where K is -div(p grad u) + q u or a weak form's tangent."""

import functools
from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfem.base.checks import is_zero, require_count, require_finite
from jaxfem.base.drivers import compiled
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, is_traced
from jaxfem.base.warn import warn
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.fallback import choose_solver, default_solver, with_fallback
from jaxfem.equations.pencil import (
    is_unfit,
    lower_bound,
    made_definite,
    symmetric_tangent,
    weightless,
    with_pressures_pinned,
)
from jaxfem.equations.steady import CommonArguments
from jaxfem.linear.verdict import Info, Status, contained_solve, nan_unless_converged, result_or_raise
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.electrodes import refuse_electrodes
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import state_problem, without_flux
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.eigen import lowest_modes, nearest_modes
from jaxfem.solvers.presets import SolverChoice
from jaxfem.solvers.solve import Options
from jaxfem.spaces.fields import ByField, Spaces, by_field, finest, from_vector, grouping_of, to_vector
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficient, Coefficients, Facets, Form
from jaxfem.terms.conditions import Conditions, listed_conditions

Modes = tuple[Array, Any]

DEFAULT_ITERATIONS = 1000
# The weight's default, by whose identity we know that the caller gave none.
ONE = 1.0


class _Arguments(CommonArguments, total=False):
    p: Coefficient
    q: Coefficient | None
    weight: Coefficient
    form: Form | None
    facets: Facets | None
    near: ArrayLike | None
    coefficients: Coefficients | None
    u: ArrayLike | ByField


@overload
def eigenmodes(V: Spaces, k: int, *, return_info: Literal[False] = False, **arguments: Unpack[_Arguments]) -> Modes: ...
@overload
def eigenmodes(
    V: Spaces, k: int, *, return_info: Literal[True], **arguments: Unpack[_Arguments]
) -> tuple[Modes, Info]: ...
@overload
def eigenmodes(
    V: Spaces, k: int, *, return_info: bool, **arguments: Unpack[_Arguments]
) -> Modes | tuple[Modes, Info]: ...
@standard_promotion
def eigenmodes(
    V: Spaces,
    k: int,
    *,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    weight: Coefficient = ONE,
    bcs: Conditions = None,
    form: Form | None = None,
    facets: Facets | None = None,
    coefficients: Coefficients | None = None,
    u: ArrayLike | ByField = None,
    near: ArrayLike | None = None,
    quadrature: Quadrature | None = None,
    solver: SolverChoice | None = None,
    tol: ArrayLike | None = None,
    max_iterations: ArrayLike | None = None,
    return_info: bool = False,
) -> Modes | tuple[Modes, Info]:
    """The k lowest eigenvalues (k,) and their weight-orthonormal modes (k, n_dofs[, components]).

    Both are differentiable, but of a repeated eigenvalue only the sum of the copies is. Conditions count as
    homogeneous: only where they are Dirichlet, and Robin's alpha, matter.

    V may be a dict of spaces, as for `solve_form`. The modes are then a dict, and `weight` may be one too, which leaves
    out a field such as a pressure. If nothing fixes its level, its mean is zero.

    The method is LOBPCG, or below about 200 unknowns a dense one, and with `near` that of Lanczos on the shifted
    inverse. Each pair is checked by its residual. Of two eigenvalues whose distances from `near` differ by less than
    about 0.02% of it, either may be taken. With a field that has no weight, the search starts from zero, or below it if
    a term in u is negative. If other terms can make an eigenvalue negative, say where to look with `near`.

    Args:
        form, facets, coefficients: a weak form in place of p and q. Its tangent at u, zero by default, must be
            symmetric.
        near: find the k eigenvalues nearest to this value instead, in rising order. The default solver is "direct".
        solver: as for `solve`. Its factors or its multigrid precondition the iteration.
        tol: bounds the modes' error.

    Example:
        >>> V = fem.lagrange(fem.interval(0, jnp.pi, 4), degree=4)
        >>> values, modes = fem.eigenmodes(V, 2, bcs={"boundary": fem.Dirichlet(0.0)})
        >>> print(values.round(3))
        [1. 4.]
    """
    rule, default = choose_rule(finest(V), quadrature), weight is ONE
    if isinstance(V, Mapping):
        weights = by_field(V, weight, "the weight") if isinstance(weight, Mapping) else dict.fromkeys(V, weight)
        if not (weight := {name: own for name, own in weights.items() if not is_zero(own)}):
            raise ValueError("no field has a weight, so there are no modes. Give at least one a positive weight.")
    else:
        refuse_electrodes(listed_conditions(V, bcs), "eigenmodes")
    terms: dict[str, Any] = {"p": p, "q": q, "form": form, "facets": facets, "coefficients": coefficients, "bcs": bcs}
    problem = replace(state_problem(V, rule, **terms, inertia=weight, mass_names=("", "the weight")), loads=())
    _check(problem, near, default)
    free = problem.constraints.free
    most = free.size if is_traced(free) else int(free.sum())
    k = require_count(k, "k, which cannot pass the number of free nodes,", 1, most)
    state, target = None if u is None else to_vector(V, problem.V, u), None if near is None else _target(near)
    limits = epsilon() ** 0.62 if tol is None else tol, DEFAULT_ITERATIONS if max_iterations is None else max_iterations

    def run(choice: SolverChoice) -> tuple[Modes, Info]:
        return find_modes(problem, state, target, choose_solver(problem.V, choice, *limits), k=k)

    usual = default_solver(problem.V, "cg" if near is None else "direct")
    (values, modes), info = with_fallback(run, solver, usual, max_iterations)
    return result_or_raise((values, from_vector(V, problem.V, modes)), info, return_info)


@functools.partial(compiled, within=contained_solve)
def find_modes(
    problem: Problem, u: Array | None, near: Array | None, options: Options, *, k: int
) -> tuple[Modes, Info]:
    problem = problem.hidden_from_folding()
    V, constraints, weight = problem.V, problem.constraints, problem.inertia
    assert isinstance(weight, Diffusion | WeakForm)
    u = jnp.zeros_like(constraints.values) if u is None else u
    (stiffness, symmetric), mass = symmetric_tangent(problem, u), weight.tangent(V, u)  # type: ignore[arg-type]
    if near is None and not weightless(problem).any() and all(grouping_of(V).nodal):
        shift = made_definite(*lax.stop_gradient((problem, u, stiffness, mass)))
        values, modes, info = lowest_modes(V.layout, stiffness, mass, shift, constraints, k, options)
    else:
        near = lower_bound(*lax.stop_gradient((problem, u))) if near is None else near
        constraints, levelled = with_pressures_pinned(problem, stiffness)
        values, modes, info = nearest_modes(V.layout, stiffness, mass, near, V.dim, constraints, k, options)
        modes = jax.vmap(levelled)(modes)
    info = info.overruled(~symmetric & (info.status != Status.NOT_FINITE), Status.NOT_SYMMETRIC, info.cell)
    info = info.overruled(is_unfit(problem, u), Status.MODES_FAILED)
    modes = modes.reshape(k, V.n_dofs, *V.value_shape)
    return (nan_unless_converged(values, info), nan_unless_converged(modes, info)), diagnose(problem, info)


def _target(near: ArrayLike) -> Array:
    target = require_finite(near, "near")
    if target.ndim:
        raise ValueError(f"near must be one number, but it has shape {target.shape}. For many, use jax.vmap.")
    return target


def _check(problem: Problem, near: Any, default_weight: bool) -> None:
    if problem.V.is_complex:
        raise TypeError(
            "eigenmodes takes real problems only, since the modes of a damped one are not orthogonal. Leave the "
            "imaginary parts out, or find the resonances by a sweep of solve over frequencies."
        )
    if default_weight and (local := without_flux(problem)):
        warn(f"every field has weight 1 by default, {local[0]!r} too. If it is a pressure, pass weight= without it.")
    if near is None and isinstance(problem.V, Space) and problem.V.element.shape:
        warn(
            f"on a {problem.V.element.name} space, the lowest eigenvalue is mostly one that thousands of modes share, "
            "as gradients do under curl curl. Pass near= to find the others."
        )
