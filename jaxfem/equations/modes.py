"""K u = λ weight u, where K is -div(p grad u) + q u or a weak form's tangent."""

import functools
from typing import Any, Literal, Unpack, overload

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfem.base.arrays import block_diagonals, total
from jaxfem.base.checks import require_count
from jaxfem.base.drivers import compiled
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import as_real, epsilon, is_traced
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.fallback import choose_solver, with_fallback
from jaxfem.equations.steady import CommonArguments
from jaxfem.linear.verdict import Info, Status, contained_solve, nan_unless_converged, result_or_raise
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.electrodes import refuse_electrodes
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import state_problem
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.eigen import Shift, lowest_modes
from jaxfem.solvers.presets import SolverChoice
from jaxfem.solvers.solve import Options
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.space import Space
from jaxfem.spaces.stack import from_stack, to_stack
from jaxfem.sparsity.layout import diagonal_blocks
from jaxfem.sparsity.matrix import Matrix
from jaxfem.terms.coefficients import Coefficient, Coefficients, Form
from jaxfem.terms.conditions import Conditions, listed_conditions
from jaxfem.terms.sampling import Sampler

Modes = tuple[Array, Array]

DEFAULT_ITERATIONS = 1000
# A slender body bends at this share, or less, of the eigenvalue at which it would stretch.
BENDING = 0.01
# The shift must stand this many roundings clear of the largest eigenvalue, or a free body's matrix stays singular.
ROUNDINGS = 100


class _Arguments(CommonArguments, total=False):
    p: Coefficient
    q: Coefficient | None
    weight: Coefficient
    form: Form | None
    coefficients: Coefficients | None
    u: ArrayLike | None


@overload
def eigenmodes(V: Space, k: int, *, return_info: Literal[False] = False, **arguments: Unpack[_Arguments]) -> Modes: ...
@overload
def eigenmodes(
    V: Space, k: int, *, return_info: Literal[True], **arguments: Unpack[_Arguments]
) -> tuple[Modes, Info]: ...
@overload
def eigenmodes(
    V: Space, k: int, *, return_info: bool, **arguments: Unpack[_Arguments]
) -> Modes | tuple[Modes, Info]: ...
@standard_promotion
def eigenmodes(
    V: Space,
    k: int,
    *,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    weight: Coefficient = 1.0,
    bcs: Conditions = None,
    form: Form | None = None,
    coefficients: Coefficients | None = None,
    u: ArrayLike | None = None,
    quadrature: Quadrature | None = None,
    solver: SolverChoice | None = None,
    tol: ArrayLike | None = None,
    max_iterations: ArrayLike | None = None,
    return_info: bool = False,
) -> Modes | tuple[Modes, Info]:
    """The k lowest eigenvalues (k,) and their weight-orthonormal modes (k, n_dofs[, components]).

    Both are differentiable, but of a repeated eigenvalue only the sum of the copies is. Conditions count as
    homogeneous: only where they are Dirichlet, and Robin's alpha, matter.

    Args:
        form, coefficients: a weak form in place of p and q. Its tangent at u, zero by default, must be symmetric.
        solver: as for `solve`. Its factors or its multigrid precondition the iteration.
        tol: bounds the modes' error.

    Example:
        >>> V = fem.lagrange(fem.interval(0, jnp.pi, 4), degree=4)
        >>> values, modes = fem.eigenmodes(V, 2, bcs={"boundary": fem.Dirichlet(0.0)})
        >>> print(values.round(3))
        [1. 4.]
    """
    cells = Domain(choose_rule(V, quadrature))
    refuse_electrodes(listed_conditions(V, bcs), "eigenmodes")
    problem = state_problem(V, cells.rule, p=p, q=q, form=form, coefficients=coefficients, bcs=bcs)
    problem = replace(
        problem, loads=(), inertia=Diffusion(None, Sampler(V, cells.points(V))(weight, "the weight"), cells)
    )
    free = problem.constraints.free
    most = free.size if is_traced(free) else int(free.sum())
    k = require_count(k, "k, which cannot pass the number of free nodes,", 1, most)
    state = None if u is None else to_stack(V, problem.V, u)
    limits = epsilon() ** 0.62 if tol is None else tol, DEFAULT_ITERATIONS if max_iterations is None else max_iterations

    def run(choice: SolverChoice) -> tuple[Modes, Info]:
        return find_modes(problem, state, choose_solver(problem.V, choice, *limits), k=k)

    (values, modes), info = with_fallback(run, solver, "cg", max_iterations)
    return result_or_raise((values, from_stack(V, problem.V, modes)), info, return_info)


