"""The ways to write a coefficient, other than a number, a function or a dict of regions."""

import dataclasses
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import segment_sum
from jaxfem.base.checks import Numbers, require_function, require_numbers, require_real
from jaxfem.base.pytree import Named, pytree, static
from jaxfem.spaces.space import Space, require_space


def stored(value: Any) -> Any:
    """A coefficient in a form that may cross `jit`: functions as structure, and regions in their order."""
    if isinstance(value, Mapping):
        entries = {str(name): stored(entry) for name, entry in value.items()}
        return OrderedDict(entries) if isinstance(value, OrderedDict) else Named(entries)
    if callable(value) and jax.tree_util.all_leaves([value]):
        return jax.tree_util.Partial(value)
    return value


def describe(value: Any) -> str:
    """A few characters for a coefficient, however large it is."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(value) + "}"
    if callable(value):
        return "<function>"
    if hasattr(value, "shape") and value.shape:
        return f"<array {value.shape}>"
    return repr(value.item() if isinstance(value, np.generic) else value)


def _array(values: Any, what: str) -> Any:
    """NumPy data is copied as it is, so that it keeps its precision until it is used."""
    checked = require_numbers(values, what)
    return np.array(values, np.result_type(checked.dtype, float)) if isinstance(values, np.ndarray) else checked


def _from_boundary(values: Array, space: Space | None, name: str) -> Array:
    if space is None:
        raise TypeError("values on a boundary part need their space. Write Nodal(values, W, over=name).")
    nodes = space.boundary_dofs(name)
    if values.shape[:1] != nodes.shape:
        raise ValueError(
            f"Nodal must have one value for each of {len(nodes)} nodes on {name!r}, but it has shape {values.shape}."
        )
    return segment_sum(values, nodes, space.n_dofs)


@pytree
class Nodal:
    """A coefficient given by its values at the nodes: of the space being solved on, or of another.

    With `over`, the values are those at `space.boundary_dofs(over)`, and the other nodes have zero.
    """

    values: Any
    space: Space | None

    def __init__(self, values: Numbers, space: Space | None = None, *, over: str | None = None) -> None:
        if space is not None:
            require_space(space)
        if over is not None:
            values = _from_boundary(require_numbers(values, "Nodal's values"), space, over)
        vars(self).update(values=_array(values, "Nodal's values"), space=space)

    def __repr__(self) -> str:
        return f"Nodal({describe(self.values)})"


@pytree
class PerCell:
    """A coefficient with one value a cell, in the order of the mesh's cells."""

    values: Any

    def __init__(self, values: Numbers) -> None:
        vars(self).update(values=_array(values, "PerCell's values"))

    def __repr__(self) -> str:
        return f"PerCell({describe(self.values)})"


@pytree
class PerPoint:
    """A coefficient with a value at each quadrature point, (cells, points, ...), such as a material's history.

    `at_points` makes one. Every call that takes it must use the quadrature that it was made with.
    """

    values: Any

    def __init__(self, values: Numbers) -> None:
        vars(self).update(values=_array(values, "PerPoint's values"))

    def __repr__(self) -> str:
        return f"PerPoint({describe(self.values)})"


@dataclasses.dataclass(frozen=True)
class Sampled:
    """A coefficient of our own, which gives its values (..., points, cells) at any `QuadraturePoints`."""

    at: Callable[[Any], Array]


@pytree
class PointSources:
    """Loads concentrated at points, for `f`. `tol` is as for `probe`."""

    points: Any
    strengths: Any
    tol: Any = None

    def __init__(self, points: Numbers, strengths: Numbers, *, tol: float | None = None) -> None:
        require_real(points, "the points")
        places = _array(points, "the points")
        if not any(isinstance(leaf, Array) for leaf in jax.tree.leaves(points)):
            places = np.array(points, float)
        vars(self).update(points=places, strengths=_array(strengths, "the strengths"), tol=tol)

    def __repr__(self) -> str:
        return f"PointSources({describe(self.points)}, {describe(self.strengths)})"


@pytree
class InTime:
    """A coefficient or boundary value that changes in time, for `evolve`: `at(t)` gives it at time t."""

    at: Callable[[Any], Any]

    def __init__(self, at: Callable[[Any], Any]) -> None:
        require_function(at, "InTime's argument", "lambda t: jnp.sin(t)")
        vars(self).update(at=stored(at))

    def __repr__(self) -> str:
        return "InTime(<function>)"


@pytree
class WithNormal:
    """Neumann or Robin data that depend on the outward normal too: `function(x, n)`.

    On a part inside the mesh, the normal points out of the region that `side` names.
    """

    function: Callable[[Any, Any], Any]
    side: str | None = static(default=None)

    def __init__(self, function: Callable[[Any, Any], Any], side: str | None = None) -> None:
        require_function(function, "WithNormal's argument", "lambda x, n: wind @ n")
        vars(self).update(function=stored(function), side=side)

    def __repr__(self) -> str:
        return "WithNormal(<function>)" if self.side is None else f"WithNormal(<function>, side={self.side!r})"


# A constant, a function of one point, one of the classes above, or any of these by region.
Coefficient: TypeAlias = (
    Numbers | Callable[[Array], Any] | Nodal | PerCell | PerPoint | InTime | WithNormal | Mapping[Any, Any]
)
# Values on a mesh. Bare ones are at the nodes.
Field: TypeAlias = Numbers | Nodal | PerCell | PerPoint
Coefficients: TypeAlias = Mapping[str, Coefficient]
Loads: TypeAlias = Coefficient | PointSources | Sequence[Any]
# `s, F = form(u, du, x, **coefficients)` at one point, or such a function for each region.
Form: TypeAlias = Callable[..., Any] | Mapping[Any, Callable[..., Any]]
# By the name of a part, `s, F = function(u, du, x, n, h, **coefficients)` at one point.
Facets: TypeAlias = Mapping[Any, Callable[..., Any]]
