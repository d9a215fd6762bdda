"""Terms given by a function at one point. Their tangents come from differentiating in each cell."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxfem.assembly import kernels
from jaxfem.assembly.sums import sum_matrix, sum_vector, upper_pairs
from jaxfem.base.arrays import any_of, contract, total
from jaxfem.base.checks import require_function, require_pointwise, require_real
from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import in_numpy, traced_once, xp
from jaxfem.base.linearity import is_affine
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import as_real, real
from jaxfem.problem.tangents import cell_blocks, point_jacobian
from jaxfem.problem.term import Domain
from jaxfem.spaces.geometry import Geometry, cell_geometry, positions
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.remainders import warn_if_rounded
from jaxfem.spaces.space import Space
from jaxfem.spaces.stack import StackedField, by_field, stacked_fields
from jaxfem.sparsity.matrix import Matrix
from jaxfem.terms.pointwise import as_seen, at_one_point, map_points

Local = Callable[[Array], Array]


class Pointwise(abc.ABC):
    """With `around`, the nodal values at which it is linearised, the term stands for its derivative there."""

    function: Closure
    domain: Domain
    around: Array | None

    @abc.abstractmethod
    def local_residual(self, V: Space) -> Local:
        """The map from each cell's values to its residuals, both (width, nodes, cells)."""

    @abc.abstractmethod
    def point_jacobians(self, V: Space, u: Array) -> Array:
        """`point_jacobian` at all the points."""

    def residual(self, V: Space, u: Array) -> Array:
        return self.residual_and_cells(V, u)[0]

    @traced_once
    def residual_and_cells(self, V: Space, u: Array) -> tuple[Array, Array]:
        """The residual, and what each cell adds to it."""
        local = self.local_residual(V)(self.gather(V, u))
        return sum_vector(V, self.domain.points(V), local), local

    def gross_residual(self, V: Space, u: Array) -> Array:
        return sum_vector(V, self.domain.points(V), xp.abs(self.residual_and_cells(V, u)[1]))

    @traced_once
    def tangent(self, V: Space, u: Array) -> Matrix:
        points, (first, second) = self.domain.points(V), upper_pairs(V)
        if in_numpy():
            blocks = cell_blocks(V, points, cell_geometry(V, points), self.point_jacobians(V, u))
        else:
            blocks = self._by_direction(V, self.gather(V, u))
        return sum_matrix(V, points, blocks[:, :, first, second], blocks[:, :, second, first], blocks[:, :, :, -1])

    def gather(self, V: Space, u: Array) -> Array:
        return self.domain.points(V).gather(V.cell_nodes, u)

    def _by_direction(self, V: Space, local: Array) -> Array:
        """`cell_blocks` by differentiating the cells' residuals."""
        width, size, _ = local.shape
        # Each local value in turn, and then all of a component's at once: that gives the row sums exactly.
        patterns = np.vstack([np.eye(size), np.ones(size)])
        directions = as_real(np.einsum("jl,bk->jblk", np.eye(width), patterns).reshape(-1, width, size, 1))
        _, derivative = jax.linearize(self.local_residual(V), local)
        columns = lax.map(lambda direction: derivative(xp.broadcast_to(direction, local.shape)), directions)
        return columns.reshape(width, size + 1, *local.shape).transpose(2, 0, 3, 1, 4)

    def _at_points(self, V: Space, unknowns: Callable[[Array], tuple], local: Array, *others: Any) -> Any:
        """The function, or its derivative, of the `unknowns` from local values and of its other arguments."""
        if self.around is None:
            return map_points(self.function, "the form", *unknowns(local), *others)
        slope = Partial(_slope, self.function)
        return map_points(slope, "the form", unknowns(self.gather(V, self.around)), unknowns(local), others)


@standard_promotion
def _slope(function: Closure, unknowns: tuple, changes: tuple, others: tuple) -> Any:
    return jax.jvp(lambda *unknowns: function(*unknowns, *others), unknowns, changes)[1]


