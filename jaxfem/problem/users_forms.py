"""From a user's function at one point to a `WeakForm`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import jax
from jax import Array

from jaxfem.base.checks import require_function, require_numbers, require_pointwise, require_real
from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import xp
from jaxfem.base.linearity import is_affine
from jaxfem.base.tracing import as_pairs, from_pairs, real
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.term import Domain
from jaxfem.spaces.fields import Fields, Solved, by_field, lead, listed
from jaxfem.spaces.remainders import warn_if_rounded
from jaxfem.spaces.space import Space
from jaxfem.terms.pointwise import at_one_point

F = TypeVar("F", bound=Callable[..., Any])


def only_for(*, axisymmetric: bool) -> Callable[[F], F]:
    """Marks a law that on the other kind of space would give plausible and wrong numbers."""

    def marked(law: F) -> F:
        vars(law)["axisymmetric"] = axisymmetric
        return law

    return marked


def weak_form(
    V: Solved, domain: Domain, form: Callable[..., Any], coefficients: dict[str, Array], what: str = "the form"
) -> WeakForm:
    """`coefficients` are sampled at the domain's points."""
    require_function(form, what, "lambda u, du, x: (-1.0, du)")
    require_pointwise(form, what, coefficients)
    _require_suited(lead(V), getattr(form, "func", form))
    spaces, sides = listed(V), () if domain.sides == 1 else (2,)

    def as_users_have_it(parts: list[Array]) -> Any:
        if V.is_complex:
            parts = [from_pairs(part, len(sides + W.value_shape) - 1) for W, part in zip(spaces, parts)]
        return dict(zip(V.spaces, parts)) if isinstance(V, Fields) else parts[0]

    def checked(u: list[Array], du: list[Array], x: Array, named: dict[str, Array]) -> tuple[list[Any], list[Any]]:
        unknowns = as_users_have_it(u), as_users_have_it(du)
        with at_one_point(what):
            result = form(*unknowns, x[0] if sides else x, **named)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError(f"{what} must return a pair (s, F): s multiplies v, and F multiplies grad v.")
        sources, fluxes = (_by_field(V, part, _its(what, name)) for part, name in zip(result, "sF"))
        return (
            [entry and _shaped(W, *entry, sides, slope=False) for W, entry in zip(spaces, sources)],
            [entry and _shaped(W, *entry, sides, slope=True) for W, entry in zip(spaces, fluxes)],
        )

    u, du, x, named = example_point(V, domain, coefficients)
    function, fields = trace(checked, u, du, x, named), tuple(range(len(spaces)))
    warn_if_rounded(lead(V).far and function.reads(2 * len(u)), _its(what, "x"))
    term = WeakForm(function, coefficients, domain, is_affine(function, 2 * len(u)), fields)
    used = {k for k in fields if function.reads(k) or function.reads(len(u) + k)}.union(*term.given()) or {0}
    if domain.boundary is None or len(used) == len(fields):
        return term
    fields = tuple(sorted(used))
    return WeakForm(_of_some(function, fields, u, du, x, named), coefficients, domain, term.linear, fields)


def example_point(V: Solved, domain: Domain, coefficients: dict[str, Array]) -> tuple[Any, ...]:
    """The shapes of u, du, x and the coefficients, as a `WeakForm`'s function takes them."""
    sides, point = () if domain.sides == 1 else (2,), () if V.dim == 1 else (V.dim,)
    u, du = ([_example(sides + W.value_shape + W.element.shape + axis) for W in listed(V)] for axis in ((), point))
    named = {name: _example(sides + values.shape[:-2], values.dtype) for name, values in coefficients.items()}
    return u, du, _example(sides + point), named


def reaction_form(V: Solved, domain: Domain, factors: Any) -> WeakForm:
    """A factor times u v. With several fields, the factors are by field."""
    if isinstance(V, Fields):
        return weak_form(V, domain, lambda u, du, x, /, **q: ({name: q[name] * u[name] for name in q}, {}), factors)
    return weak_form(V, domain, lambda u, du, x, q: (q * u, 0.0), {"q": factors})


def taken_by(function: Any, coefficients: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the coefficients that it names, or all if it takes any keyword. It may be a dict of functions."""
    if isinstance(function, Mapping):
        return {name: value for own in function.values() for name, value in taken_by(own, coefficients).items()}
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return dict(coefficients)
    every = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: value for name, value in coefficients.items() if every or name in parameters}


def _require_suited(V: Space, law: Any) -> None:
    if getattr(law, "axisymmetric", V.axisymmetric) != V.axisymmetric:
        raise ValueError(
            f"{law.__name__} has no hoop strain, but this space is axisymmetric. Use axisymmetric_elastic."
            if V.axisymmetric
            else f"{law.__name__} needs a space whose integrals hold the radius. Pass axisymmetric=True to lagrange."
        )


def _of_some(function: Closure, fields: tuple[int, ...], u: list[Any], du: list[Any], *others: Any) -> Closure:
    """A term on facets leaves the other fields out of its matrices, where they would widen every factor."""

    def with_zeros(own: list[Array], examples: list[Any]) -> list[Array]:
        given = dict(zip(fields, own))
        return [given[k] if k in given else xp.zeros(like.shape, like.dtype) for k, like in enumerate(examples)]

    def chosen(parts: list[Any]) -> list[Any]:
        return [parts[k] for k in fields]

    def of_some(values: list[Array], slopes: list[Array], *others: Any) -> tuple[Any, ...]:
        return tuple(map(chosen, function(with_zeros(values, u), with_zeros(slopes, du), *others)))

    return trace(of_some, chosen(u), chosen(du), *others)


def _its(what: str, name: str) -> str:
    if what.startswith("storage") and name == "s":
        return f"the result of {what}"
    return f"{what}'s {name}" if what == "the form" else f"the {name} of {what}"


def _is_nothing(part: Any) -> bool:
    return isinstance(part, int | float) and part == 0


def _by_field(V: Solved, part: Any, what: str) -> list[tuple[Any, str] | None]:
    """Each field's entry and its name in messages, or None if it has none."""
    if not isinstance(V, Fields):
        return [None if _is_nothing(part) else (part, what)]
    entries = by_field(V.spaces, None if _is_nothing(part) else part, what)
    return [None if _is_nothing(entries.get(name, 0)) else (entries[name], f"{what}[{name!r}]") for name in V.spaces]


def _shaped(W: Space, value: Any, what: str, sides: tuple[int, ...], slope: bool) -> Array:
    """An s or an F, as `WeakForm` has it. Only an s on one side may be a single number for all the components."""
    array = (require_numbers if W.is_complex else require_real)(value, what)
    shape = sides + W.field_shape + (W.dim,) * (slope and W.dim > 1)
    if array.shape != shape and (array.shape or slope or sides):
        both = " Its first axis is for the two sides." * bool(sides)
        raise ValueError(
            f"{what} must have the shape of {'du' if slope else 'u'}, {shape}, but it has shape {array.shape}.{both}"
        )
    array = xp.broadcast_to(array, shape)
    array = as_pairs(array, len(sides + W.value_shape) - 1) if W.is_complex else array
    return array.reshape(sides + (W.width, *W.element.shape) + (W.dim,) * slope)


def _example(shape: tuple[int, ...], dtype: Any = None) -> Any:
    return jax.ShapeDtypeStruct(shape, real() if dtype is None else dtype)
