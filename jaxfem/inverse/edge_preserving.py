"""The total variation as a prior, and the Gaussians that stand for it."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import safe_sqrt, segment_sum, take
from jaxfem.base.checks import Numbers, require_finite
from jaxfem.base.drivers import stop_gradient, xp
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import epsilon, real
from jaxfem.fitting.penalties import between_cells
from jaxfem.inverse.laplacian import on_host, periodic_sources, require_known
from jaxfem.inverse.priors import Broadcasting, Prior, field_values, require_field_shape, stored
from jaxfem.linear import multifrontal
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import default_rule, in_cells
from jaxfem.spaces.space import Space, require_space
from jaxfem.sparsity.dissection import Fronts, dissect

# Nothing holds the level of a field. These shares of the diagonal keep a step's matrix definite, and a posterior's.
ROUNDINGS, LOOSE = 16, 1e-11
# For derivatives, a slope below this share of the mean one counts as flat.
FLAT = 1e-5
# With slopes of this many times the mean that the prior allows, a Gaussian has about the prior's own mean penalty.
SPREAD = 1.5


@pytree
class Factored(Broadcasting):
    """A Gaussian by the factors of its precision. `level` is the deviation that they give a field's mean value."""

    mean: Any
    std: Any
    factors: list[multifrontal.Rooted]
    diagonal: Array
    level: Array
    sources: Any = None

    def colour(self, white: Array) -> Array:
        return self._along_nodes(multifrontal.times_root, white)

    def colour_transposed(self, values: Array) -> Array:
        return self._along_nodes(multifrontal.times_root_transposed, values)

    def whiten(self, values: Array) -> Array:
        return self._along_nodes(multifrontal.over_root, values)

    def whiten_transposed(self, white: Array) -> Array:
        return self._along_nodes(multifrontal.over_root_transposed, white)

    def _along_nodes(self, product: Callable[[Any, Array], Array], values: Array) -> Array:
        return product(self.factors, values.reshape(-1, len(self.mean)).T).T.reshape(values.shape)

    def whitening_diagonal(self) -> Array:
        return xp.sqrt(self.diagonal)

    def require_shape(self, shape: tuple[int, ...], what: str) -> None:
        require_field_shape(self.mean.shape, shape, what)


@pytree
class EdgePreserving(Prior):
    """Made by `edge_preserving`. Its slopes lie at the quadrature points of each cell, or between cells.

    Shapes: `nodes` (cells, k); `gradients` (cells, points, dim, k); `measures` (cells, points). `places` (cells, k, k)
    and `on_diagonal` (nodes,) are among the `entries` of the matrix that `levels` factor.
    """

    mean: Any
    weight: Array
    nodes: Array
    gradients: Array
    measures: Array
    places: Array
    on_diagonal: Array
    levels: list[Fronts]
    entries: int = static()
    sources: Any = None

    @property
    def weights(self) -> Array:
        return take(self.weight, self.nodes).mean(1, keepdims=True) * self.measures

    def slopes(self, change: Array) -> Array:
        """(cells, points, dim). Differences keep a large common value from swamping them."""
        local = take(change, self.nodes)
        return (self.gradients * (local - local[:, :1])[:, None, None]).sum(-1)

    def loads(self, fluxes: Array) -> Array:
        """The transpose of `slopes`, with the weights."""
        local = (self.gradients * (self.weights[..., None] * fluxes)[..., None]).sum((1, 2))
        return segment_sum(local, self.nodes, len(self.mean))

    def metric(self) -> Array:
        """A weight for each node's square that has the penalty's unit. Each goes with the cost of a spike there."""
        spikes = segment_sum(
            (self.weights[..., None, None] * xp.abs(self.gradients)).sum((1, 2)), self.nodes, len(self.mean)
        )
        return spikes * spikes.mean()

    def energy(self, values: Array) -> Array:
        """Its value is exact. Its derivatives are those of a penalty whose corner is slightly rounded."""
        slopes = self.slopes(values - self.mean)
        exact, rounded = (self.weights * _lengths(slopes)).sum(), (self.weights * self._rounded(slopes)).sum()
        return stop_gradient(exact) + (rounded - stop_gradient(rounded))

    def _rounded(self, slopes: Array) -> Array:
        typical = stop_gradient((1 + (self.weights * _lengths(slopes)).sum()) / self.weights.sum())
        return xp.sqrt((slopes**2).sum(-1) + (max(FLAT, 1e4 * epsilon()) * typical) ** 2)

    def tangent(self, values: Array) -> Factored:
        """The Gaussian with the Hessian of `energy`."""
        slopes = self.slopes(values - self.mean)
        lengths = self._rounded(slopes)[..., None]
        return self.diffusing(1 / lengths[..., 0], slopes / lengths)

    def gaussian(self, values: Array) -> Factored:
        """For a posterior. A slope is as free as its own size, and at least as free as under the prior alone."""
        slopes = self.slopes(values - self.mean)
        free = SPREAD * len(self.mean) / self.measures.size / self.weights
        found = self.diffusing(((slopes**2).sum(-1) + free**2) ** -0.5, xp.zeros_like(slopes), share=LOOSE)
        return replace(found, std=xp.sqrt(multifrontal.inverse_diagonal(self.levels, found.factors, len(self.mean))))

    def diffusing(self, p: Array, normal: Array, holds: Any = 0, share: float = 0.0) -> Factored:
        """The Gaussian whose precision is the stiffness matrix of p (I - normal normalᵀ), plus a diagonal."""
        across = (self.gradients * normal[..., None]).sum(2)
        weights = self.weights * p
        plain = xp.einsum("cq,cqdk,cqdl->ckl", weights, self.gradients, self.gradients)
        values = segment_sum(plain - xp.einsum("cq,cqk,cql->ckl", weights, across, across), self.places, self.entries)
        diagonal = segment_sum(xp.diagonal(plain, axis1=1, axis2=2), self.nodes, len(self.mean))
        holds = holds + max(share, ROUNDINGS * epsilon()) * diagonal
        # A node that no slope reads is held firmly.
        values = values + segment_sum(xp.where(diagonal > 0, holds, diagonal.max()), self.on_diagonal, self.entries)
        factors = multifrontal.cholesky_fronts(self.levels, values)
        return Factored(self.mean, None, factors, diagonal, holds.sum() ** -0.5, self.sources)

    def whitening_diagonal(self) -> Array:
        return xp.zeros_like(self.mean)

    def require_shape(self, shape: tuple[int, ...], what: str) -> None:
        require_field_shape(self.mean.shape, shape, what)

    def colour(self, *_: Any) -> NoReturn:
        raise TypeError(
            "an edge_preserving prior is not Gaussian and leaves the field's level free, so it has no draws and no "
            "transform. It has a penalty, and the result of least_squares has draws."
        )

    colour_transposed = whiten = sample = colour  # type: ignore[assignment]

    def __repr__(self) -> str:
        return f"edge_preserving(<{len(self.mean)} nodes>)"


