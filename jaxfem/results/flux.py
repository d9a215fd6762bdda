"""Fluxes through boundaries, from the residual, so that they balance the load."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfem.assembly import kernels
from jaxfem.assembly.sums import sum_vector
from jaxfem.base.arrays import take
from jaxfem.base.checks import require_name
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import as_real, opaque
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.electrodes import conductances
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import cell_term, state_problem
from jaxfem.problem.term import Domain
from jaxfem.reference.lattice import facet_nodes
from jaxfem.reference.quadrature import Quadrature
from jaxfem.results.potentials import potentials
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import QuadraturePoints, choose_rule
from jaxfem.spaces.space import Space, nodal_values
from jaxfem.terms.coefficients import Coefficient, Coefficients, Form, Loads
from jaxfem.terms.conditions import Condition, Conditions, Dirichlet, Electrode, Robin, listed_conditions
from jaxfem.terms.sampling import Sampler


@pytree
class Support:
    """A Dirichlet condition, with the equation's own term sampled on its facets.

    An electrode is one too, with a `weight` of 1 if it has no impedance, and else of 0.
    """

    term: Diffusion | WeakForm
    weight: Any
    component: int | None = static()


def flux(
    V: Space,
    u: ArrayLike,
    name: str,
    *,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    form: Form | None = None,
    coefficients: Coefficients | None = None,
    quadrature: Quadrature | None = None,
) -> Array:
    """The integral of p du/dn over a boundary, given the terms with which u was solved.

    With a form it is the integral of F n: for elasticity, the force that the support exerts on the body.
    The fluxes through all parts sum to the integral of q u - f, or of s - f, to the solver's tolerance. On an interior
    part it is the sum over both sides: what that part feeds into the domain. Without `bcs`, flux at the
    part's end nodes is all counted as its own, so pass them if a neighbouring part has any.
    """
    values, rule = nodal_values(V, u), choose_rule(V, quadrature)
    name = require_name(name, V.boundaries, "boundary")
    conditions, supports = listed_conditions(V, bcs), []
    levels = potentials(V, u, bcs, quadrature=rule) if any(isinstance(c, Electrode) for _, c in conditions) else {}
    plain: dict[str, list[Condition]] = {}
    for part, condition in conditions:
        if isinstance(condition, Dirichlet | Electrode):
            domain = Domain(rule, part)
            term = cell_term(Sampler(V, domain.points(V)), domain, p, None, form, coefficients)
        if isinstance(condition, Dirichlet):
            supports.append(Support(term, 1.0, condition.component))
        if isinstance(condition, Electrode):
            alpha = conductances(as_real(condition.impedance))
            supports.append(Support(term, as_real(alpha == 0), None))
            condition = Robin(alpha, alpha * levels[part])
        plain.setdefault(part, []).append(condition)
    problem = state_problem(V, rule, p=p, q=q, form=form, coefficients=coefficients, f=f, bcs=plain)
    return _flux(problem, values, supports, V.boundary(name)).reshape(V.value_shape)


@jax.jit
def _flux(problem: Problem, u: Array, supports: list[Support], boundary: Any) -> Array:
    """Facets with a flux condition carry what that says, and Dirichlet facets the rest of the residual.

    Where Dirichlet facets share a node, each takes its own F n, and they split the remainder by size.
    """
    problem, boundary = problem.hidden_from_folding(), opaque(boundary)
    V = problem.V

    def sides_of(part: Any) -> Any:
        return V.boundary(part.domain.boundary).sides

    n_sides = V.n_cells * len(V.mesh.cell.facets)
    wanted = jnp.zeros(n_sides, bool).at[boundary.sides].set(True)
    identity = jnp.eye(V.width, dtype=u.dtype)
    masks = [part.weight * (1.0 if part.component is None else identity[:, part.component, None]) for part in supports]
    fixings = jnp.zeros((V.width, n_sides), u.dtype)
    for support, mask in zip(supports, masks):
        fixings = fixings.at[:, sides_of(support.term)].add(mask)

    (terms, conditions), (loads, inflows) = (
        _inside_and_on_boundary(problem.terms),
        _inside_and_on_boundary(problem.loads),
    )
    residual = replace(problem, terms=terms, loads=loads).residual(u)
    known = [(part, part.inflow(V, u) * (fixings[:, None, sides_of(part)] == 0)) for part in conditions + inflows]
    claims, own_claims = jnp.zeros_like(u), jnp.zeros_like(u)
    for support, mask in zip(supports, masks):
        term = support.term
        points, share = term.domain.points(V), (mask / jnp.maximum(fixings[:, sides_of(term)], 1))[:, None]
        known.append((term, share * term.normal_flux(V, u)))
        sizes = share * _on_facet(V, points) * cell_geometry(V, points).weights(points).sum(0)
        claims += sum_vector(V, points, sizes)
        own_claims += sum_vector(V, points, sizes * wanted[sides_of(term)])

    result = jnp.zeros(V.width, u.dtype)
    for part, density in known:
        points = part.domain.points(V)
        local = kernels.load(V.element, points, cell_geometry(V, points), density)
        residual -= sum_vector(V, points, local)
        result += (local * wanted[sides_of(part)]).sum((1, 2))
    on_part = jnp.zeros((V.n_dofs, 1), u.dtype).at[boundary.nodes].set(1)
    return result + (residual * jnp.where(claims > 0, own_claims / jnp.where(claims > 0, claims, 1), on_part)).sum(0)


def _inside_and_on_boundary(parts: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
    inside: list[Any] = []
    on_boundary: list[Any] = []
    for part in parts:
        (on_boundary if hasattr(part, "domain") and part.domain.boundary is not None else inside).append(part)
    return inside, on_boundary


def _on_facet(V: Space, points: QuadraturePoints) -> Array:
    """1 for the local nodes (nodes, facets) that lie on each facet."""
    return jax.nn.one_hot(take(facet_nodes(V.mesh.cell, V.degree), points.variants), V.element.size).sum(1).T
