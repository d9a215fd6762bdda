"""Bank and Weiser's estimate of the error: in each cell, solve for the bubbles that the residual asks for."""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxfem.assembly import kernels
from jaxfem.base.arrays import contract, safe_sqrt, total
from jaxfem.base.checks import Numbers
from jaxfem.base.drivers import at, by_jax, compiled, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import as_real, is_traced, opaque
from jaxfem.base.warn import warn
from jaxfem.problem.boundary import conductance
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.forms import by_side
from jaxfem.problem.loads import PointLoads, Source
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import state_as_given
from jaxfem.problem.term import Domain, faces
from jaxfem.reference.bubbles import Bubbles
from jaxfem.reference.quadrature import Quadrature, facet_rule, weighted_fit
from jaxfem.results.facet_fluxes import apply_by_side, averaged_fluxes
from jaxfem.spaces.basis import field_gradient, field_values
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import choose_rule, on_facets
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space, nodal_values, require_lagrange
from jaxfem.terms.coefficients import Coefficient, Loads, PerCell, PerPoint, Sampled
from jaxfem.terms.conditions import Conditions, Contact, Dirichlet, Electrode, Neumann, by_precedence
from jaxfem.terms.precedence import Settled
from jaxfem.terms.sampling import Sampler
from jaxfem.terms.substitution import substituted


@pytree
class DirichletData:
    """A part's Dirichlet values (width or 1, points, facets). None is u itself, as on an electrode or a region."""

    values: Array | None
    domain: Domain = static()
    component: int | None = static()


class LocalErrors(NamedTuple):
    """The cells' shares, whether q or alpha is negative somewhere, and in each cell the largest root of -q / p."""

    shares: Any
    indefinite: Any
    wavenumbers: Any


@in_numpy_if_small
def estimate_error(
    V: Space,
    u: Numbers,
    *,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
) -> PerCell:
    """Each cell's share of the error, given the terms with which u was solved.

    Their root sum of squares estimates the error's energy norm: the root of the integral of `p |∇e|² + |q| e²`, and
    of `|alpha| e²` on Robin parts. Where q or alpha is negative, the error can be far larger, and there is a warning.

    It follows Bank and Weiser: in each cell it solves a small problem for the error, with polynomials of a higher
    degree and with the residual as the load.

    Example:
        >>> V, terms = fem.lagrange(fem.interval(0, 1, 2)), {"f": 8.0, "bcs": {"boundary": fem.Dirichlet(0.0)}}
        >>> shares = fem.estimate_error(V, fem.solve(V, **terms), **terms).values
        >>> print(f"{(shares**2).sum():.4f}")  # The true error, squared, is 4/3.
        1.3333
    """
    found = local_errors(V, u, p=p, q=q, f=f, bcs=bcs)
    if not is_traced(found) and found.indefinite:
        warn(
            "q or alpha is negative, so the estimate cannot be trusted: it does not see an error of phase, or a "
            "resonance. Compare with a solve of higher degree, as adapt does."
        )
    return PerCell(found.shares)


def local_errors(V: Space, u: Numbers, **terms: Any) -> LocalErrors:
    require_lagrange(V, "estimate_error", "Solve on such a space to find where to refine.")
    problem, held = _stated(V, values := nodal_values(V, u), **terms)
    if any(isinstance(load, PointLoads) for load in problem.loads):
        warn(
            "the estimate does not converge at a point source, and nor does the energy. Spread it, or limit the nodes."
        )
    return _indicators(V, values, problem.terms, [load for load in problem.loads if isinstance(load, Source)], held)


@in_numpy_if_small
def energy_norm(V: Space, e: Numbers, p: Any, q: Any, f: Any, bcs: Conditions) -> Array:
    problem, _ = _stated(V, values := nodal_values(V, e), p, q, f, bcs)
    return xp.sqrt(
        xp.abs((values * total(_definite(term).residual(problem.V, values) for term in problem.terms)).sum())
    )


def _definite(term: Any) -> Any:
    return replace(term, q=None if term.q is None else xp.abs(term.q))


