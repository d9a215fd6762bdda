"""From a call's arguments to a `Problem`.

Users' coefficients are sampled here, before any compiled core, so that a fresh lambda compiles nothing large.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfem.base.tracing import as_real
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.dirichlet import state_constraints
from jaxfem.problem.forms import WeakForm, boundary_flux, weak_form
from jaxfem.problem.loads import PointLoads, Source
from jaxfem.problem.problem import Problem
from jaxfem.problem.term import Domain, Load, Term
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.probe import probe
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficient, Coefficients, Form, Loads, PointSources
from jaxfem.terms.conditions import Condition, Conditions, Flux, Neumann, Robin, by_precedence
from jaxfem.terms.sampling import Sampler


def state_problem(
    V: Space,
    rule: Quadrature,
    *,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    form: Form | None = None,
    coefficients: Coefficients | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    mean: Any = None,
    capacity: Coefficient | None = None,
    inertia: Coefficient | None = None,
) -> Problem:
    conditions, cells = by_precedence(V, bcs), Domain(rule)
    sample = Sampler(V, cells.points(V))
    terms: list[Term] = [cell_term(sample, cells, p, q, form, coefficients)]
    loads = state_loads(sample, cells, f)
    for name, condition in conditions:
        more_terms, more_loads = _on_boundary(V, Domain(rule, name), condition, form is not None)
        terms, loads = terms + more_terms, loads + more_loads
    constraints = state_constraints(V, rule, conditions, mean, balanced=form is None)
    masses = [
        None if density is None else Diffusion(None, sample(density, what), cells)
        for density, what in ((capacity, "capacity"), (inertia, "inertia"))
    ]
    return Problem(V, tuple(terms), tuple(loads), constraints, rule, *masses)


def cell_term(
    sample: Sampler,
    domain: Domain,
    p: Coefficient,
    q: Coefficient | None,
    form: Form | None = None,
    coefficients: Coefficients | None = None,
) -> Diffusion | WeakForm:
    """The equation's own term, sampled at the domain's points."""
    V = sample.V
    if form is None:
        if coefficients is not None:
            raise TypeError("coefficients are for a form. Pass form= as well, or give the values as p and q.")
        conductivity = sample(p, "p", ((), (V.dim, V.dim)))
        return Diffusion(conductivity, None if q is None else sample(q, "q", elsewhere=0.0), domain)
    if q is not None or not (isinstance(p, float) and p == 1):
        raise TypeError("a form takes the place of p and q. Leave them out, and pass its values in coefficients=.")
    return weak_form(V, domain, form, sample.by_name(coefficients))


def state_loads(sample: Sampler, cells: Domain, f: Loads | None) -> list[Load]:
    V, parts = sample.V, _listed_loads(sample.V, f)
    densities = [sample.field(part, "f", elsewhere=0.0) for part in parts if not isinstance(part, PointSources)]
    loads: list[Load] = [Source(sum(densities[1:], densities[0]), cells)] if densities else []
    return loads + [_point_loads(V, part) for part in parts if isinstance(part, PointSources)]


def _on_boundary(V: Space, domain: Domain, condition: Condition, has_form: bool) -> tuple[list[Term], list[Load]]:
    name = domain.boundary
    if isinstance(condition, Flux):
        if not has_form:
            raise TypeError(
                f"the condition on {name!r} is a Flux, which only solve_form and calls with form= take. Use Neumann "
                "or Robin."
            )
        return [boundary_flux(V, domain, condition.function)], []
    if not isinstance(condition, Neumann | Robin):
        return [], []
    sample = Sampler(V, domain.points(V))
    terms: list[Term] = []
    if isinstance(condition, Robin):
        terms.append(Diffusion(None, sample(condition.alpha, f"alpha on {name!r}"), domain))
    return terms, [Source(sample.field(condition.g, f"g on {name!r}"), domain)]


def _listed_loads(V: Space, f: Any) -> list[Any]:
    if f is None:
        return []
    if not isinstance(f, list | tuple):
        return [f]
    numbers = all(isinstance(term, int | float | np.number) or getattr(term, "shape", None) == () for term in f)
    # Plain numbers, as many as the components, nodes or cells, are a vector and not terms to add.
    if numbers and len(f) > 1 and (len(f) in (V.width, V.n_dofs, V.n_cells) or len(f) > 8 or V.width > 1):
        return [f]
    return [part for term in f for part in _listed_loads(V, term)]


def _point_loads(V: Space, sources: PointSources) -> PointLoads:
    located, strengths = probe(V, sources.points, tol=sources.tol), as_real(sources.strengths)
    count = len(located.nodes)
    if strengths.shape not in (V.value_shape, (count, *V.value_shape)):
        raise ValueError(
            f"PointSources has {count} points, so its strengths must have shape {(count, *V.value_shape)}, "
            f"but they have shape {strengths.shape}."
        )
    return PointLoads(located, jnp.broadcast_to(strengths.reshape(-1, V.width), (count, V.width)))
