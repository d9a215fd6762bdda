"""From a call's arguments to a `Problem`.

Users' coefficients are sampled here, before any compiled core, so that a fresh lambda compiles nothing large.
"""

from collections.abc import Mapping
from typing import Any

from jaxfem.base.drivers import xp
from jaxfem.base.pytree import replace
from jaxfem.problem.boundary import boundary_terms
from jaxfem.problem.coupled import state_coupled
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.dirichlet import state_constraints
from jaxfem.problem.forms import WeakForm, weak_form
from jaxfem.problem.loads import state_loads
from jaxfem.problem.problem import Problem
from jaxfem.problem.term import Domain, Term
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.space import joined
from jaxfem.spaces.stack import Spaces
from jaxfem.terms.coefficients import Coefficient, Coefficients, Form
from jaxfem.terms.conditions import Conditions, Dirichlet, Flux, by_precedence, listed_conditions
from jaxfem.terms.sampling import Sampler


def state_problem(
    V: Spaces,
    rule: Quadrature,
    *,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    form: Form | None = None,
    coefficients: Coefficients | None = None,
    f: Any = None,
    bcs: Any = None,
    mean: Any = None,
    capacity: Any = None,
    inertia: Any = None,
) -> Problem:
    """The problem is on `stack(V)`. With a dict of spaces, the arguments from f on are dicts by field."""
    if isinstance(V, Mapping):
        if form is None:
            raise TypeError("a dict of spaces needs a form, which says how its fields are coupled. Pass form=.")
        _refuse_p_and_q(p, q)
        return state_coupled(V, rule, form, coefficients, f, bcs, mean, capacity, inertia)
    conditions, cells = by_precedence(V, bcs), Domain(rule)
    sample = Sampler(V, cells.points(V))
    terms: list[Term] = [cell_term(sample, cells, p, q, form, coefficients)]
    loads = state_loads(sample, cells, f)
    for name, condition in conditions:
        if isinstance(condition, Flux) and form is None:
            raise TypeError(
                f"the condition on {name!r} is a Flux, which only solve_form and calls with form= take. Use Neumann "
                "or Robin."
            )
        more_terms, more_loads = boundary_terms(V, Domain(rule, name), condition)
        terms, loads = terms + more_terms, loads + more_loads
    constraints = state_constraints(V, rule, conditions, mean, balanced=form is None)
    masses = [
        None if density is None else Diffusion(None, sample(density, what), cells)
        for density, what in ((capacity, "capacity"), (inertia, "inertia"))
    ]
    return Problem(joined(V), tuple(terms), tuple(loads), constraints, rule, *masses)


def without_lifting_zeros(problem: Problem, bcs: Conditions) -> Problem:
    """Dirichlet values that are written as zeros need no lifting from a start at zero, which spares a dozen kernels.

    It is for a trace, where they are constants, or for NumPy. Elsewhere, other values would need another program.
    """
    conditions = [condition for _, condition in listed_conditions(problem.V, bcs) if isinstance(condition, Dirichlet)]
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
) -> Diffusion | WeakForm:
    """The equation's own term, sampled at the domain's points."""
    V = sample.V
    if form is None:
        if coefficients is not None:
            raise TypeError("coefficients are for a form. Pass form= as well, or give the values as p and q.")
        conductivity = sample(p, "p", ((), (V.dim, V.dim)))
        return Diffusion(conductivity, None if q is None else sample(q, "q", elsewhere=0.0), domain)
    _refuse_p_and_q(p, q)
    return weak_form(V, domain, form, sample.by_name(coefficients))


def _refuse_p_and_q(p: Coefficient, q: Coefficient | None) -> None:
    if q is not None or not (isinstance(p, float) and p == 1):
        raise TypeError("a form takes the place of p and q. Leave them out, and pass its values in coefficients=.")
