"""Sharing a solution's residual out among the parts of the boundary."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxfem.assembly import kernels
from jaxfem.assembly.sums import sum_vector
from jaxfem.base.drivers import at, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.nitsche import Nitsche
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import cell_term
from jaxfem.problem.term import faces
from jaxfem.spaces.basis import facet_mask
from jaxfem.spaces.fields import lead
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.parts import Boundary, NodeSet
from jaxfem.spaces.space import Space, planar
from jaxfem.terms.sampling import Sampler


@pytree
class Support:
    """A Dirichlet condition, with the equation's own term sampled on its facets.

    An electrode is one too, with a `weight` of 1 if it has no impedance, and else of 0.
    """

    term: Diffusion | WeakForm
    weight: Any
    component: int | None = static()


def term_on(problem: Problem, part: str, terms: dict[str, Any]) -> Diffusion | WeakForm:
    """The equation's own term, sampled on a part's facets. `terms` are the arguments that stated the problem."""
    V, first, given = lead(problem.V), problem.terms[0], terms["coefficients"] or {}
    given = {name: given[name] for name in given if name in first.coefficients} if isinstance(first, WeakForm) else None
    domain = faces(V, problem.rule, part)
    return cell_term(Sampler(V, domain.points(V), averaged=True), domain, terms["p"], None, terms["form"], given)


class Shares(NamedTuple):
    """The flux (width,) through the part; and at each node the residual, without the flux conditions and with them."""

    flux: Array
    inside: Array
    residual: Array

    def flow(self, held: Array) -> Array:
        """All that goes in or out. It is taken inside, since a penalty's own inflow is mostly rounding."""
        return xp.where(held | (self.inside != self.residual), xp.abs(self.inside), 0).sum(0)


