"""Dirichlet values that act through a discontinuous space's outer facets, so that the cells there conserve too.

What flows in carries the value, and diffusion feels it by Nitsche's method.
"""

from typing import Any

from jax import Array

from jaxfem.assembly.sums import sum_scalar, sum_vector
from jaxfem.base.arrays import contract, total
from jaxfem.base.drivers import at, compiled, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import as_pairs, as_real, from_pairs, opaque
from jaxfem.problem.diffusion import Diffusion, by_parts
from jaxfem.problem.loads import Source
from jaxfem.problem.penalty import outflows, safe_penalty
from jaxfem.problem.term import AssembledLoad, Domain, LinearTerm, Load, Term
from jaxfem.problem.velocity import sampled_velocity
from jaxfem.spaces.basis import each_basis_function, local_values
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.space import Space
from jaxfem.sparsity.layout import AnyMatrix
from jaxfem.terms.coefficients import Coefficient
from jaxfem.terms.conditions import Condition, Dirichlet
from jaxfem.terms.sampling import Sampler


@pytree
class Nitsche(LinearTerm):
    """The integral of -p du/dn v - u p dv/dn over some outer facets, from the tables of `Outflows`."""

    direct: Array
    adjoint: Array
    domain: Domain = static()

    def doubtful(self, V: Space, u: Array | None = None) -> Array:
        return xp.zeros((), bool)

    def matrix(self, V: Space) -> AnyMatrix:
        points = self.domain.points(V)
        areas = cell_geometry(V, points).weights(points)
        weighted = local_values(V, points, each_basis_function(V)) * areas
        entries = contract(weighted, self.direct) + contract(self.adjoint, weighted)
        return sum_scalar(V, self.domain.patch(V), -entries, -(self.adjoint * areas).sum(1), symmetric=False)

    def inflow(self, V: Space, u: Array) -> Array:
        def flow(u: Array) -> Array:
            local = self.domain.points(V).gather(V.cell_nodes, u)
            return contract(self.direct.swapaxes(0, 1), local - local[:, :1])

        return by_parts(V, flow, u)


def acts_weakly(V: Space, name: str, condition: Condition, carried: bool) -> bool:
    """`carried` says that the problem has p and q, and a velocity."""
    if not carried or V.element.continuous or not isinstance(condition, Dirichlet):
        return False
    return condition.component is None and name in V.boundaries and V.boundary(name).opposite is None


def weak_values(
    solved: Space,
    V: Space,
    first: Diffusion,
    conditions: list[tuple[str, Any]],
    velocity: Coefficient,
    terms: list[Any],
    loads: list[Any],
) -> tuple[list[Term], list[Load]]:
    """The other conditions' terms and loads, and after them those of these. Where parts overlap, the last one wins."""
    domains = [Domain(first.domain.rule, name) for name, _ in conditions]
    owners = xp.full(V.n_cells * len(V.mesh.cell.facets), -1, xp.int32)
    for k, domain in enumerate(domains):
        owners = at(owners)[domain.side_numbers(V)].set(k)

    def share(domain: Domain, k: int = -1) -> Array:
        return as_real(owners[domain.side_numbers(V)] == k)

    terms = [replace(term, q=term.q * share(term.domain)) for term in terms]
    loads = [replace(load, density=load.density * share(load.domain)) for load in loads]
    for k, (domain, (name, condition)) in enumerate(zip(domains, conditions)):
        value = Sampler(V, domain.points(V), part=name).field(condition.value, f"the value on {name!r}")
        flow = sampled_velocity(V, domain, velocity)
        more_terms, more_loads = _held(solved, first.p, value, flow, share(domain, k), domain=domain)
        terms, loads = terms + more_terms, loads + more_loads
    return terms, loads


@compiled
def _held(
    V: Space, p: Any, value: Array, velocity: Array, share: Array, *, domain: Domain
) -> tuple[list[Any], list[Any]]:
    V = opaque(V)
    points, value = domain.points(V), from_pairs(value.reshape(-1, 2, *value.shape[1:]), 1) if V.is_complex else value
    geometry = cell_geometry(V, points)

    def paired(values: Array) -> Array:
        return as_pairs(values, 1).reshape(-1, *values.shape[1:]) if V.is_complex else values

    alpha, terms, loads = xp.maximum(-total(map(xp.multiply, velocity, geometry.normal)), 0), [], []
    if V.degree:
        flows, areas = outflows(V, domain, p), geometry.weights(points)
        direct, adjoint = (xp.broadcast_to(share * flow, (V.element.size, *areas.shape)) for flow in flows[:2])
        alpha, terms = alpha + safe_penalty(V, flows.bounds), [Nitsche(direct, adjoint, domain)]
        loads = [AssembledLoad(sum_vector(V, points, paired(-contract(adjoint, value * areas))))]
    return [Diffusion(None, share * alpha, domain), *terms], [Source(paired(share * alpha * value), domain), *loads]
