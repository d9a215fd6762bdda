"""From a call's arguments to a `Problem`.

Users' coefficients are sampled here, before any compiled core, so that a fresh lambda compiles nothing large.
"""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any, cast

from jax import Array

from jaxfem.base.checks import ComplexNumbers, is_zero
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import replace
from jaxfem.linear.constraints import Constraints
from jaxfem.problem.boundary import boundary_terms, named_by
from jaxfem.problem.coupled import coupled_mass, state_fields
from jaxfem.problem.diffusion import Diffusion, mass_term
from jaxfem.problem.dirichlet import state_constraints
from jaxfem.problem.facets import facet_functions, facet_terms, warn_if_uncoupled
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.loads import state_loads
from jaxfem.problem.nitsche import acts_weakly, weak_values
from jaxfem.problem.problem import Problem
from jaxfem.problem.regions import regional_form
from jaxfem.problem.storage import storage_term
from jaxfem.problem.term import Domain, Load, Term
from jaxfem.problem.users_forms import taken_by
from jaxfem.problem.velocity import require_carried, with_velocity
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.fields import INTERIOR, Fields, Solved, Spaces, equation_space, finest, lead, made_complex
from jaxfem.spaces.space import Space
from jaxfem.sparsity.elemental import Elemental
from jaxfem.terms.coefficients import Coefficient, Coefficients, Facets, Form
from jaxfem.terms.conditions import (
    Condition,
    Conditions,
    Contact,
    Dirichlet,
    Flux,
    all_conditions,
    by_precedence,
    listed_conditions,
)
from jaxfem.terms.sampling import Sampler


def state_problem(V: Spaces, rule: Quadrature, *, is_complex: bool = False, **arguments: Any) -> Problem:
    """The problem is on `equation_space(V)`. It is complex if it is told so, or if any of its numbers is."""

    def state(V: Spaces) -> Problem:
        return state_as_given(V, rule, **arguments)

    return state(made_complex(V)) if is_complex else real_or_complex(V, state)


def real_or_complex(V: Any, state: Callable[[Any], Problem]) -> Problem:
    """Only a call shows whether a function is complex, so a real problem is tried first."""
    with contextlib.suppress(ComplexNumbers):
        return state(V)
    return state(made_complex(V))


def state_as_given(
    V: Spaces,
    rule: Quadrature,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    form: Form | None = None,
    facets: Facets | None = None,
    coefficients: Coefficients | None = None,
    f: Any = None,
    bcs: Any = None,
    mean: Any = None,
    capacity: Any = None,
    inertia: Any = None,
    mass_names: tuple[str, str] = ("capacity", "inertia"),
    storage: Any = None,
    velocity: Coefficient | None = None,
    around: Callable[[Solved], Array] | None = None,
) -> Problem:
    """Complex numbers are refused unless V is complex. With a dict of spaces, f to inertia are dicts by field.

    `around` makes the vector that `with_velocity` takes, from the problem's space.
    """
    W, cells = finest(V), Domain(rule)
    if isinstance(V, Mapping) and form is None:
        raise TypeError("a dict of spaces needs a form, which says how its fields are coupled. Pass form=.")
    if velocity is not None:
        require_carried(V)
    functions, listed = facet_functions(W, rule, facets, form), all_conditions(V, bcs)
    two_sided = any(domain.sides == 2 for domain, _ in functions) or any(isinstance(c, Contact) for _, c in listed)
    solved: Any = equation_space(V, two_sided)
    conditions, sample = [] if isinstance(V, Mapping) else by_precedence(V, bcs), Sampler(W, cells.points(W))
    others = [*(function for _, function in functions), *([] if storage is None else [storage])]
    first = cell_term(sample, cells, p, q, form, for_the_cells(form, others, listed, coefficients), solved)
    on_facets = facet_terms(solved, W, functions, coefficients)
    if isinstance(first, WeakForm):
        warn_if_uncoupled(solved, first, on_facets)

    def mass(density: Any, what: str) -> Any:
        if isinstance(V, Mapping):
            return coupled_mass(solved, V, cells, density, what, coefficients)
        return mass_term(solved, cells, sample(density, what))

    if isinstance(V, Mapping):
        terms, loads, constraints = state_fields(solved, V, cells, f, bcs, mean, coefficients)
    else:
        terms, loads, constraints = _state_field(solved, sample, first, conditions, f, mean, velocity, coefficients)
    masses = [None if given is None else mass(given, what) for given, what in zip((capacity, inertia), mass_names)]
    masses.append(None if storage is None else storage_term(solved, cells, storage, sample, coefficients or {}))
    problem = Problem(solved, (first, *on_facets, *terms), tuple(loads), constraints, rule, *masses)
    if velocity is not None:
        problem = with_velocity(problem, W, velocity, None if around is None else around(solved))
    return with_entries_counted(problem)


def for_the_cells(
    form: Any, functions: list[Any], conditions: list[tuple[str, Condition]], coefficients: Coefficients | None
) -> Coefficients | None:
    """The form need not take a coefficient that one of the other functions or a `Flux` does."""
    if not isinstance(coefficients, Mapping):
        return coefficients
    elsewhere = {name for function in functions for name in taken_by(function, coefficients)}
    elsewhere |= {name for _, condition in conditions for name in named_by(condition, coefficients)}
    own = () if form is None else taken_by(form, coefficients)
    kept = {name: value for name, value in coefficients.items() if name in own or name not in elsewhere}
    return kept if kept or not elsewhere else None