@pytree
class Balance:
    """A problem, and the part whose flux is wanted. It is `complete` if the problem has all of its conditions.

    `pins` has the name and the component of each Dirichlet condition on a point set or a region. `touching` marks the
    values that lie on a bound, and `face` is the one side of a jump that is meant, if it is not both.
    """

    problem: Problem
    supports: list[Support]
    name: str = static()
    pins: tuple[tuple[str, int | None], ...] = static()
    complete: bool = static()
    touching: Array | None = None
    face: Boundary | None = None

    @property
    def V(self) -> Space:
        return lead(self.problem.V)

    @property
    def part(self) -> NodeSet:
        return self.face or self.V.part(self.name)

    def shares(self, u: Array) -> tuple[Shares, Array]:
        """The shares, and which values a support holds.

        Facets with a flux condition carry what that says, and Dirichlet facets the rest of the residual. Where
        Dirichlet facets share a node, each takes its own F n, and they split the remainder by size. A point set or a
        region takes all the remainder at its nodes, or an equal share with others that hold them.
        """
        problem, V, supports = self.problem, self.V, self.supports

        # `wanted` marks the part's facets, and `weights` is the share of each node's residual that is the part's.
        # `fixings` counts the supports on each facet, and `claims` sums the sizes of their facets around each node.
        def sides_of(part: Any) -> Any:
            return part.domain.side_numbers(V)

        def integrated(densities: list[tuple[Any, Array]]) -> tuple[Array, Array]:
            """At the nodes; and through the wanted part, beyond what its share of those nodes holds."""
            vector, through = xp.zeros_like(u), xp.zeros(V.width, u.dtype)
            for part, density in densities:
                points = part.domain.points(V)
                local = kernels.load(V.element, points, cell_geometry(V, points), density)
                vector = vector + sum_vector(V, points, local)
                # Where the two agree they cancel here, exactly, and not after a penalty's large numbers are summed.
                through = through + (local * (wanted[sides_of(part)] - points.gather(V.cell_nodes, weights))).sum(
                    (1, 2)
                )
            return vector, through

        n_sides = V.n_cells * len(V.mesh.cell.facets)
        wanted = xp.zeros(n_sides, bool)
        for sides in self.part.all_sides if isinstance(self.part, Boundary) else ():
            wanted = at(wanted)[sides].set(True)
        masks = [part.weight * _chosen(V, part.component).astype(u.dtype)[:, None] for part in supports]
        fixings = xp.zeros((V.width, n_sides), u.dtype)
        for support, mask in zip(supports, masks):
            sides, *opposite = map(xp.asarray, V.boundary(support.term.domain.names[0]).all_sides)
            fixings = at(fixings)[:, sides].add(mask)
            for others in opposite:
                fixings = at(fixings)[:, others].add(mask * (others != sides))

        claims, own_claims, estimates = xp.zeros_like(u), xp.zeros_like(u), []
        for support, mask in zip(supports, masks):
            term = support.term
            points, share = term.domain.points(V), (mask / xp.maximum(fixings[:, sides_of(term)], 1))[:, None]
            estimates.append((term, share * term.normal_flux(V, u)))
            sizes = share * points.pick(facet_mask(V)) * cell_geometry(planar(V), points).weights(points).sum(0)
            claims = claims + sum_vector(V, points, sizes)
            own_claims = own_claims + sum_vector(V, points, sizes * wanted[sides_of(term)])
        weights = xp.where(claims > 0, own_claims / xp.where(claims > 0, claims, 1), self.on_part())
        held = claims > 0
        if self.pins or not isinstance(self.part, Boundary):
            weights, held = self._with_pins(weights, held)
        held = held if self.touching is None else held | self.touching

        (terms, conditions), (loads, inflows) = map(_inside_and_on_boundary, (problem.terms, problem.loads))
        # Robin's two halves nearly cancel where u has an offset, so they are added before they are integrated.
        by_name: dict[str, tuple[Any, Any]] = {}
        for part in conditions + inflows:
            by_name[part.domain.boundary] = part, by_name.get(part.domain.boundary, (None, 0))[1] + part.inflow(V, u)
        inflow, given = integrated(
            [(part, net * (fixings[:, None, sides_of(part)] == 0)) for part, net in by_name.values()]
        )
        inside = replace(problem, terms=terms, loads=loads).residual(u)
        flux = (inside * weights).sum(0) + given + integrated(estimates)[1]
        for term in (term for term in terms if term.domain.boundary is not None):
            areas = cell_geometry(V, points := term.domain.points(V)).weights(points)
            flux = flux + (term.inflow(V, u) * areas * wanted[sides_of(term)]).sum((1, 2))
        return Shares(flux, inside, inside - inflow), held

    def _with_pins(self, weights: Array, held: Array) -> tuple[Array, Array]:
        counts, own = xp.zeros_like(weights), np.zeros(weights.shape[1], bool)
        for name, component in dict.fromkeys(self.pins):
            chosen = _chosen(self.V, component)
            counts = at(counts)[self.V.part(name).nodes].add(chosen.astype(weights.dtype))
            own |= chosen & (name == self.name)
        if isinstance(self.part, Boundary):
            return xp.where(counts > 0, 0, weights), held | (counts > 0)
        return self.on_part() / xp.where(own, xp.maximum(counts, 1), 1), held | (counts > 0)

    def linearised(self, u: Array) -> "Balance":
        """The balance whose shares are the changes in this one's, for a change from u."""

        def slope(term: Any) -> Any:
            return replace(term, around=u) if isinstance(term, WeakForm) else term

        problem = replace(self.problem, terms=tuple(map(slope, self.problem.terms)), loads=())
        return replace(self, problem=problem, supports=[replace(part, term=slope(part.term)) for part in self.supports])

    def on_part(self) -> Array:
        return at(xp.zeros((self.V.n_dofs, 1), bool))[self.part.nodes].set(True)

    def unknown(self) -> Array:
        """The nodes (nodes, 1) that may have a condition which the problem lacks."""
        V, none = self.V, xp.zeros((self.V.n_dofs, 1), bool)
        names = dict.fromkeys([*V.boundaries, *V.mesh.point_sets, self.name])
        return none if self.complete else at(none)[xp.concatenate([V.part(name).nodes for name in names])].set(True)


def _inside_and_on_boundary(parts: tuple[Any, ...]) -> tuple[list[Any], list[Any]]:
    """A term on facets counts as inside if it has an F or two sides, since it is then more than an inflow."""
    inside: list[Any] = []
    on_boundary: list[Any] = []
    for part in parts:
        on_facets = hasattr(part, "domain") and part.domain.boundary is not None and part.domain.sides == 1
        more = isinstance(part, Nitsche) or isinstance(part, WeakForm) and bool(part.given()[1])
        (on_boundary if on_facets and not more else inside).append(part)
    return inside, on_boundary


def _chosen(V: Space, component: int | None) -> np.ndarray:
    """Which of the values at a node a condition holds."""
    return np.repeat([component in (None, k) for k in range(V.components or 1)], 1 + V.is_complex)