def _stated(V: Space, u: Array, p: Any, q: Any, f: Any, bcs: Conditions) -> tuple[Problem, list[DirichletData]]:
    rule = choose_rule(V, None, extra=2 if V.dim == 3 else 4)
    p, q, f = substituted([p, q, f], PerPoint, lambda given: PerCell(given.values.mean(1)))
    held, others = [], Settled()
    for name, condition in by_precedence(V, bcs):
        domain = Domain(rule, name)
        if isinstance(condition, Dirichlet) and name not in V.boundaries:
            # Bubbles vanish at the vertices, so a point set holds none.
            held += [] if name in V.mesh.point_sets else [DirichletData(None, domain, condition.component)]
        elif isinstance(condition, Dirichlet):
            given = Sampler(V, domain.points(V)).field(condition.value, f"the value on {name!r}")
            held.append(DirichletData(given, domain, condition.component))
        elif isinstance(condition, Electrode):
            held.append(DirichletData(None, domain, None))
        else:
            natural = _as_inflow(V, u, rule, name, condition) if isinstance(condition, Contact) else condition
            others.setdefault(name, []).append(natural)
    return state_as_given(replace(V, periodicity=None), rule, p=p, q=q, f=f, bcs=others), held


def _as_inflow(V: Space, u: Array, rule: Quadrature, name: str, contact: Contact) -> Neumann:
    """What a contact lets in through each face, at that face's own points."""

    def inflow(face: str) -> Array:
        domain = Domain(rule, face, 2)
        rate = conductance(Sampler(V, domain.points(V), part=name), contact.conductance, f"the conductance on {name!r}")
        return by_side(Diffusion(None, rate, domain).inflow(V, u))[0]

    values = xp.concatenate([inflow(face) for face in faces(V, rule, name).names], axis=-1)
    known: Any = Sampled(lambda _: values.reshape(*V.value_shape, *values.shape[1:]))
    return Neumann(known)


@compiled
def _indicators(
    V: Space, u: Array, terms: tuple[Any, ...], loads: list[Source], held: list[DirichletData]
) -> LocalErrors:
    V, (term, *robin), bubbles = opaque(V), terms, Bubbles(V.element)
    rule, n_sides = term.domain.rule, V.n_cells * len(V.mesh.cell.facets)
    inside, around = term.domain.points(V), on_facets(V, rule, xp.arange(n_sides, dtype=xp.int32))
    geometry, facets = cell_geometry(V, inside), cell_geometry(V, around)
    on_sides = bubbles.values(facet_rule(rule, V.mesh.cell)[0])

    def summed_by_side(parts: list[tuple[Any, Array]], width: int) -> Array:
        sums = xp.zeros((width, on_sides.shape[1], n_sides), u.dtype)
        for part, density in parts:
            sums = at(sums)[..., part.domain.side_numbers(V)].add(density)
        return sums

    assert term.p is not None
    slopes = field_gradient(V, inside, geometry, u)
    flow = term.p * slopes if term.p.ndim == 2 else (term.p * slopes[:, None]).sum(2)
    flow = xp.broadcast_to(flow, (V.width, V.dim, len(inside.rule()[1]), V.n_cells))
    parts: list[Any] = [*robin, *loads]
    given = [(part, part.inflow(V, u)) for part in parts if part.domain.boundary is not None]
    fluxes = averaged_fluxes(V, rule, flow, term.p, summed_by_side(given, V.width), facets.normal) * facets.weights(
        around
    )
    residual = apply_by_side(on_sides.mT, fluxes).reshape(V.width, bubbles.size, V.n_cells, -1).sum(3)
    for table, row in zip(inside.basis_gradients(bubbles), geometry.inverse):  # type: ignore[arg-type]
        residual -= contract(table.T, total(flow[:, d] * row[d] for d in range(V.dim)) * geometry.weights(inside))
    sources = [load.density for load in loads if load.domain.boundary is None]
    if sources := sources + ([] if term.q is None else [-term.q * field_values(V, inside, u)]):
        residual += kernels.load(bubbles, inside, geometry, total(sources))  # type: ignore[arg-type]

    pairs: Any = tuple(np.indices((bubbles.size,) * 2).reshape(2, -1))
    entries = _definite(term).cell_entries(replace(V, element=bubbles), pairs)
    if robin:
        alpha = xp.abs(summed_by_side([(part, as_real(part.q)) for part in robin], 1)) * facets.weights(around)
        products = on_sides[..., pairs[0]] * on_sides[..., pairs[1]]
        entries = entries + apply_by_side(products.mT, alpha).reshape(len(entries), V.n_cells, -1).sum(2)
    matrices = entries.T.reshape(V.n_cells, bubbles.size, bubbles.size)
    indefinite = functools.reduce(operator.or_, ((part.q < 0).any() for part in terms if part.q is not None), False)
    shares = safe_sqrt(_energies(matrices, residual.mT, *_held_bubbles(V, u, bubbles, held)))
    return LocalErrors(shares, indefinite, 0.0 if term.q is None else _wavenumbers(term.p, term.q))


