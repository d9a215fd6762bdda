"""A term given by a function at one point. Its tangent comes from differentiating in each cell or facet."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxfem.assembly import kernels
from jaxfem.assembly.streamlines import tilted
from jaxfem.assembly.sums import sum_matrix, sum_vector, upper_pairs
from jaxfem.base.arrays import any_of, tally, total
from jaxfem.base.closure import Closure
from jaxfem.base.drivers import by_jax, in_numpy, traced_once, xp
from jaxfem.base.linearity import is_affine, varying_results
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import as_real, real, select
from jaxfem.problem.tangents import (
    element_columns,
    in_scalar_blocks,
    least_at_point,
    point_coefficients,
    point_jacobian,
)
from jaxfem.problem.term import Domain
from jaxfem.spaces.basis import local_gradient, local_values
from jaxfem.spaces.fields import Solved, grouping_of, lead, listed
from jaxfem.spaces.geometry import cell_geometry, positions
from jaxfem.spaces.space import Space
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.layout import AnyMatrix
from jaxfem.terms.pointwise import as_seen, map_points

# For each of a term's fields, values (width, nodes, cells). On two sides, the cells are those of `on_both_sides`.
Local = list[Array]


@pytree
class WeakForm:
    """The integral of s·v + F:grad v, summed over some `fields`, which are numbered as in `listed`.

    `function(u, du, x, coefficients)` takes and gives lists by field: s (width, ...) and F (width, ..., dim), or None
    for none. On two sides, all of those have a first axis for the side.
    With `around`, the vector at which it is linearised, the term stands for its derivative there. It may have the
    `tilt` of a `Transport`, and values at the points, by field, that it counts `less` than s.
    """

    function: Closure
    coefficients: dict[str, Array]
    domain: Domain = static()
    linear: bool = static()
    fields: tuple[int, ...] = static()
    around: Array | None = None
    tilt: Array | None = None
    less: list[Array | None] | None = None
    # If this flag is set, derivatives leave out how F depends on u.
    picard: Array | None = None

    def residual(self, V: Solved, u: Array) -> Array:
        return self.residual_and_cells(V, u)[0]

    @traced_once
    def residual_and_cells(self, V: Solved, u: Array) -> tuple[Array, Local]:
        """The residual, and what each cell adds to it."""
        local = self._local_residual(V)(self._gather(V, u))
        return self._summed(V, local), local

    def residual_and_size(self, V: Solved, u: Array) -> tuple[Array, Array]:
        """For a term in the cells: the residual, and for each component the most that one cell adds to a row."""
        residual, local = self.residual_and_cells(V, u)
        return residual, xp.concatenate([tally(maxima=[xp.abs(part)], axis=(1, 2))[0] for part in local])

    def gross_residual(self, V: Solved, u: Array) -> Array:
        return self._summed(V, [xp.abs(part) for part in self.residual_and_cells(V, u)[1]])

    @traced_once
    def tangent(self, V: Solved, u: Array) -> AnyMatrix:
        points, spaces = self.domain.points(V), self._spaces(V)
        if in_numpy() and self.tilt is not None:
            return by_jax(WeakForm.tangent, self, V, u)
        if not in_numpy() and self._has_only_p_and_q(V):
            return in_scalar_blocks(spaces[0], points, *self._p_and_q(spaces[0], u))
        if in_numpy():
            jacobians = map_points(Partial(point_jacobian, self.function), "the form", *self._arguments(V, u))
            columns = element_columns(spaces, points, cell_geometry(lead(V), points), jacobians)
        else:
            columns = self._by_direction(V, self._gather(V, u))
        size = columns.shape[1]
        if isinstance(V.layout, Elemental):
            return V.layout.matrix(self.domain.patch(V, self.fields), columns[:size], columns[size:])
        (W,), (first, second) = spaces, upper_pairs(spaces[0])
        local = W.width, W.element.size, -1
        blocks = columns[:size].reshape(*local[:2], *local).transpose(2, 0, 3, 1, 4)
        row_sums = columns[size:].reshape(W.width, *local).swapaxes(0, 1)
        return sum_matrix(W, points, blocks[:, :, first, second], blocks[:, :, second, first], row_sums)

    def matrix(self, V: Solved) -> AnyMatrix:
        """For a linear form, such as a mass."""
        return self.tangent(V, xp.zeros((V.n_dofs, V.width), real()))

    def given(self) -> tuple[set[int], set[int]]:
        """The fields that have an s, and those that have an F."""
        tree = self.function.program.result_tree
        sources, fluxes = tree.unflatten([True] * tree.num_leaves)
        return {k for k, has in zip(self.fields, sources) if has}, {k for k, has in zip(self.fields, fluxes) if has}

    def has_nonlinear_flux(self) -> bool:
        fluxes = slice(len(self.given()[0]), None)
        return not self.linear and not is_affine(self.function, 2 * len(self.fields), fluxes)

    def densities(self, V: Solved, u: Array) -> list[Any]:
        """For each field, s (width, ..., points, cells), or None."""
        return self._at_points(V, self._gather(V, u))[0]

    def inflow(self, V: Space, u: Array) -> Array:
        """What it lets in through its facets, (width, points, facets)."""
        (source,) = self.densities(V, u)
        return xp.zeros((V.width, 1, 1), u.dtype) if source is None else -source

    def normal_flux(self, V: Space, u: Array) -> Array:
        """F n (width, ..., points, facets), for coefficients that were sampled on a boundary."""
        _, (flux,) = self._at_points(V, self._gather(V, u))
        normal = cell_geometry(V, self.domain.points(V)).normal
        return (
            xp.zeros((V.width, *V.element.shape, 1, 1), u.dtype)
            if flux is None
            else total(flux[..., d, :, :] * normal[d] for d in range(V.dim))
        )

    def doubtful(self, V: Solved, u: Any = None) -> Array:
        if isinstance(V.layout, Elemental) or V.is_complex:
            return xp.ones((), bool)
        least, reaction = self.least_coefficients(V, u)
        only_inflow = self.domain.boundary is not None and not self.given()[1]
        return any_of(reaction < 0) if only_inflow else (least <= 0) | any_of(reaction < 0)

    def least_coefficients(self, V: Solved, u: Array) -> tuple[Array, Array]:
        """The least diagonal entry of ∂F/∂du anywhere, and at each point a lower bound on ∂s/∂u."""
        stiffness, reaction, _ = self.slopes(V, u)
        return stiffness.min(), reaction

    @traced_once
    def slopes(self, V: Solved, u: Array) -> tuple[Array, Array, Array]:
        """`least_at_point` at all the points."""
        return map_points(Partial(least_at_point, self.function), "the form", *self._arguments(V, u))

    def _spaces(self, V: Solved) -> list[Space]:
        return [listed(V)[k] for k in self.fields]

    def _gather(self, V: Solved, u: Array) -> Local:
        parts, points = grouping_of(V).split(u), self.domain.points(V)
        return [points.gather(listed(V)[k].cell_nodes, parts[k]) for k in self.fields]

    def _summed(self, V: Solved, local: Local) -> Array:
        own, points = dict(zip(self.fields, local)), self.domain.points(V)
        parts = (sum_vector(W, points, own[k]) if k in own else xp.zeros((), real()) for k, W in enumerate(listed(V)))
        return grouping_of(V).join(list(parts))

    def _local_residual(self, V: Solved) -> Callable[[Local], Local]:
        points = self.domain.points(V)
        geometry = cell_geometry(lead(V), points)

        def of_field(W: Space, source: Array | None, flux: Array | None, local: Array, less: Array | None) -> Array:
            if source is None and flux is None:
                return xp.zeros_like(local)
            source = source if source is None or less is None else source - less
            if self.tilt is not None:
                flux = total([tilted(W, points, self.tilt, source, flux), *([] if flux is None else [flux])])
            return kernels.tested(W, points, geometry, source, flux)

        less = self.less or [None] * len(self.fields)
        return lambda local: list(map(of_field, self._spaces(V), *self._at_points(V, local), local, less))

    def _has_only_p_and_q(self, V: Solved) -> bool:
        """Whether it is linear on the cells of one Lagrange field, with no u in F and no du in s, as elasticity is."""
        plain = self.around is None and self.tilt is None and self.domain.boundary is None
        if not (plain and self.linear) or isinstance(V.layout, Elemental):
            return False
        on_u, on_du = (varying_results(self.function, slice(k, k + 1)) for k in (0, 1))
        return not (on_u[1][0] or on_du[0][0])

    def _p_and_q(self, V: Space, u: Array) -> tuple[Array | None, Array | None]:
        """`point_coefficients` at as few points as the form varies over, with None for a term that it lacks."""
        *unknowns, x, coefficients = self._arguments(V, u)
        zeros = jax.tree.map(lambda part: xp.zeros_like(part[..., :1, :1]), unknowns)
        x = x if self.function.reads(2) else x[..., :1, :1]
        p, q = map_points(Partial(point_coefficients, self.function), "the form", *zeros, x, coefficients)
        (reacts,), _ = varying_results(self.function, slice(1))
        return p if self.given()[1] or not reacts else None, q if reacts else None

    def _by_direction(self, V: Solved, local: Local) -> Array:
        """`element_columns` by differentiating the elements' residuals."""
        sides, shapes = self.domain.sides, [part.shape[:2] for part in local]
        spans = [size * sides for width, size in shapes for _ in range(width)]
        ends, count = np.cumsum([width * size * sides for width, size in shapes]), local[0].shape[2] // sides
        # Each local value in turn, and then all of a component's at once: that gives the row sums exactly.
        directions = as_real(np.vstack([np.eye(ends[-1]), np.eye(len(spans)).repeat(spans, axis=1)]))
        _, derivative = jax.linearize(self._local_residual(V), local)

        def column(direction: Array) -> Array:
            spread = (xp.broadcast_to(part[:, None], (len(part), count)) for part in xp.split(direction, ends[:-1]))
            changes = derivative([part.reshape(like.shape) for part, like in zip(spread, local)])
            return xp.concatenate([change.reshape(-1, count) for change in changes])

        return lax.map(column, directions)

    def _at_points(self, V: Solved, local: Local) -> Any:
        """The lists s and F, or their changes."""
        unknowns, others = self._unknowns(V, local), self._others(V)
        if self.around is None:
            found = map_points(self.function, "the form", *unknowns, *others)
            if self.picard is not None:
                lagged = select(self.picard, lax.stop_gradient(unknowns[0]), unknowns[0])
                found = found[0], map_points(self.function, "the form", lagged, unknowns[1], *others)[1]
        else:
            around = self._unknowns(V, self._gather(V, self.around))
            found = map_points(Partial(_slope, self.function), "the form", around, unknowns, others)
        return found if self.domain.sides == 1 else jax.tree.map(_side_by_side, found)

    def _arguments(self, V: Solved, u: Array) -> tuple[Any, ...]:
        return *self._unknowns(V, self._gather(V, u)), *self._others(V)

    def _unknowns(self, V: Solved, local: Local) -> Any:
        """The lists u and du."""
        points = self.domain.points(V)
        geometry = cell_geometry(lead(V), points)
        shaped = [(W, own.reshape(W.value_shape + own.shape[1:])) for W, own in zip(self._spaces(V), local)]
        slopes = [as_seen(local_gradient(W, points, geometry, own)) for W, own in shaped]
        return self._by_side(([local_values(W, points, own) for W, own in shaped], slopes))

    def _others(self, V: Solved) -> Any:
        return self._by_side((as_seen(positions(lead(V), self.domain.points(V))), self.coefficients))

    def _by_side(self, tree: Any) -> Any:
        return tree if self.domain.sides == 1 else jax.tree.map(by_side, tree)


def by_side(values: Array) -> Array:
    """From values (..., 2 × facets) on both sides, or (..., 1) if they are constant, to (2, ..., facets)."""
    return xp.stack(xp.split(values, 2, axis=-1) if values.shape[-1] > 1 else [values, values])


def _side_by_side(values: Array) -> Array:
    return xp.concatenate([values[0], values[1]], axis=-1)


@standard_promotion
def _slope(function: Closure, unknowns: tuple, changes: tuple, others: tuple) -> Any:
    return jax.jvp(lambda *unknowns: function(*unknowns, *others), unknowns, changes)[1]
