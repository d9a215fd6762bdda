"""Any form of coefficient, as an array of its values at a set of points."""

import copy
import functools
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from jaxfem.base.checks import (
    is_number,
    is_zero,
    require_name,
    require_numbers,
    require_real,
    require_type,
    takes,
    users_code,
)
from jaxfem.base.closure import trace
from jaxfem.base.drivers import at, compiled, stop_gradient, xp
from jaxfem.base.messages import Message
from jaxfem.base.tracing import as_pairs, epsilon, is_traced, nan_unless, opaque
from jaxfem.reference.discontinuous import Discontinuous
from jaxfem.reference.element import Element
from jaxfem.reference.quadrature import Quadrature, gauss
from jaxfem.spaces.basis import field_values
from jaxfem.spaces.geometry import cell_geometry, positions
from jaxfem.spaces.quadrature_points import QuadraturePoints, in_cells
from jaxfem.spaces.remainders import warn_if_rounded
from jaxfem.spaces.space import Space, require_same_mesh
from jaxfem.terms.coefficients import InTime, Nodal, PerCell, PerPoint, PointSources, Sampled, WithNormal
from jaxfem.terms.pointwise import as_seen, map_points
from jaxfem.terms.precedence import precedence, same_number
from jaxfem.terms.sides import lies_on_side, warn_of_side

Shapes = tuple[tuple[int, ...], ...] | None