def _wavenumbers(p: Array, q: Array) -> Array:
    least = p if p.ndim == 2 else xp.diagonal(p).min(-1)
    return safe_sqrt(xp.where(least > 0, xp.maximum(-q, 0) / xp.where(least > 0, least, 1), 0).max(0))


def _held_bubbles(V: Space, u: Array, bubbles: Bubbles, held: list[DirichletData]) -> tuple[Array, Array]:
    """Which bubbles (width, cells, bubbles) lie on Dirichlet facets, and the data's error there, as their weights."""
    shape, count = (V.width, V.n_cells, bubbles.size), len(V.mesh.cell.facets)
    if not held:
        return xp.zeros(shape, bool), xp.zeros(shape, u.dtype)
    places, weights = facet_rule(held[0].domain.rule, V.mesh.cell)
    gaps = xp.zeros((V.width, len(weights), V.n_cells * count), u.dtype)
    chosen = xp.zeros((V.width, V.n_cells * count), bool)
    whole, inside = xp.zeros((V.width, V.n_cells), bool), False
    for part in held:
        (name,) = part.domain.names
        rows = slice(None) if part.component is None else slice(part.component, part.component + 1)
        if name not in V.boundaries:
            whole, inside = at(whole)[rows, xp.asarray(V.mesh.regions[name])].set(True), True
            continue
        sides, inside = xp.asarray(V.boundary(name).sides), inside or V.boundary(name).opposite is not None
        chosen = at(chosen)[rows, sides].set(True)
        if part.values is not None:
            gaps = at(gaps)[rows, :, sides].set((part.values - field_values(V, part.domain.points(V), u))[rows])
    if inside:
        chosen, pairs = chosen | xp.repeat(whole, count, axis=1), xp.asarray(V.mesh.neighbours)
        chosen = at(chosen)[:, pairs].max(chosen[:, pairs[:, ::-1]])
    fit = weighted_fit(bubbles.values(places) * bubbles.on_facets[:, None], weights)
    sums = apply_by_side(fit, gaps).reshape(V.width, bubbles.size, V.n_cells, count).sum(3).mT
    claims = (chosen.reshape(V.width, V.n_cells, count, 1) & bubbles.on_facets).sum(2)
    return (claims > 0) | whole[..., None] if inside else claims > 0, sums / xp.maximum(claims, 1)


def _energies(matrices: Array, residual: Array, fixed: Array, known: Array) -> Array:
    """The energy in each cell of the solution of its small system."""

    def times(values: Array) -> Array:
        return (matrices * values[:, :, None]).sum(3)

    free = ~fixed & (xp.diagonal(matrices, 0, 1, 2) != 0)
    systems = xp.where(free[..., None] & free[:, :, None], matrices, xp.eye(matrices.shape[1], dtype=matrices.dtype))
    try:
        weights = known + xp.linalg.solve(systems, xp.where(free, residual - times(known), 0)[..., None])[..., 0]
    except np.linalg.LinAlgError:  # NumPy refuses all cells for one that is singular, where JAX spoils only that one.
        return by_jax(_energies, matrices, residual, fixed, known)
    return xp.abs((weights * times(weights)).sum((0, 2)))
