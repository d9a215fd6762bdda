"""Element matrices and the assembled system, for users to look at."""

from typing import TYPE_CHECKING, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.drivers import compiled
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import opaque
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.electrodes import refuse_electrodes
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import cell_term, state_problem
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.space import Space
from jaxfem.spaces.stack import to_stack
from jaxfem.sparsity.layout import as_bcoo, bcoo_from
from jaxfem.sparsity.tangent import Tangent
from jaxfem.terms.coefficients import Coefficient, Coefficients, Form, Loads
from jaxfem.terms.conditions import Conditions, listed_conditions
from jaxfem.terms.sampling import Sampler

if TYPE_CHECKING:
    from jax.experimental.sparse import BCOO


@standard_promotion
def element_matrices(
    V: Space, *, p: Coefficient = 1.0, q: Coefficient | None = None, quadrature: Quadrature | None = None
) -> Array:
    """The integrals of p ∇φᵢ·∇φⱼ + q φᵢ φⱼ, (cells, k, k), with local nodes in the order of `V.cell_dofs`."""
    cells = Domain(choose_rule(V, quadrature))
    return _element_matrices(V, cast(Diffusion, cell_term(Sampler(V, cells.points(V)), cells, p, q)))


@standard_promotion
def assemble(
    V: Space,
    *,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    form: Form | None = None,
    coefficients: Coefficients | None = None,
    u: ArrayLike | None = None,
    quadrature: Quadrature | None = None,
) -> tuple["BCOO", Array]:
    """The system A x = b. Dirichlet rows and columns are those of the identity, so A stays symmetric.

    For a vector field, unknown i × components + c is component c at node i. On a periodic space, one of
    the matched nodes has their equation, and springs tie the others to it.

    Args:
        form, coefficients: a weak form in place of p and q, as for `solve_form`.
        u: nodal values, zero by default. A is the tangent there, and u + x is one step of Newton's method.
    """
    rule = choose_rule(V, quadrature)
    refuse_electrodes(listed_conditions(V, bcs), "assemble")
    problem = state_problem(V, rule, p=p, q=q, form=form, coefficients=coefficients, f=f, bcs=bcs)
    A, b = _newton_system(problem.assembled(), None if u is None else to_stack(V, problem.V, u))
    return (A, b) if V.periodicity is None else _on_all_nodes(V, A, b)


@compiled
def _element_matrices(V: Space, term: Diffusion) -> Array:
    size = V.element.size
    rows, columns = np.indices((size, size)).reshape(2, -1)
    return term.cell_entries(opaque(V), (rows, columns)).T.reshape(-1, size, size)


@compiled
def _newton_system(problem: Problem, u: Array | None) -> tuple["BCOO", Array]:
    problem = problem.hidden_from_folding()
    layout, constraints = problem.V.layout, problem.constraints
    u = jnp.zeros_like(constraints.values) if u is None else u
    matrix, gap = problem.tangent(u), constraints.gap(u)
    # Not -residual, which would show zero loads as -0.
    load = constraints.lift(Tangent(layout, matrix), problem.load() - replace(problem, loads=()).residual(u), gap)
    return as_bcoo(layout, matrix, constraints.free), jnp.where(constraints.free, load, gap).ravel()


@compiled
def _on_all_nodes(V: Space, A: "BCOO", b: Array) -> tuple["BCOO", Array]:
    """From the system in which matched nodes are one. Its diagonal blocks are its first entries."""
    assert V.periodicity is not None
    numbers, representatives = opaque((V.periodicity.numbers, V.periodicity.representatives))
    width, within = V.width, jnp.arange(V.width, dtype=jnp.int32)
    followers = jnp.ones(V.n_dofs, bool).at[representatives].set(False)
    followers = jnp.flatnonzero(followers, size=V.n_dofs - len(representatives)).astype(jnp.int32)
    kept, tied, leaders = (
        (nodes[:, None] * width + within).ravel() for nodes in (representatives, followers, numbers[followers])
    )
    diagonal = leaders * width + leaders % width
    springs = jnp.where(A.data[diagonal] == 0, 1, A.data[diagonal])
    values = jnp.concatenate([A.data.at[diagonal].add(springs), springs, -springs, -springs])
    ties = [jnp.column_stack(ends) for ends in ((tied, tied), (tied, kept[leaders]), (kept[leaders], tied))]
    size = V.n_dofs * width
    return bcoo_from(values, jnp.concatenate([kept[A.indices], *ties]), size), jnp.zeros(size, b.dtype).at[kept].set(b)
