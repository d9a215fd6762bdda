"""From the arguments of a call with a dict of spaces to one `Problem`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.checks import require_pointwise
from jaxfem.base.drivers import compiled, xp
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import real
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.mean import Mean
from jaxfem.problem.boundary import boundary_terms
from jaxfem.problem.dirichlet import refuse_held_mean, state_constraints
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.loads import state_loads
from jaxfem.problem.term import Domain, Load, Term
from jaxfem.problem.users_forms import reaction_form, taken_by, weak_form
from jaxfem.spaces.fields import Fields, by_field, finest
from jaxfem.spaces.space import Space
from jaxfem.sparsity.components import Components
from jaxfem.terms.conditions import by_precedence
from jaxfem.terms.sampling import Sampler


@pytree
class FieldLoad:
    """A load on one field's own space."""

    load: Load
    name: str = static()

    def vector(self, V: Fields) -> Array:
        zero = xp.zeros((), real())
        return V.layout.grouping.join(
            [self.load.vector(W) if name == self.name else zero for name, W in V.spaces.items()]
        )


def state_fields(
    V: Fields, spaces: Mapping[str, Space], cells: Domain, f: Any, bcs: Any, mean: Any, coefficients: Any
) -> tuple[list[Term], list[Load], Constraints]:
    """What the arguments that go by field add."""
    terms: list[Term] = []
    loads: list[Load] = []
    constraints = []
    f, bcs, mean = (by_field(spaces, given, what) for given, what in ((f, "f"), (bcs, "bcs"), (mean, "mean")))
    for name in V.spaces:
        W = spaces[name]
        conditions, own = by_precedence(W, bcs.get(name)), state_loads(Sampler(W, cells.points(W)), cells, f.get(name))
        more_terms, more_loads = boundary_terms(V, W, cells.rule, conditions, coefficients, name)
        terms += more_terms
        loads += [FieldLoad(load, name) for load in own + more_loads]
        refuse_held_mean(conditions, mean.get(name))
        constraints.append(state_constraints(W, V, cells.rule, conditions, mean.get(name), balanced=False))
    return terms, loads, _joined(constraints, grouping=V.layout.grouping)


def coupled_mass(
    V: Fields, spaces: Mapping[str, Space], cells: Domain, given: Any, what: str, coefficients: Any
) -> WeakForm:
    if not callable(given):
        densities = by_field(spaces, given, what).items()
        sampled = {
            name: Sampler(spaces[name], cells.points(V))(value, f"{what}[{name!r}]") for name, value in densities
        }
        return reaction_form(V, cells, sampled)
    sampled = Sampler(finest(spaces), cells.points(V)).by_name(taken_by(given, coefficients or {}))
    require_pointwise(given, f"the function {what}", sampled)
    mass = weak_form(V, cells, lambda *point, **named: (given(*point, **named), {}), sampled)
    if not mass.linear:
        raise ValueError(f"as a function, {what} must be linear in u and du. For any other, pass it as storage=.")
    return mass


@compiled
def _joined(own: list[Constraints], *, grouping: Components) -> Constraints:
    free, values = (grouping.join([getattr(part, name) for part in own]) for name in ("free", "values"))
    rows = [part.nodes for part in own]
    if grouping.several:
        steps = zip(grouping.starts, rows, grouping.widths)
        rows = [
            (start + nodes[:, None] * width + np.arange(width, dtype=np.int32)).ravel() for start, nodes, width in steps
        ]
    means = {k: part.mean for k, part in enumerate(own) if part.mean is not None}
    if not means:
        return Constraints(free, values, xp.concatenate(rows))
    volumes = grouping.join([means[k].volumes if k in means else xp.zeros((), real()) for k in range(len(own))])
    components = tuple(component for k in means for component in grouping.of_field(k))
    mean = Mean(xp.concatenate([part.value for part in means.values()]), volumes, components, grouping, False)
    return Constraints(free, values, xp.concatenate(rows), (mean,))