class Sampler:
    """Evaluates coefficients at one set of points, whose positions it computes at most once.

    Where an estimate will do, a `PerPoint` may be `averaged` over each cell to give it values on the facets. For the
    data of a condition, `part` names the boundary whose facets these are, and which may have two sides.
    Values may be complex if the space is, or with `any_numbers`.
    """

    def __init__(
        self,
        V: Space,
        points: QuadraturePoints,
        averaged: bool = False,
        part: str | None = None,
        any_numbers: bool = False,
    ) -> None:
        self.V, self.points, self.averaged, self.part = V, points, averaged, part
        self.numbers = require_numbers if any_numbers or V.is_complex else require_real

    @functools.cached_property
    def x(self) -> Array:
        return as_seen(positions(self.V, self.points))

    def __call__(self, coefficient: Any, what: str, shapes: Shapes = ((),), elsewhere: float | None = None) -> Array:
        """The values (*shape, points, cells), with an axis of length 1 wherever they do not vary along it.

        `shapes` lists the shapes allowed at one point, or is None for any. `elsewhere` is the value in
        the cells that a dict of regions leaves out; with None it must leave none out.
        """
        self._warn_if_two_valued(coefficient, what)
        if isinstance(coefficient, Mapping):
            return self._by_region(coefficient, what, shapes, elsewhere)
        values = self._plain(coefficient, what, shapes)
        if shapes is not None and values.shape[:-2] not in shapes:
            raise ValueError(
                f"{what} must be {_wanted(shapes)} at each point, but it has shape {values.shape[:-2]} there."
            )
        return values

    def field(self, coefficient: Any, what: str, elsewhere: float | None = None) -> Array:
        """Something shaped like the solution, as (width or 1, [dim,] points, cells)."""
        V, shape = self.V, self.V.element.shape
        values = self(coefficient, what, ((), V.field_shape), elsewhere)
        if shape and values.ndim == 2:
            if not (is_zero(coefficient) or is_traced(coefficient) and is_number(coefficient)):
                raise ValueError(
                    f"{what} must be a vector of shape {shape} on a {V.element.name} space, or zero. For a normal part "
                    "alone, write WithNormal(lambda x, n: value * n)."
                )
            values = xp.broadcast_to(nan_unless(values == 0, values), (*shape, 1, 1))
        values = values.reshape(-1, *shape, *values.shape[-2:])
        if not V.is_complex:
            return values
        return as_pairs(xp.broadcast_to(values, (V.width // 2, *values.shape[1:])), 1).reshape(-1, *values.shape[1:])

    def by_name(self, coefficients: Mapping[str, Any] | None, elsewhere: float | None = None) -> dict[str, Array]:
        """Coefficients of any shape, for a user's function to take as keyword arguments."""
        require_type(coefficients or {}, Mapping, "coefficients", "Write coefficients={name: coefficient}.")
        return {
            name: self(value, f"coefficient {name!r}", None, elsewhere) for name, value in (coefficients or {}).items()
        }

    def _warn_if_two_valued(self, coefficient: Any, what: str) -> None:
        if self.part is None or (boundary := self.V.boundary(self.part)).opposite is None:
            return
        if self.V.jumps_on(self.part) == {True}:
            return
        if isinstance(coefficient, WithNormal) and coefficient.side is None:
            point = jax.ShapeDtypeStruct(self.x.shape[:-2], self.x.dtype)
            with users_code(what):
                if trace(_returning_numbers(coefficient.function, what, self.numbers), point, point).reads(1):
                    warn_of_side(self.V, self.part, what)
        differs = isinstance(coefficient, Mapping) and not boundary.divides.isdisjoint(map(str, coefficient))
        if isinstance(coefficient, PerCell):
            known = not is_traced((coefficient, boundary)) and np.shape(coefficient.values)[:1] == (self.V.n_cells,)
            cells = np.array(boundary.all_sides) // len(self.V.mesh.cell.facets) if known else None
            differs = not known or not np.array_equal(*np.asarray(coefficient.values)[cells])
        if differs:
            warn_of_side(
                self.V, self.part, what, "Give it as a number, a function or Nodal, which have one value there."
            )

    def _plain(self, coefficient: Any, what: str, shapes: Shapes) -> Array:
        V = self.V
        if isinstance(coefficient, Nodal):
            W = V if coefficient.space is None else require_same_mesh(V, coefficient.space, f"the space of {what}")
            hint = "Pass its own space, as Nodal(values, W), or use PerCell."
            return _from_nodes(
                W, self.points, _with_length(self.numbers(coefficient.values, what), W.n_dofs, what, "node", hint)
            )
        if isinstance(coefficient, PerCell):
            values = _with_length(
                self.numbers(coefficient.values, what), V.n_cells, what, "cell", "For values at nodes, use Nodal."
            )
            return self.points.of_cells(xp.moveaxis(values, 0, -1))[..., None, :]
        if isinstance(coefficient, PerPoint):
            return self._per_point(coefficient, what)
        if isinstance(coefficient, Sampled):
            return self.numbers(coefficient.at(self.points), what)
        if isinstance(coefficient, PointSources):
            raise TypeError(f"{what} cannot be PointSources, which stand only in the load f or in its list of terms.")
        if isinstance(coefficient, InTime):
            raise TypeError(f"{what} cannot be InTime, which only evolve takes. Pass its value at one time.")
        if callable(coefficient) or isinstance(coefficient, WithNormal):
            warn_if_rounded(V.far, f"the x of {what}", ", or give it as Nodal or PerCell")
        if isinstance(coefficient, WithNormal):
            if not self.points.lie_on_facets:
                raise TypeError(f"{what} cannot be WithNormal, which stands only in Neumann and Robin conditions.")
            normal = cell_geometry(V, self.points).normal
            if coefficient.side is not None:
                if self.part is None:
                    raise TypeError(f"{what} has a side, which only a condition takes. Pass side= to integrate itself.")
                if True in V.jumps_on(self.part):
                    raise TypeError(f"{what} has a side, but each face of a jump has its own normal. Leave side out.")
                normal = xp.where(lies_on_side(V, self.part, coefficient.side), normal, -normal)
            return map_points(
                _returning_numbers(coefficient.function, what, self.numbers), what, self.x, as_seen(normal)
            )
        if callable(coefficient):
            return self._function(_returning_numbers(coefficient, what, self.numbers), what)
        return self._constant(coefficient, what, shapes)[..., None, None]

    def _function(self, function: Callable[..., Array], what: str) -> Array:
        """Where two cells each have a value at one point, a function that jumps there gives each its own."""
        values, points = map_points(function, what, self.x), self.points
        everywhere = points.two_sided or isinstance(points.source, Discontinuous) and self.part is None
        if not (everywhere or self.V.jumps):
            return values
        shared = False if everywhere else self._off_jumps()
        if shared is True:
            return values
        way = as_seen(positions(self.V, in_cells(self.V, gauss(1), points.cells))) - self.x
        length, far = (xp.abs(part).reshape(-1, *part.shape[-2:]).max(0) for part in (way, self.x))
        share = xp.minimum(epsilon() ** 0.65 * (1 + far / xp.where(length > 0, length, np.inf)), 0.01)
        within = map_points(function, what, self.x + stop_gradient(share * way))
        smooth = shared | (xp.abs(values - within) <= epsilon() ** 0.5 * xp.abs(within).max())
        if not self.V.jumps:
            return xp.where(smooth, values, within)
        # Nodes on a jump may take Dirichlet values, which should be exact.
        return xp.where(
            smooth, values, 2 * within - map_points(function, what, self.x + stop_gradient(2 * share * way))
        )

    def _off_jumps(self) -> Any:
        """Which of the points do not lie on a jump."""
        V, points = self.V, self.points
        if not isinstance(points.source, Element):
            return self.part is None or V.jumps_on(self.part) != {True}
        on_jumps = xp.concatenate([V.boundary(name).nodes for name in V.jumps])
        return at(xp.ones(V.n_dofs, bool))[on_jumps].set(False)[xp.asarray(V.cell_nodes)[points.variants, points.cells]]

    def _per_point(self, coefficient: PerPoint, what: str) -> Array:
        values, count = self.numbers(coefficient.values, what), len(self.points.rule()[1])
        if self.points.variants is not None or not isinstance(self.points.source, Quadrature):
            if not self.averaged:
                raise TypeError(
                    f"{what} is PerPoint, which has no values on a boundary or at the nodes. Use cell_average or "
                    "derive to carry it there."
                )
            return self._plain(PerCell(values.mean(1)), what, None)
        if values.shape[:2] != (self.V.n_cells, count):
            raise ValueError(
                f"{what} must have a value at each of {count} points in {self.V.n_cells} cells, but it has shape "
                f"{values.shape}. Make it with at_points, and pass the same quadrature to both calls."
            )
        return self.points.of_cells(xp.moveaxis(values, (0, 1), (-1, -2)))

    def _constant(self, coefficient: Any, what: str, shapes: Shapes) -> Array:
        value = self.numbers(coefficient, f"{what}, unless it is a function, Nodal, PerCell or a dict of regions,")
        if shapes is None:
            ambiguous = value.ndim > 0 and len(value) > 3 and len(value) in (self.V.n_dofs, self.V.n_cells)
        else:
            ambiguous = value.ndim > 0 and value.shape not in shapes
        if ambiguous:
            constant = "" if shapes is None else f" A constant must be {_wanted(shapes)}."
            raise ValueError(
                f"{what} is a bare array of shape {value.shape}, which is ambiguous. Write Nodal(values) for one "
                f"value a node ({self.V.n_dofs}), or PerCell(values) for one a cell ({self.V.n_cells}).{constant}"
            )
        return value

    def _by_region(self, parts: Mapping[Any, Any], what: str, shapes: Shapes, elsewhere: float | None) -> Array:
        """On facets, the names may be those of boundaries instead."""
        V, points, entries = self.V, self.points, list(parts.values())
        by_boundary = points.lie_on_facets and any(str(name) in V.boundaries.keys() - V.mesh.regions for name in parts)
        if by_boundary:
            members: Any = {name: xp.concatenate(part.all_sides) for name, part in V.boundaries.items()}
            names, groups = [require_name(name, members, "boundary") for name in parts], V.covers
            missed = [group for group in groups if self.part in (None, *group) and group.isdisjoint(names)]
            if missed and elsewhere is None and self.part is not None:
                raise ValueError(f"{what} has no value on some facets of {self.part!r}. Give one for all of them.")
        else:
            members, groups = V.mesh.regions, V.mesh.memberships
            names = [require_name(name, members, "region") for name in parts]
            missed = [regions for regions in groups if regions.isdisjoint(names)]
            if not names or missed and elsewhere is None and points.cells is None:
                refuse_gaps(what, missed)

        def clash(a: int, b: int) -> bool:
            return not same_number(entries[a], entries[b])

        owner = xp.full(V.n_cells * (len(V.mesh.cell.facets) if by_boundary else 1), -1, xp.int32)
        for k in precedence(parts, names, groups, what, clash, lambda k: is_traced(entries[k])):
            owner = at(owner)[opaque(members[names[k]])].set(k)
        owner = owner[points.side_numbers()] if by_boundary else points.of_cells(owner)
        samples = [
            self._within(owner == k)(part, f"{what} in {name!r}", shapes, elsewhere)
            for k, (name, part) in enumerate(zip(names, entries))
        ]
        shape = max((sample.shape[:-2] for sample in samples), key=len)
        values = xp.asarray(np.nan if missed and elsewhere is None else elsewhere or 0, samples[0].dtype)
        for k, sample in enumerate(samples):
            if sample.ndim == 2 and len(shape) == 2:
                sample = sample * xp.eye(shape[0], dtype=sample.dtype)[..., None, None]
            values = xp.where(owner == k, sample, values)
        return values

    def _within(self, chosen: Array) -> "Sampler":
        """A sampler that calls functions only at the chosen cells' points.

        Outside its region a function may be NaN, which no later mask keeps out of the gradient.
        """
        inner = copy.copy(self)
        inner.x = xp.where(chosen, self.x, self.x[..., xp.argmax(chosen), None])
        return inner


def refuse_gaps(what: str, missed: list[frozenset[str]]) -> NoReturn:
    left_out = sorted(set().union(*missed))
    where = f"region {', '.join(map(repr, left_out))}" if left_out else "the cells that are in no region"
    cause = f"{what} has no value in {where}. Give one for every cell."
    raise ValueError(Message(cause, what, "To name more regions, use mark."))


def _returning_numbers(function: Callable[..., Any], what: str, numbers: Callable[..., Array]) -> Callable[..., Array]:
    def checked(*point: Array) -> Array:
        try:
            result = function(*point)
        except TypeError:
            _refuse_other_arguments(function, what, ("x", "n")[: len(point)])
            raise
        return numbers(result, f"the result of {what}")

    return checked


def _refuse_other_arguments(function: Callable[..., Any], what: str, names: tuple[str, ...]) -> None:
    if takes(function, len(names)):
        return
    remedies = {
        "capacity": "For a capacity that depends on u, pass its integral over u as storage=.",
        "inertia": "An inertia function of u is for a dict of spaces, as in {'u': V}, and must be linear.",
        "coefficient": "To let it depend on u, write that in the form, and pass its numbers here. To change the law "
        "by region, pass a dict of forms.",
    }
    usual = "For one that depends on u, use solve_form; on time, InTime(lambda t: ...); on the normal, WithNormal."
    raise TypeError(
        f"{what} is a function that is called with ({', '.join(names)}), one point with all of its coordinates, but "
        f"it takes other arguments. {remedies.get(what.split()[0], usual)}"
    ) from None


@compiled
def _from_nodes(W: Space, points: QuadraturePoints, values: Array) -> Array:
    W, points = opaque((W, points))
    return field_values(W, points, values)


def _wanted(shapes: tuple[tuple[int, ...], ...]) -> str:
    return " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in dict.fromkeys(shapes))


def _with_length(array: Array, count: int, what: str, unit: str, hint: str) -> Array:
    if array.shape[:1] != (count,):
        raise ValueError(
            f"{what} must have one value for each of {count} {unit}s, but it has shape {array.shape}. {hint}"
        )
    return array
