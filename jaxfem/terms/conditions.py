"""Boundary conditions. n is the outward normal."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.checks import require_count, require_function, require_type
from jaxfem.base.messages import Message
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import is_traced
from jaxfem.base.warn import warn
from jaxfem.spaces.fields import Spaces, by_field
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficient, InTime, describe, stored
from jaxfem.terms.precedence import Settled, precedence, same_number


@pytree
class Dirichlet:
    """u = value: for every component of a vector field, or for one.

    On a Raviart-Thomas or Nedelec space it holds the normal or the tangential part of the vector `value`.
    """

    value: Any
    component: int | None = static()

    def __init__(self, value: Coefficient, component: int | None = None) -> None:
        component = None if component is None else require_count(component, "component", 0)
        # `as_written` is no field, so a copy that JAX has made lacks it.
        vars(self).update(value=stored(value), component=component, as_written=True)

    def __repr__(self) -> str:
        component = "" if self.component is None else f", component={self.component}"
        return f"Dirichlet({describe(self.value)}{component})"


@pytree
class Neumann:
    """p du/dn = g; with a weak form, F n = g."""

    g: Any

    def __init__(self, g: Coefficient) -> None:
        vars(self).update(g=stored(g))

    def __repr__(self) -> str:
        return f"Neumann({describe(self.g)})"


@pytree
class Robin:
    """p du/dn + alpha u = g."""

    alpha: Any
    g: Any

    def __init__(self, alpha: Coefficient, g: Coefficient) -> None:
        vars(self).update(alpha=stored(alpha), g=stored(g))

    def __repr__(self) -> str:
        return f"Robin({describe(self.alpha)}, {describe(self.g)})"


@pytree
class Flux:
    """F n = function(u, x, n), for a weak form. It also gets the coefficients that it names with no default."""

    function: Callable[..., Any]

    def __init__(self, function: Callable[..., Any]) -> None:
        require_function(function, "Flux's argument", "lambda u, x, n: -u**4")
        vars(self).update(function=stored(function))

    def __repr__(self) -> str:
        return "Flux(<function>)"


@pytree
class Electrode:
    """u + impedance p du/dn is one unknown constant on the part, and p du/dn integrates to `current` over it.

    It is also a floating conductor, or a block at one temperature that takes a given power. `potentials` gives the
    constant. Both arguments are numbers.
    """

    current: Any
    impedance: Any

    def __init__(self, current: ArrayLike | InTime, impedance: ArrayLike | InTime = 0.0) -> None:
        vars(self).update(current=current, impedance=impedance)

    def __repr__(self) -> str:
        return f"Electrode({describe(self.current)}, {describe(self.impedance)})"


@pytree
class Contact:
    """On a part that the space lists in `jumps`: the flux across is `conductance` times the jump in u.

    The conductance is any coefficient, and the reciprocal of a contact resistance. Where it has a value on each side,
    their mean counts. On a displacement it is the stiffness of a glue.
    """

    conductance: Any

    def __init__(self, conductance: Coefficient) -> None:
        vars(self).update(conductance=stored(conductance))

    def __repr__(self) -> str:
        return f"Contact({describe(self.conductance)})"


Condition = Dirichlet | Neumann | Robin | Flux | Electrode | Contact
# A boundary may have a list of conditions, as when two of three components are fixed.
# With a dict of spaces, they are a dict of such dicts.
Conditions = Mapping[Any, Condition | Sequence[Condition] | Mapping[Any, Any]] | None


def listed_conditions(V: Space, bcs: Conditions) -> list[tuple[str, Condition]]:
    """The conditions in their order, each with its part's name, after checking both."""
    if bcs is None:
        return []
    require_type(bcs, Mapping, "bcs", 'Write bcs={"left": Dirichlet(0.0)}.')
    listed = []
    for key, entry in bcs.items():
        name = V.part_name(key)
        for condition in entry if isinstance(entry, list | tuple) else [entry]:
            if not isinstance(condition, Condition):
                raise TypeError(
                    f"the condition on {name!r} must be Dirichlet(value), Neumann(g), Robin(alpha, g), "
                    f"Electrode(current), Contact(conductance) or Flux(function), not {describe(condition)}."
                )
            if name not in V.boundaries and not isinstance(condition, Dirichlet):
                kind, load = (
                    ("point set", "PointSources") if name in V.mesh.point_sets else ("region", "a dict by region")
                )
                raise ValueError(
                    f"{name!r} is a {kind} and no boundary, so it takes only Dirichlet conditions, not {condition!r}. "
                    f"For a load there, pass {load} as f."
                )
            if isinstance(condition, Dirichlet):
                _require_holdable(V, name, condition)
            if isinstance(condition, Contact) and V.jumps_on(name) != {True}:
                raise ValueError(
                    f"the condition on {name!r} is a Contact, but that part has facets on which u has no jump. Build "
                    f"the space with lagrange(mesh, jumps=[{name!r}]), on a part inside the mesh."
                )
            listed.append((name, condition))
    return listed


