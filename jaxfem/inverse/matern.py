"""Matérn fields, as solutions of (κ² - Δ) m = white noise (Lindgren, Rue and Lindström, 2011).

The operator is factored by nested dissection in dense blocks. That gives every node's exact variance, by which the
field is scaled, and its solves need no callback.
"""

from collections.abc import Callable
from typing import Any, cast

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.arrays import segment_sum, take
from jaxfem.base.checks import Numbers, require_finite
from jaxfem.base.drivers import driver, xp
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree
from jaxfem.base.tracing import epsilon, is_traced, opaque
from jaxfem.inverse.laplacian import Laplacian, laplacian_at, laplacian_on, periodic_sources
from jaxfem.inverse.priors import Broadcasting, Prior, field_values, require_field_shape, stored
from jaxfem.linear.multifrontal import Eliminated, factor_fronts, inverse_diagonal, solve_fronts
from jaxfem.spaces.space import Space, planar, require_lagrange
from jaxfem.sparsity.dissection import dissect

# dm/dn + ROBIN κ m = 0 lets the field end much as if it went on. With no flux, it would be mirrored at the boundary.
# By dimension, these keep the correlation at `length` between 0.1 and 0.2 from an edge or a corner, along and across.
ROBIN = {1: 1.0, 2: 0.35, 3: 0.25}


@pytree
class Root:
    """scale A⁻¹ noise, the square root of a covariance with a unit diagonal. A is held as its entries and row sums."""

    scale: Array
    noise: Array
    factors: list[Eliminated]
    rows: Array
    columns: Array
    entries: Array
    row_sums: Array
    diagonal: Array

    def solve(self, columns: Array) -> Array:
        return solve_fronts(self.factors, columns)

    def multiply(self, m: Array) -> Array:
        rows, columns = opaque((self.rows, self.columns))
        flows = self.entries[:, None] * (take(m, columns) - take(m, rows))
        return self.row_sums[:, None] * m + segment_sum(flows, rows, len(m))


@pytree
class Matern(Broadcasting):
    """Made by `matern`. `mean` and `std` have the field's shape."""

    mean: Any
    std: Any
    root: Root
    sources: Any = None

    def colour(self, white: Array) -> Array:
        return self.std * self._along_nodes(self.root.scale, self.root.solve, self.root.noise, white)

    def colour_transposed(self, values: Array) -> Array:
        return self._along_nodes(self.root.noise, self.root.solve, self.root.scale, self.std * values)

    def whiten(self, values: Array) -> Array:
        return self._along_nodes(1 / self.root.noise, self.root.multiply, 1 / self.root.scale, values / self.std)

    def whiten_transposed(self, white: Array) -> Array:
        return self._along_nodes(1 / self.root.scale, self.root.multiply, 1 / self.root.noise, white) / self.std

    def _along_nodes(self, after: Array, matrix: Callable[[Array], Array], before: Array, values: Array) -> Array:
        """A matrix between two diagonal ones, applied to each component."""
        moved = xp.moveaxis(values, -self.mean.ndim, 0)
        columns = after[:, None] * matrix(before[:, None] * moved.reshape(len(moved), -1))
        return xp.moveaxis(columns.reshape(moved.shape), 0, -self.mean.ndim)

    def whitening_diagonal(self) -> Array:
        return (self.root.diagonal / (self.root.scale * self.root.noise) / self.std.T).T

    def require_shape(self, shape: tuple[int, ...], what: str) -> None:
        require_field_shape(self.mean.shape, shape, what)

    def __repr__(self) -> str:
        return f"matern(<{len(self.mean)} nodes>)"


@standard_promotion
def matern(
    W: Space | Numbers, length: ArrayLike, std: Numbers, mean: Numbers = 0.0, *, over: str | None = None
) -> Prior:
    """A prior for a smooth field on W's nodes, with covariance (δ - γΔ)⁻², scaled to the same deviation at every node.

    The correlation needs some six nodes to a `length`. On coarser meshes, and on quadratic tetrahedra, it is lower, and
    from a point on the boundary it is between 0.1 and 0.2 at that distance. `length`, `std` and `mean` may be traced,
    but W must be built outside any transformation.

    Args:
        W: a space, or an increasing array of positions, such as the times of g(t). On a periodic space the field is
            periodic.
        length: the distance at which the correlation has fallen to about 0.14.
        std, mean: one number, or a value for each node.
        over: a boundary part. The field then lies at `W.boundary_dofs(over)`, and distances run along the part.

    Example:
        >>> fem.matern(jnp.linspace(0, 60, 31), length=20.0, std=1.0).sample(jax.random.key(0), 5).shape
        (5, 31)
    """
    distance = require_finite(length, "length", positive=True)
    if distance.ndim:
        raise ValueError(f"length must be one number, but it has shape {distance.shape}.")
    value_shape: tuple[int, ...]
    if isinstance(W, list | tuple | range) or hasattr(W, "shape"):
        laplacian, value_shape, sources = laplacian_at(W, over), (), None
    else:
        W = cast(Space, W)
        require_lagrange(W, "matern", "Fit the field on such a space, and pass it on as Nodal(values, W).")
        laplacian, value_shape, sources = laplacian_on(planar(W), over), W.value_shape, periodic_sources(W, over)
    shape = len(laplacian.masses), *value_shape
    centre = field_values(require_finite(mean, "mean"), shape, sources, "mean")
    spread = field_values(require_finite(std, "std", positive=True), shape, sources, "std")
    smoothness = 2 - laplacian.dim / 2
    kappa = (8 * smoothness) ** 0.5 / (distance if is_traced(length) else float(np.asarray(length)))
    with jax.ensure_compile_time_eval():
        return Matern(centre, spread, *jax.tree.map(stored, (_root(laplacian, kappa), sources)))


def _root(laplacian: Laplacian, kappa: Any) -> Root:
    """Lengths are in units of 1/κ, so that the mesh's own unit cannot take any number out of range."""
    rows, columns, entries, masses, ends, points, dim = laplacian
    entries, masses, ends = entries * kappa ** (dim - 2), masses * kappa**dim, ends * kappa ** (dim - 1)
    row_sums, on_diagonal = masses + ROBIN[dim] * ends, rows == columns
    # The covariance A⁻¹ M A⁻¹ is minus the slope of (A + t M)⁻¹, which an imaginary t gives with no cancellation.
    step = epsilon() if is_traced(kappa) else 1e-20
    levels = dissect(rows, columns, points)
    with driver(numpy=not is_traced(kappa)):
        factors = factor_fronts(levels, entries + on_diagonal * (row_sums + 1j * step * masses)[rows])
        variances = -inverse_diagonal(levels, factors).imag / step
    factors = [factor._replace(inverse=factor.inverse.real, coupling=factor.coupling.real) for factor in factors]
    apart = ~on_diagonal
    diagonal = entries[on_diagonal] + row_sums
    return Root(variances**-0.5, masses**0.5, factors, rows[apart], columns[apart], entries[apart], row_sums, diagonal)
