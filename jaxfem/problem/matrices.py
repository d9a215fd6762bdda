"""Element matrices and the assembled system, for users to look at."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.drivers import compiled
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, from_pairs, is_traced, nan_unless, opaque
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.electrodes import refuse_electrodes
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import cell_term, state_problem
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.fields import ByField, Spaces, finest, has_complex, to_vector
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.space import Space
from jaxfem.sparsity.complex import complex_form
from jaxfem.sparsity.layout import as_bcoo, bcoo_from
from jaxfem.sparsity.tangent import Tangent
from jaxfem.terms.coefficients import Coefficient, Coefficients, Facets, Form, Loads
from jaxfem.terms.conditions import Conditions, listed_conditions
from jaxfem.terms.sampling import Sampler

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO


@standard_promotion
def element_matrices(
    V: Space, *, p: Coefficient = 1.0, q: Coefficient | None = None, quadrature: Quadrature | None = None
) -> Array:
    """The integrals of p ∇φᵢ·∇φⱼ + q φᵢ φⱼ, (cells, k, k), with local nodes in the order of `V.cell_dofs`.

    With `p=0.0, q=1.0` they are those of the mass.

    Example:
        >>> print(fem.element_matrices(fem.lagrange(fem.interval(0, 6, 1)), p=0.0, q=1.0)[0].round(6))
        [[2. 1.]
         [1. 2.]]
    """
    cells = Domain(choose_rule(V, quadrature))
    sample = Sampler(V, cells.points(V), any_numbers=True)
    return _element_matrices(V, cast(Diffusion, cell_term(sample, cells, p, q)))


@standard_promotion
def assemble(
    V: Spaces,
    *,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    form: Form | None = None,
    facets: Facets | None = None,
    coefficients: Coefficients | None = None,
    u: ArrayLike | ByField = None,
    velocity: Coefficient | None = None,
    quadrature: Quadrature | None = None,
) -> tuple["BCOO", Array]:
    """The system A x = b. Dirichlet rows and columns are those of the identity, so A stays symmetric.

    For a vector field, unknown i × components + c is component c at node i. On a periodic space, one of
    the matched nodes has their equation, and springs tie the others to it. With a dict of spaces, the fields follow
    each other in the order of their sorted names, which is that of `jax.flatten_util.ravel_pytree(u)`. There, and
    wherever the space or a term on facets is not a plain Lagrange one, A has several entries in one place, which add.

    With `p=0.0, q=1.0` and no bcs, A is the mass matrix.

    Args:
        form, facets, coefficients: a weak form in place of p and q, as for `solve_form`.
        u: nodal values, zero by default. A is the tangent there, and u + x is one step of Newton's method.
        velocity: as for `solve`.

    Example:
        >>> A, b = fem.assemble(fem.lagrange(fem.interval(0, 2, 2)), f=1.0)
        >>> print(A.todense()[1].round(6), b.round(6))
        [-1.  2. -1.] [0.5 1.  0.5]
    """
    rule, spaces = (
        choose_rule(finest(V), quadrature),
        [V[name] for name in sorted(V)] if isinstance(V, Mapping) else [V],
    )
    refuse_electrodes([] if isinstance(V, Mapping) else listed_conditions(V, bcs), "assemble")
    terms = {"p": p, "q": q, "form": form, "facets": facets, "coefficients": coefficients, "f": f, "bcs": bcs}
    around = None if u is None else functools.partial(to_vector, V, u=u)
    problem = state_problem(V, rule, is_complex=has_complex(u), **terms, velocity=velocity, around=around)
    A, b, holomorphic = _newton_system(problem.assembled(), None if around is None else around(problem.V))
    if not is_traced(holomorphic) and not holomorphic and np.isfinite(np.asarray(b)).all():
        raise ValueError(
            "this complex form is not holomorphic at u, as |u|² u and conj(u) are not, so its tangent is no complex "
            "matrix. solve_form takes it. To assemble it, write the real and imaginary parts as two real fields."
        )
    return _on_all_nodes(spaces, A, b) if spaces[0].periodic else (A, b)


@compiled
def _element_matrices(V: Space, term: Diffusion) -> Array:
    size = V.element.size
    rows, columns = np.indices((size, size)).reshape(2, -1)
    return term.cell_entries(opaque(V), (rows, columns)).T.reshape(-1, size, size)


@compiled
def _newton_system(problem: Problem, u: Array | None) -> tuple["BCOO", Array, Any]:
    """A and b, and whether A is the whole tangent."""
    problem = problem.hidden_from_folding()
    layout, constraints = problem.V.layout, problem.constraints
    u = jnp.zeros_like(constraints.values) if u is None else u
    matrix, gap, free = problem.tangent(u), constraints.gap(u), constraints.free
    # Not -residual, which would show zero loads as -0.
    load = constraints.lift(Tangent(layout, matrix), problem.load() - replace(problem, loads=()).residual(u), gap)
    b = jnp.where(free, load, gap).ravel()
    if not problem.V.is_complex:
        return as_bcoo(layout, matrix, free), b, True
    layout, matrix, whole = complex_form(layout, matrix, epsilon())
    free = free.reshape(-1, 2)[:, 0].reshape(layout.n_nodes, -1)
    return as_bcoo(layout, matrix * nan_unless(whole, jnp.ones((), b.dtype)), free), from_pairs(b.reshape(-1, 2)), whole


@compiled
def _on_all_nodes(spaces: list[Space], A: "BCOO", b: Array) -> tuple["BCOO", Array]:
    """From the system in which matched nodes are one."""
    kept: list[Array] = []
    numbers, size = [], 0
    for W in spaces:
        own: Any = opaque(W.periodicity)
        within = jnp.arange(W.width, dtype=jnp.int32)
        numbers.append(sum(map(len, kept)) + (own.numbers[:, None] * W.width + within).ravel())
        kept.append(size + (own.representatives[:, None] * W.width + within).ravel())
        size += W.n_dofs * W.width
    return _tied(A, b, jnp.concatenate(numbers), jnp.concatenate(kept))


def _tied(A: "BCOO", b: Array, numbers: Array, kept: Array) -> tuple["BCOO", Array]:
    size, (rows, columns) = len(numbers), A.indices.T
    tied = jnp.flatnonzero(jnp.ones(size, bool).at[kept].set(False), size=size - len(kept)).astype(jnp.int32)
    leaders, places = numbers[tied], jnp.where(rows == columns, jnp.arange(len(rows)), len(rows))
    diagonal = jnp.full(len(kept), len(rows)).at[rows].min(places)[leaders]
    springs = jnp.where(A.data[diagonal] == 0, 1, A.data[diagonal])
    values = jnp.concatenate([A.data.at[diagonal].add(springs), springs, -springs, -springs])
    ties = [jnp.column_stack(ends) for ends in ((tied, tied), (tied, kept[leaders]), (kept[leaders], tied))]
    return bcoo_from(values, jnp.concatenate([kept[A.indices], *ties]), size, A.unique_indices), jnp.zeros(
        size, b.dtype
    ).at[kept].set(b)
