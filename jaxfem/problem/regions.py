"""A form for each region, as one form that chooses among them at each point."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.checks import require_name, require_type
from jaxfem.base.closure import trace
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.term import Domain
from jaxfem.problem.users_forms import example_point, taken_by, weak_form
from jaxfem.spaces.fields import Solved
from jaxfem.terms.coefficients import Coefficients
from jaxfem.terms.sampling import Sampler, refuse_gaps

# Its spaces keep this apart from the names of coefficients.
REGION = " region "


def regional_form(
    V: Solved, domain: Domain, form: Any, sample: Sampler, coefficients: Coefficients | None, what: str = "the form"
) -> WeakForm:
    """`weak_form` for one function or a dict of them. Each of those gets the coefficients that it names."""
    if not isinstance(form, Mapping):
        return weak_form(V, domain, form, sample.by_name(coefficients), what)
    require_type(given := coefficients or {}, Mapping, "coefficients", "Write coefficients={name: coefficient}.")
    numbers = {name: float(k) for k, name in enumerate(form)}
    named = {REGION: sample(OrderedDict(numbers) if isinstance(form, OrderedDict) else numbers, what)}
    _require_values(sample, form, given, what)
    # Where a coefficient has no value, no form uses it.
    named |= sample.by_name(given, elsewhere=1.0)
    forms = [
        weak_form(V, domain, own, {name: named[name] for name in taken_by(own, given)}, f"{what} in {region!r}")
        for region, own in form.items()
    ]

    def chosen(u: list[Array], du: list[Array], x: Array, named: dict[str, Array]) -> Any:
        """Under `vmap` every branch runs, but JAX keeps the others' NaN out of the result and its derivatives."""

        def result(term: WeakForm) -> Any:
            return term.function(u, du, x, {name: named[name] for name in term.coefficients})

        def first_given(*parts: Any) -> Any:
            return next((part for part in parts if part is not None), None)

        def is_none(part: Any) -> bool:
            return part is None

        shapes = jax.tree.map(
            first_given, *(jax.eval_shape(lambda t=term: result(t)) for term in forms), is_leaf=is_none
        )

        def branch(term: WeakForm) -> Any:
            zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), shapes)
            return jax.tree.map(first_given, result(term), zeros, is_leaf=is_none)

        return lax.switch(named[REGION].real.astype(jnp.int32), [lambda t=term: branch(t) for term in forms])

    function = trace(chosen, *example_point(V, domain, named))
    return WeakForm(function, named, domain, all(term.linear for term in forms), forms[0].fields)


def for_each_region(form: Any, change: Callable[..., Any]) -> Any:
    """`change(form)`, or that of each region's. It serves for a coefficient too."""
    if not isinstance(form, Mapping):
        return change(form)
    changed = {name: change(own) for name, own in form.items()}
    return OrderedDict(changed) if isinstance(form, OrderedDict) else changed


def _require_values(sample: Sampler, forms: Mapping[Any, Any], coefficients: Coefficients, what: str) -> None:
    """A coefficient that goes by region needs a value only where some form takes it."""
    mesh = sample.V.mesh
    for name, value in coefficients.items():
        users = {str(region) for region, form in forms.items() if name in taken_by(form, coefficients)}
        if not users:
            raise TypeError(f"{what} takes the coefficient {name!r} in no region. Name it as an argument, or drop it.")
        if isinstance(value, Mapping):
            regions = [require_name(region, mesh.regions, "region") for region in value]
            if missed := [group for group in mesh.memberships if group & users and group.isdisjoint(regions)]:
                refuse_gaps(f"coefficient {name!r}", missed)
