"""From the arguments of a call with a dict of spaces to one `Problem`, on the stacked space."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.checks import require_pointwise
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import real
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.mean import Mean
from jaxfem.problem.boundary import boundary_terms
from jaxfem.problem.dirichlet import refuse_held_mean, state_constraints
from jaxfem.problem.forms import WeakForm, reaction_form, weak_form
from jaxfem.problem.loads import state_loads
from jaxfem.problem.problem import Problem
from jaxfem.problem.term import Domain, Load, Term
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.space import Space
from jaxfem.spaces.stack import by_field, embed_fields, finest, stack
from jaxfem.terms.coefficients import Coefficients, Form
from jaxfem.terms.conditions import by_precedence
from jaxfem.terms.sampling import Sampler


@pytree
class FieldLoad:
    """A load on one field's own space."""

    load: Load
    name: str = static()

    def vector(self, V: Space) -> Array:
        assert V.fields is not None
        return V.fields[self.name].embed(V, self.load.vector(V.fields[self.name].space))


def state_coupled(
    spaces: Mapping[str, Space],
    rule: Quadrature,
    form: Form,
    coefficients: Coefficients | None,
    f: Any,
    bcs: Any,
    mean: Any,
    capacity: Any,
    inertia: Any,
) -> Problem:
    V, cells = stack(spaces), Domain(rule)
    sampled = Sampler(finest(spaces), cells.points(V)).by_name(coefficients)
    terms: list[Term] = [weak_form(V, cells, form, sampled)]
    loads, constraints = [], {}
    f, bcs, mean = (by_field(spaces, given, what) for given, what in ((f, "f"), (bcs, "bcs"), (mean, "mean")))
    for name in sorted(spaces):
        W = spaces[name]
        conditions, own = by_precedence(W, bcs.get(name)), state_loads(Sampler(W, cells.points(W)), cells, f.get(name))
        for part, condition in conditions:
            more_terms, more_loads = boundary_terms(V, Domain(rule, part), condition, (name, W))
            terms, own = terms + more_terms, own + more_loads
        loads += [FieldLoad(load, name) for load in own]
        refuse_held_mean(conditions, mean.get(name))
        constraints[name] = state_constraints(W, rule, conditions, mean.get(name), balanced=False)
    masses = [
        None if given is None else _mass(V, spaces, cells, given, what, sampled)
        for given, what in ((capacity, "capacity"), (inertia, "inertia"))
    ]
    return Problem(V, tuple(terms), tuple(loads), _stacked_constraints(V, constraints), rule, *masses)


def _mass(
    V: Space, spaces: Mapping[str, Space], cells: Domain, given: Any, what: str, coefficients: dict[str, Array]
) -> WeakForm:
    if not callable(given):
        densities = by_field(spaces, given, what).items()
        sampled = {
            name: Sampler(spaces[name], cells.points(V))(value, f"{what}[{name!r}]") for name, value in densities
        }
        return reaction_form(V, cells, sampled)
    require_pointwise(given, f"the function {what}", coefficients)
    mass = weak_form(V, cells, lambda *point, **named: (given(*point, **named), {}), coefficients)
    if not mass.linear:
        raise ValueError(f"as a function, {what} must be linear in u and du. Make what is stored a field of its own.")
    return mass


def _stacked_constraints(V: Space, own: dict[str, Constraints]) -> Constraints:
    assert V.fields is not None
    fields, one = V.fields, xp.ones((), real())
    present = embed_fields(V, dict.fromkeys(own, one)) > 0
    free = embed_fields(V, {name: part.free.astype(real()) for name, part in own.items()}) > 0
    values = embed_fields(V, {name: part.values for name, part in own.items()})
    nodes = [
        part.nodes if fields[name].slots is None else take(fields[name].slots, part.nodes) for name, part in own.items()
    ]
    means, mean = {name: part.mean for name, part in own.items() if part.mean is not None}, None
    if means:
        levels = [means[name].value if name in means else xp.zeros(fields[name].space.width) for name in fields]
        volumes = embed_fields(V, {name: part.volumes for name, part in means.items()})
        components = tuple(k for name in means for k in range(V.width)[fields[name].columns])
        mean = Mean(xp.concatenate(levels), volumes, False, components)
    return Constraints(free, values, xp.concatenate(nodes), mean, present=present)