@functools.partial(compiled, within=contained_solve)
def find_modes(problem: Problem, u: Array | None, options: Options, *, k: int) -> tuple[Modes, Info]:
    problem = problem.hidden_from_folding()
    V, term, weight = problem.V, problem.terms[0], problem.inertia
    assert isinstance(term, Diffusion | WeakForm) and isinstance(weight, Diffusion) and weight.q is not None
    u = jnp.zeros_like(problem.constraints.values) if u is None else u
    stiffness, mass = problem.tangent(u), weight.matrix(V)
    shift = _made_definite(*lax.stop_gradient((problem, u, stiffness, mass)))
    values, modes, info = lowest_modes(V.layout, stiffness, mass, shift, problem.constraints, k, options)
    unfit = (weight.q <= 0).any()
    if isinstance(term, Diffusion):
        p = as_real(term.p)
        skew = p.ndim == 4 and (jnp.abs(p - p.swapaxes(0, 1)) > 100 * epsilon() * jnp.abs(p).max()).any()
        unfit |= (term.least_coefficients(V, u)[0] <= 0) | skew
    else:
        unsymmetric = ~stiffness.is_symmetric(1000) | ~_has_symmetric_diagonal(V, stiffness)
        info = info.overruled(unsymmetric & (info.status != Status.NOT_FINITE), Status.NOT_SYMMETRIC)
    info = info.overruled(unfit, Status.MODES_FAILED)
    modes = modes.reshape(k, V.n_dofs, *V.value_shape)
    return (nan_unless_converged(values, info), nan_unless_converged(modes, info)), diagnose(problem, info)


def _has_symmetric_diagonal(V: Space, matrix: Matrix) -> Array:
    blocks = diagonal_blocks(V.layout, matrix)
    return Matrix(blocks, blocks, None).is_symmetric(1000)


def _made_definite(problem: Problem, u: Array, stiffness: Matrix, mass: Matrix) -> Shift:
    """The stiffness shifted to just below its lowest eigenvalue, where it preconditions best."""
    V, (term, *on_boundary), weight = problem.V, problem.terms, problem.inertia.q  # type: ignore[union-attr]
    assert isinstance(term, Diffusion | WeakForm)
    conductivity, reaction = term.least_coefficients(V, u)
    shift = -(reaction / weight).min()
    margin = conductivity / weight.max() / (jnp.ptp(as_real(V.mesh.points), axis=0) ** 2).sum()
    robin: list[Any] = [part for part in on_boundary if isinstance(part, Diffusion)]
    plain = sum((part.q < 0).sum() for part in robin) == 0
    if isinstance(term, Diffusion):
        # Shifted at the points, a large q cancels before it can round the matrix.
        term = replace(term, q=jnp.maximum(reaction + shift * weight, 0) + margin * weight)
        parts = [term, *(replace(part, q=jnp.abs(part.q)) for part in robin)]
        return Shift(total(part.matrix(V) for part in parts), jnp.maximum(shift, 0) + margin, plain, True)
    own = [block_diagonals(diagonal_blocks(V.layout, matrix)) for matrix in (stiffness, mass)]
    margin = jnp.maximum(BENDING * margin, ROUNDINGS * epsilon() * jnp.abs(own[0]).sum() / own[1].sum())
    mirrored = [replace(part, q=jnp.abs(part.q) - part.q).matrix(V) for part in robin]
    return Shift(total([stiffness, mass * (shift + margin), *mirrored]), jnp.maximum(shift, 0) + margin, plain, False)