@pytree
class WeakForm(Pointwise):
    """The integral of s·v + F:grad v, summed over the fields.

    `function(u, du, x, coefficients)` takes and gives lists by field: s (width,) and F (width, dim), or None for none.
    """

    function: Closure
    coefficients: dict[str, Array]
    domain: Domain = static()
    linear: bool = static()
    around: Array | None = None

    def local_residual(self, V: Space) -> Local:
        points = self.domain.points(V)
        geometry, x = cell_geometry(V, points), as_seen(positions(V, points))

        def of_field(field: StackedField, source: Array | None, flux: Array | None, local: Array) -> Array:
            parts = (kernels.load, source), (kernels.divergence_load, flux)
            own = [kernel(field.space.element, points, geometry, part) for kernel, part in parts if part is not None]
            return field.embed_local(V, points, total(own)) if own else xp.zeros_like(local[field.columns])

        def residual(local: Array) -> Array:
            unknowns = functools.partial(_fields_at, V, points, geometry)
            sources, fluxes = self._at_points(V, unknowns, local, x, self.coefficients)
            return xp.concatenate([of_field(*each, local) for each in zip(stacked_fields(V), sources, fluxes)])

        return residual

    def point_jacobians(self, V: Space, u: Array) -> Array:
        return map_points(Partial(point_jacobian, self.function), "the form", *self._arguments(V, u))

    def matrix(self, V: Space) -> Matrix:
        """For a linear form, such as a mass."""
        return self.tangent(V, xp.zeros((V.n_dofs, V.width), real()))

    def given(self, V: Space) -> tuple[set[str], set[str]]:
        """The fields that have an s, and those that have an F."""
        tree = self.function.program.result_tree
        parts = tree.unflatten([True] * tree.num_leaves)
        return tuple({name for name, has in zip(V.fields or (), part) if has} for part in parts)  # type: ignore[return-value]

    def normal_flux(self, V: Space, u: Array) -> Array:
        """F n (width, points, facets), for coefficients that were sampled on a boundary."""
        points = self.domain.points(V)
        geometry, x = cell_geometry(V, points), as_seen(positions(V, points))
        unknowns = functools.partial(_fields_at, V, points, geometry)
        _, (flux,) = self._at_points(V, unknowns, self.gather(V, u), x, self.coefficients)
        return total(flux[:, d] * geometry.normal[d] for d in range(V.dim))

    def doubtful(self, V: Space, u: Any = None) -> Array:
        if V.fields is not None:
            return xp.ones((), bool)
        least, reaction = self.least_coefficients(V, u)
        return (least <= 0) | any_of(reaction < 0)

    @traced_once
    def least_coefficients(self, V: Space, u: Array) -> tuple[Array, Array]:
        """The least diagonal entry of ∂F/∂du anywhere, and at each point a lower bound on ∂s/∂u."""
        stiffness, reaction = map_points(Partial(_least_at_point, self.function), "the form", *self._arguments(V, u))
        return stiffness.min(), reaction

    def _arguments(self, V: Space, u: Array) -> tuple[Any, ...]:
        points = self.domain.points(V)
        fields = _fields_at(V, points, cell_geometry(V, points), self.gather(V, u))
        return *fields, as_seen(positions(V, points)), self.coefficients


def _fields_at(V: Space, points: QuadraturePoints, geometry: Geometry, local: Array) -> tuple[list[Array], list[Array]]:
    """Each field's u and du, as users see them."""
    u, du = [], []
    for field in stacked_fields(V):
        element, own = field.space.element, _as_field(field.space, field.extract_local(V, points, local))
        u.append(contract(points.basis(element), own))
        du.append(as_seen(geometry.to_physical(points.slopes(element, own))))
    return u, du


@standard_promotion
def _least_at_point(form: Closure, u: list[Array], du: list[Array], *others: Any) -> tuple[Array, Array]:
    reaction, _, coupling, stiffness = jax.tree.leaves(jax.jacfwd(form, (0, 1))(u, du, *others))
    reaction = reaction.reshape(u[0].size, -1)
    own = xp.diagonal(reaction)
    least = xp.diagonal(stiffness.reshape(du[0].size, -1)).min()
    bound = (own + xp.abs(own) - xp.abs(reaction).sum(1)).min()
    # Where F depends on u, as in (u' - c u)², the slope can cancel a positive reaction.
    return least, xp.where(coupling.any(), xp.minimum(bound, 0), bound)


@pytree
class BoundaryFlux(Pointwise):
    """Minus the integral of function(u, x, n)·v over facets."""

    function: Closure
    domain: Domain = static()
    linear: bool = static()
    around: Array | None = None

    def local_residual(self, V: Space) -> Local:
        points = self.domain.points(V)
        return lambda local: -kernels.load(V.element, points, cell_geometry(V, points), self._inflow(V, local))

    def point_jacobians(self, V: Space, u: Array) -> Array:
        slopes = [replace(self, around=u).inflow(V, xp.broadcast_to(unit, u.shape)) for unit in xp.eye(V.width)]
        return xp.pad(-xp.stack(slopes, 1)[:, None, :, None], ((0, 0), (0, V.dim)) * 2 + ((0, 0),) * 2)

    def inflow(self, V: Space, u: Array) -> Array:
        """What it lets in through its facets, (width, points, facets)."""
        return self._inflow(V, self.gather(V, u))

    def doubtful(self, V: Space, u: Array) -> Array:
        return (replace(self, around=u).inflow(V, xp.ones_like(u)) > 0).any()

    def _inflow(self, V: Space, local: Array) -> Array:
        points = self.domain.points(V)
        x, normal = as_seen(positions(V, points)), as_seen(cell_geometry(V, points).normal)
        return self._at_points(
            V, lambda local: (contract(points.basis(V.element), _as_field(V, local)),), local, x, normal
        )