def all_conditions(V: Spaces, bcs: Any) -> list[tuple[str, Condition]]:
    """`listed_conditions`, of all the fields if there are several."""
    if not isinstance(V, Mapping):
        return listed_conditions(V, bcs)
    return [entry for name, own in by_field(V, bcs, "bcs").items() for entry in listed_conditions(V[name], own)]


def _require_holdable(V: Space, name: str, condition: Dirichlet) -> None:
    if V.element.shape and condition.component is not None:
        raise ValueError(
            f"the condition on {name!r} holds one component, but a {V.element.name} space has no unknowns for that. "
            "Give the whole vector, of which only the continuous part counts."
        )
    if (condition.component or 0) >= (count := V.components or 1):
        raise ValueError(
            f"the condition on {name!r} holds component {condition.component}, but the space's components are "
            f"numbered 0 to {count - 1}. Set their number with lagrange(components=)."
        )


def by_precedence(V: Space, bcs: Conditions) -> list[tuple[str, Condition]]:
    """`listed_conditions`, with the Dirichlet ones last and in the order in which they apply."""
    listed = listed_conditions(V, bcs)
    for name in dict(listed) if V.periodicity is not None else ():
        if name in V.periodicity.straddling:  # type: ignore[union-attr]
            warn(f"the condition on {name!r} acts on the periodic sides too. To spare them, name only the other parts.")
    names = [name for name, condition in listed if isinstance(condition, Dirichlet)]
    held = [condition for _, condition in listed if isinstance(condition, Dirichlet)]

    def clash(a: int, b: int) -> bool:
        components = {held[a].component, held[b].component}
        return (None in components or len(components) == 1) and not same_number(held[a].value, held[b].value)

    def hides(a: int, b: int) -> bool:
        return held[b].component in (None, held[a].component)

    order = precedence(bcs or {}, names, V.overlaps, "bcs", clash, lambda k: not hasattr(held[k], "as_written"), hides)
    for name, condition in listed if not isinstance(bcs, Settled) else ():
        if not isinstance(condition, Dirichlet):
            _warn_if_hidden(V, name, condition, list(zip(names, held)))
    return [entry for entry in listed if not isinstance(entry[1], Dirichlet)] + [(names[k], held[k]) for k in order]


def _warn_if_hidden(V: Space, name: str, condition: Condition, held: list[tuple[str, Dirichlet]]) -> None:
    """A Dirichlet condition wins wherever it meets another kind, which is a fault if it leaves nothing of that."""
    groups = [group for group in V.covers if name in group]

    def holders(component: int) -> list[str]:
        names = [part for part, given in held if given.component in (None, component)]
        covered = not any(group.isdisjoint(names) for group in groups)
        return [part for part in names if covered and any(part in group for group in groups)]

    count = V.components or 1
    hidden = {component: names for component in range(count) if (names := holders(component))}
    if 0 < len(hidden) < count:
        # A load along a roller is as it should be, unless it is written with a part across it.
        g = condition.g if isinstance(condition, Neumann) else None
        known = isinstance(g, list | tuple | np.ndarray | Array) and not is_traced(g) and np.shape(g) == (count,)
        hidden = {component: names for component, names in hidden.items() if known and np.asarray(g)[component] != 0}
    if hidden:
        names = list(dict.fromkeys(part for names in hidden.values() for part in names))
        which = "" if len(hidden) == count else f" on component {min(hidden)}"
        rest = [part for part in V.boundaries if part not in names and not any(part in group for group in groups)]
        example = f", such as {', '.join(map(repr, rest[:5]))}" * bool(rest)
        cause = (
            f"the {type(condition).__name__} condition on {name!r} has no effect{which}: the Dirichlet condition on "
            f"{' and '.join(map(repr, names))} holds all of that part."
        )
        remedy = (
            f"To hold everything else, put the Dirichlet condition on each of the other parts{example}, or name the "
            "rest with mark."
        )
        warn(Message(cause, f"bcs {name}", remedy))