def _lengths(slopes: Array) -> Array:
    return safe_sqrt((slopes**2).sum(-1))


@standard_promotion
def edge_preserving(W: Space, weight: Numbers, mean: Numbers = 0.0) -> Prior:
    """A prior for a field with jumps. Its penalty is `weight * total_variation(W, values - mean)`.

    It leaves the field's level to the data.

    If the data do not fix that level, the deviations are infinite. Otherwise they are those of a Gaussian that lets
    each slope vary as much as the prior does.

    Args:
        W: a scalar space from `lagrange`, or `discontinuous(mesh)` for a value in each cell.
        weight: the penalty of a unit jump along an edge of unit length, or in 3D of unit area. It is one number, or
            a value for each node, of which a cell takes the mean.
        mean: one number, or a value for each node. Jumps that it has cost nothing.

    Example:
        >>> W = fem.lagrange(fem.interval(0, 1, 4))
        >>> print(f"{fem.edge_preserving(W, 2.0).penalty([0, 0, 3, 3, 3]):.1f}")
        6.0
    """
    require_space(W)
    require_known(W)
    if W.field_shape or not (W.element.continuous or W.degree == 0):
        raise ValueError(
            f"edge_preserving needs a scalar space from lagrange, or discontinuous(mesh), but this is {W}. Give each "
            "component a prior of its own."
        )
    count, sources = W.n_dofs, periodic_sources(W)
    gradients, measures = on_host(_slope_tables, W)
    nodes = W.cell_dofs if W.degree else W.cell_dofs[np.asarray(W.mesh.neighbours) // len(W.mesh.cell.facets), 0]
    nodes = (nodes if sources is None else sources[nodes]).astype(np.int64)
    pairs = nodes[:, :, None] * count + nodes[:, None]
    keys, places = np.unique(np.r_[pairs.ravel(), np.arange(count) * (count + 1)], return_inverse=True)
    levels = dissect(*np.divmod(keys, count), np.reshape(W.points, (count, -1)))
    arrays = nodes, gradients, measures, places[:-count].reshape(pairs.shape), places[-count:], levels
    centre = field_values(require_finite(mean, "mean"), (count,), sources, "mean")
    strength = field_values(require_finite(weight, "weight", positive=True), (count,), sources, "weight")
    with jax.ensure_compile_time_eval():
        *tables, sources = jax.tree.map(stored, (*arrays, sources))
    fields: Any = centre, strength, *tables, len(keys), sources
    return EdgePreserving(*fields)


def _slope_tables(W: Space) -> tuple[Array, Array]:
    """The gradients and the measures with which `total_variation` integrates."""
    if W.degree == 0:
        distances, measures = between_cells(W)
        return xp.asarray([1, -1], real()) / distances[:, None, None, None], measures[:, None]
    points = in_cells(W, default_rule(W))
    geometry = cell_geometry(W, points)
    tables = [xp.asarray(table.T[:, :, None], real()) for table in points.basis_gradients(W.element)]
    gradients, measures = geometry.to_physical(tables).transpose(3, 2, 1, 0), geometry.weights(points).T
    return gradients, measures if gradients.shape[1] > 1 else measures.sum(1, keepdims=True)