def weak_form(V: Space, domain: Domain, form: Callable[..., Any], coefficients: dict[str, Array]) -> WeakForm:
    """`coefficients` are sampled at the domain's points."""
    require_function(form, "the form", "lambda u, du, x: (-1.0, du)")
    require_pointwise(form, "the form", coefficients)

    spaces, names = [field.space for field in stacked_fields(V)], None if V.fields is None else list(V.fields)

    def checked(u: list[Array], du: list[Array], x: Array, named: dict[str, Array]) -> tuple[list[Any], list[Any]]:
        with at_one_point("the form"):
            result = form(*(each[0] if names is None else dict(zip(names, each)) for each in (u, du)), x, **named)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise TypeError("the form must return a pair (s, F): s multiplies v, and F multiplies grad v.")
        sources, fluxes = (_by_field(V, part, what) for part, what in zip(result, ("the form's s", "the form's F")))
        return list(map(_source, spaces, sources, u)), list(map(_flux, spaces, fluxes, du))

    u, x = [_examples(W)[0] for W in spaces], _examples(V)[1]
    named = {name: _example(values.shape[:-2]) for name, values in coefficients.items()}
    function = trace(checked, u, [_example(each.shape + x.shape) for each in u], x, named)
    warn_if_rounded(V.far and function.reads(2 * len(u)), "the form's x")
    return WeakForm(function, coefficients, domain, is_affine(function, 2 * len(u)))


def reaction_form(V: Space, domain: Domain, factors: dict[str, Array]) -> WeakForm:
    """Each field's factor times its u v."""
    return weak_form(V, domain, lambda u, du, x, /, **q: ({name: q[name] * u[name] for name in q}, {}), factors)


def _by_field(V: Space, part: Any, what: str) -> list[tuple[Any, str] | None]:
    """Each field's entry and its name in messages, or None if it has none."""
    if V.fields is None:
        return [(part, what)]
    entries = by_field(V.fields, None if isinstance(part, int | float) and part == 0 else part, what)
    return [(entries[name], f"{what}[{name!r}]") if name in entries else None for name in V.fields]


def _source(W: Space, entry: tuple[Any, str] | None, u: Array) -> Array | None:
    return None if entry is None else _shaped(entry[0], u.shape, entry[1]).reshape(W.width)


def _flux(W: Space, entry: tuple[Any, str] | None, du: Array) -> Array | None:
    if entry is None:
        return None
    flux = require_real(*entry)
    if flux.shape != du.shape:
        raise ValueError(f"{entry[1]} must have the shape of du, {du.shape}, but it has shape {flux.shape}.")
    return flux.reshape(W.width, W.dim)


def boundary_flux(V: Space, domain: Domain, inflow: Callable[..., Any]) -> BoundaryFlux:
    what = f"the Flux on {domain.boundary!r}"
    require_pointwise(inflow, what, (), "u, x, n")

    def checked(u: Array, x: Array, n: Array) -> Array:
        with at_one_point(what):
            return _shaped(inflow(u, x, n), u.shape, what).reshape(V.width)

    u, x = _examples(V)
    function = trace(checked, u, x, x)
    warn_if_rounded(V.far and function.reads(1), f"the x of {what}")
    return BoundaryFlux(function, domain, is_affine(function, 1))


def _examples(V: Space) -> tuple[Any, Any]:
    """u and x at one point, as users see them."""
    return _example(V.value_shape), _example(() if V.dim == 1 else (V.dim,))


def _example(shape: tuple[int, ...]) -> Any:
    return jax.ShapeDtypeStruct(shape, real())


def _as_field(V: Space, local: Array) -> Array:
    return local.reshape(V.value_shape + local.shape[1:])


def _shaped(value: Any, shape: tuple[int, ...], what: str) -> Array:
    array = require_real(value, what)
    if array.shape not in ((), shape):
        raise ValueError(f"{what} must have the shape of u, {shape}, but it has shape {array.shape}.")
    return xp.broadcast_to(array, shape)