def _state_field(
    solved: Space,
    sample: Sampler,
    first: Any,
    conditions: list[tuple[str, Condition]],
    f: Any,
    mean: Any,
    velocity: Any,
    coefficients: Any,
) -> tuple[list[Term], list[Load], Constraints]:
    """As `state_fields`, for a single space. `first` is the term in the cells."""
    V, rule, plain = sample.V, first.domain.rule, isinstance(first, Diffusion)
    weak = [entry for entry in conditions if acts_weakly(V, *entry, plain and velocity is not None)]
    conditions = [entry for entry in conditions if not any(entry is own for own in weak)]
    for name in (name for name, condition in conditions if plain and isinstance(condition, Flux)):
        raise TypeError(
            f"the condition on {name!r} is a Flux, which only solve_form and calls with form= take. Use Neumann "
            "or Robin."
        )
    terms, loads = boundary_terms(solved, V, rule, conditions, coefficients)
    if weak:
        terms, loads = weak_values(solved, V, first, weak, velocity, terms, loads)
    loads = state_loads(sample, first.domain, f) + loads
    return terms, loads, state_constraints(V, solved, rule, conditions, mean, balanced=plain and velocity is None)


def with_entries_counted(problem: Problem) -> Problem:
    """An elemental layout learns how large the problem's matrix is."""
    V = problem.V
    if not isinstance(layout := V.layout, Elemental):
        return problem
    terms: Any = problem.terms
    patches = {term.domain.patch(V, getattr(term, "fields", (0,))) for term in terms}
    patches |= {
        patch for each in problem.constraints.borders if each.matrix is not None for patch in each.matrix.blocks
    }
    across = any(isinstance(term, Diffusion) and (term.p is not None or term.transport) for term in terms)
    if across and not lead(V).element.continuous:
        patches.add(Domain(problem.rule, INTERIOR, 2).patch(V))
    most = sum(len(patch.labels) ** 2 * layout.count(patch) for patch in patches)
    return replace(problem, V=replace(V, layout=replace(layout, most_entries=most)))


def same_space(problem: Problem) -> Callable[[Spaces], Solved]:
    """What makes the problem's space again from the user's, outside the trace in which it was stated."""
    is_complex, most = problem.V.is_complex, getattr(problem.V.layout, "most_entries", None)
    two_sided = any(term.domain.sides == 2 for term in cast(list[Any], problem.terms))

    def make(V: Spaces) -> Solved:
        solved = equation_space(made_complex(V) if is_complex else V, two_sided)
        return solved if most is None else replace(solved, layout=replace(solved.layout, most_entries=most))

    return make


def without_flux(problem: Problem) -> list[str]:
    """The fields that have no F and no term on facets, as a pressure has not."""
    if not isinstance(problem.V, Fields):
        return []
    forms = [term for term in problem.terms if isinstance(term, WeakForm)]
    moving = set().union(forms[0].given()[1], *(term.fields for term in forms if term.domain.sides == 2))
    return [name for k, name in enumerate(problem.V.spaces) if k not in moving]


def without_lifting_zeros(problem: Problem, bcs: Conditions) -> Problem:
    """Dirichlet values that are written as zeros need no lifting from a start at zero, which spares a dozen kernels.

    It is for a trace, where they are constants, or for NumPy. Elsewhere, other values would need another program.
    """
    conditions = [
        condition for _, condition in listed_conditions(lead(problem.V), bcs) if isinstance(condition, Dirichlet)
    ]
    if not all(isinstance(condition.value, int | float) and condition.value == 0 for condition in conditions):
        return problem
    constraints = problem.constraints
    zeros = replace(constraints, values=xp.zeros_like(constraints.values), nodes=constraints.nodes[:0])
    return replace(problem, constraints=zeros)


def cell_term(
    sample: Sampler,
    domain: Domain,
    p: Coefficient,
    q: Coefficient | None,
    form: Form | None = None,
    coefficients: Coefficients | None = None,
    solved: Solved | None = None,
) -> Diffusion | WeakForm:
    """The equation's own term, sampled at the domain's points. It is on the sampler's space, or on `solved`."""
    V = sample.V
    if form is None:
        if coefficients is not None:
            raise TypeError("coefficients are for a form. Pass form= as well, or give the values as p and q.")
        _require_gradients(V, p)
        conductivity = sample(p, "p", ((), (V.dim, V.dim)))
        return Diffusion(conductivity, None if q is None else sample(q, "q", elsewhere=0.0), domain)
    _refuse_p_and_q(p, q)
    return regional_form(solved or V, domain, form, sample, coefficients)


def _require_gradients(V: Space, p: Coefficient) -> None:
    if not V.element.nodal:
        raise TypeError(
            f"p and q are for Lagrange and discontinuous spaces, but this is {V}. Pass a form, such as lambda u, du, "
            "x: (u, du - du.T) for curl curl u + u."
        )
    if V.degree == 0 and not is_zero(p):
        raise ValueError(
            "a discontinuous space of degree 0 has no gradient for p to act on. Use degree 1 or more, pass p=0.0, or "
            "write the mixed form with a flow from raviart_thomas."
        )


def is_one(p: Coefficient) -> bool:
    """Whether p is left at its default."""
    return isinstance(p, float) and p == 1


def _refuse_p_and_q(p: Coefficient, q: Coefficient | None) -> None:
    if q is not None or not is_one(p):
        raise TypeError("a form takes the place of p and q. Leave them out, and pass its values in coefficients=.")
