"""Boundary conditions. n is the outward normal."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax.typing import ArrayLike

from jaxfem.base.checks import require_count, require_function, require_name, require_type
from jaxfem.base.pytree import pytree, static
from jaxfem.base.warn import warn
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficient, InTime, describe, stored
from jaxfem.terms.precedence import precedence, same_number


@pytree
class Dirichlet:
    """u = value: for every component of a vector field, or for one."""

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
    """F n = function(u, x, n), for a weak form."""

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


Condition = Dirichlet | Neumann | Robin | Flux | Electrode
# A boundary may have a list of conditions, as when two of three components are fixed.
# With a dict of spaces, they are a dict of such dicts.
Conditions = Mapping[Any, Condition | Sequence[Condition] | Mapping[Any, Any]] | None


def listed_conditions(V: Space, bcs: Conditions) -> list[tuple[str, Condition]]:
    """The conditions in their order, each with its boundary's name, after checking both."""
    if bcs is None:
        return []
    require_type(bcs, Mapping, "bcs", 'Write bcs={"left": Dirichlet(0.0)}.')
    listed = []
    for key, entry in bcs.items():
        name = require_name(key, V.boundaries, "boundary")
        for condition in entry if isinstance(entry, list | tuple) else [entry]:
            if not isinstance(condition, Condition):
                raise TypeError(
                    f"the condition on {name!r} must be Dirichlet(value), Neumann(g), Robin(alpha, g), "
                    f"Electrode(current) or Flux(function), not {describe(condition)}."
                )
            if isinstance(condition, Dirichlet) and (condition.component or 0) >= V.width:
                raise ValueError(
                    f"the condition on {name!r} holds component {condition.component}, but the space's "
                    f"components are numbered 0 to {V.width - 1}. Set their number with lagrange(components=)."
                )
            listed.append((name, condition))
    return listed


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

    order = precedence(bcs or {}, names, V.overlaps, "bcs", clash, lambda k: not hasattr(held[k], "as_written"))
    return [entry for entry in listed if not isinstance(entry[1], Dirichlet)] + [(names[k], held[k]) for k in order]
