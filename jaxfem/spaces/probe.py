"""Located points: reading a function there, or loading it."""

import functools
import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.arrays import contract, matmul, segment_sum, take, tally
from jaxfem.base.checks import Numbers, require_numbers, require_real
from jaxfem.base.containment import contained_nan_unless
from jaxfem.base.drivers import compiled, in_numpy, xp
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import as_real, epsilon, is_traced, nan_unless, opaque, real
from jaxfem.reference.jacobians import adjugate, determinant
from jaxfem.reference.piola import piola_map
from jaxfem.spaces.basis import turned
from jaxfem.spaces.geometry import Geometry, bends_of
from jaxfem.spaces.remainders import remainder, warn_if_rounded
from jaxfem.spaces.search import Reach, find_cells, from_first_corner, near_cell, newton_step
from jaxfem.spaces.size import MAX_UNKNOWNS, by_driver, in_numpy_if_small
from jaxfem.spaces.space import Space, require_space

# The distance by which rounding to six digits can move a point, over its largest coordinate.
SIX_DIGITS = 1e-5


@pytree
class Probe:
    """Points located in a space. Called with nodal values, it gives the function's values there.

    Shapes: nodes and weights (points, k); slopes (points, k, dim); inside (points,). A vector element has
    an axis for its components after k.
    """

    nodes: Array
    weights: Array
    slopes: Array
    inside: Array
    n_dofs: int = static()
    shape: tuple[int, ...] = static()
    nodal: bool = static(default=True)

    def __call__(self, u: Numbers) -> Array:
        return self._read(self.weights, u, differences=False)

    def gradient(self, u: Numbers) -> Array:
        """The function's gradient at the points, with a last axis for x unless the mesh is 1D.

        It jumps from cell to cell. At a point that several share, the cell on the side of lower coordinates gives it.
        """
        return self._read(self.slopes, u, differences=self.nodal)

    def spread(self, strengths: Array) -> Array:
        """The load (nodes, c) of sources (points, c[, dim]) at the points."""
        local = self.weights[:, :, None] * strengths[:, None]
        return segment_sum(self._where_inside(local if local.ndim == 3 else local.sum(3)), self.nodes, self.n_dofs)

    @by_driver(lambda self, *_, **__: self.nodes.size <= MAX_UNKNOWNS)
    def _read(self, table: Array, u: Numbers, differences: bool) -> Array:
        local = self._local(u)
        local, table = local - local[:, :1] if differences else local, xp.atleast_3d(xp.asarray(table))
        spread = local.reshape(local.shape + (1,) * (table.ndim - 2))
        values = (spread * (table if local.ndim == 2 else table[:, :, None])).sum(1)
        values = self._where_inside(values[..., 0] if values.shape[-1] == 1 else values)
        return values.reshape(self.shape + values.shape[1:])

    def _where_inside(self, values: Array) -> Array:
        return (
            values
            if not is_traced(self.inside) and np.asarray(self.inside).all()
            else _nan_outside(self.inside, values)
        )

    def _local(self, u: Numbers) -> Array:
        values = require_numbers(u, "u")
        if values.ndim not in (1, 2) or len(values) != self.n_dofs:
            raise ValueError(f"u must have one row for each of {self.n_dofs} nodes, but it has shape {values.shape}.")
        return take(values, self.nodes)

    def __repr__(self) -> str:
        return f"Probe({int(np.prod(self.shape))} points)"


def probe(V: Space, x: Numbers, *, tol: ArrayLike | None = None) -> Probe:
    """Locate one point or many, once. Outside the mesh is a ValueError, or NaN when traced.

    The value outside is that of the nearest cell's polynomial. Where neighbouring facets turn by less than 40°, the rim
    counts as curved, and the default `tol` allows twice the bulge of an arc through them. That default is never more
    than a quarter of the nearest cell. At a point that cells share, the one on the side of lower coordinates is taken.

    Args:
        tol: the distance outside the mesh up to which a point still counts. By default it allows for coordinates of
            six digits, and for a curved boundary that bulges past the cells.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> print(fem.probe(V, [0.1, 0.3])(V.points**2).round(6))
        [0.01 0.09]
    """
    located = locate(V, x, tol)
    if not is_traced(located.inside) and not np.asarray(located.inside).all():
        outside = np.flatnonzero(~np.asarray(located.inside))
        more = f", and so are {len(outside) - 1} more" if len(outside) > 1 else ""
        if is_traced((V.mesh.points, x)):
            raise ValueError(f"point {outside[0]} is outside the mesh{more}.")
        point = np.asarray(x, float).reshape(-1, V.dim)[outside[0]]
        distance = distance_outside(V, point)
        remedy = f" It is about {distance:.3g} away; if it belongs on the boundary, pass a tol above that."
        raise ValueError(
            f"point {outside[0]} at {point.tolist()} is outside the mesh{more}.{remedy * math.isfinite(distance)} "
            f"The mesh spans {V.mesh.points.min(0).tolist()} to {V.mesh.points.max(0).tolist()}."
        )
    return located


@in_numpy_if_small
def locate(V: Space, x: Numbers, tol: ArrayLike | None = None) -> Probe:
    """As `probe`, but points outside the mesh are only marked."""
    require_space(V)
    points, rest = require_real(x, "x"), remainder(x) if real() == np.float32 else None
    if V.dim == 1:
        shape = points.shape[:1] if points.ndim == 2 and points.shape[1] == 1 else points.shape
    elif points.shape[-1:] == (V.dim,):
        shape = points.shape[:-1]
    else:
        raise ValueError(f"x must be one point ({V.dim},) or many (n, {V.dim}), but it has shape {points.shape}.")
    reach = None if tol is None else require_real(tol, "tol")
    if reach is not None and (reach.ndim or not is_traced(tol) and not np.asarray(tol) >= 0):
        raise ValueError(f"tol is a distance, so it must be one number that is not negative, but it is {tol!r}.")
    warn_if_rounded(V.far and rest is None, "the points x", ", or pass the points as NumPy's float64")
    rest = np.zeros(points.shape, real()) if rest is None else rest
    nodes, weights, slopes, inside, _ = _locate(V, points.reshape(-1, V.dim), rest.reshape(-1, V.dim), reach)
    return Probe(nodes, weights, slopes, inside, V.n_dofs, shape, V.element.nodal)


@in_numpy_if_small
def distance_outside(V: Space, point: np.ndarray) -> float:
    """From one known point (dim,) to the mesh. It looks at every cell."""
    with jax.debug_nans(False):
        return float(_locate(V, as_real(point[None]), as_real(remainder(point[None])), as_real(np.inf))[-1][0])


@compiled
def _locate(V: Space, points: Array, remainders: Any, tol: Array | None) -> tuple[Array, ...]:
    V, points = opaque((V, points))
    high, depth = tally(maxima=[mesh_points := as_real(V.mesh.points), -mesh_points], axis=0)
    furthest, size = functools.reduce(xp.maximum, [*high, *depth]), functools.reduce(xp.maximum, high + depth)
    rounding = epsilon() * (furthest + 4 * size)
    if V.remainders is not None and points.dtype == np.float32:
        rounding = xp.where(remainders.any(), 8 * epsilon() * size, rounding)
    # Six digits of coordinates that are large beside the mesh would not be enough to place a point in it.
    reach = SIX_DIGITS * xp.minimum(furthest, 100 * size) + xp.asarray(V.bulge) * size if tol is None else tol
    cells, xi, distances = find_cells(
        V, points, remainders, Reach(rounding + 2 * epsilon() * furthest, reach, nearby=tol is None)
    )
    if tol is None:
        reach = xp.where((near_cell(xi) == xi).all(1), reach, 0)
    inside = (distances <= rounding + reach) & xp.isfinite(distances)

    def basis_at(cell: Array, x: Array, remainder: Array, xi: Array) -> tuple[Array, ...]:
        offsets, x = from_first_corner(V, cell, x, remainder)
        # The search has no gradients. Each Newton step from its answer doubles the order of right ones.
        for _ in range(1 if V.mesh.geometry.affine else 3):
            xi, inverse = newton_step(V.mesh.geometry, offsets, x, near_cell(xi))
        if not V.element.nodal:
            elements = V.element.tables.scalar, V.mesh.geometry
            return offsets, *(part for element in elements for part in element.values_and_slopes(near_cell(xi)))
        values, slopes = V.element.values_and_slopes(near_cell(xi))
        return values, matmul(slopes, inverse)

    basis = (basis_at if in_numpy() else jax.vmap(basis_at))(cells, points, remainders, xi)
    basis = basis if V.element.nodal else _mapped(V, cells, *(xp.moveaxis(part, 0, -1) for part in basis))
    return take(xp.asarray(V.cell_nodes).T, cells), *basis, inside, distances


def _mapped(V: Space, cells: Array, offsets: Array, values: Array, slopes: Array, _: Array, shape: Array) -> Any:
    """The weights and the slopes of a mapped element, from its scalar element's basis and the geometry's slopes."""
    geometry, axes, tables = V.mesh.geometry, range(V.dim), V.element.tables
    gradients, offsets = [shape[None, :, a] for a in axes], offsets.swapaxes(0, 1)
    jacobian = [[contract(table, axis) for table in gradients] for axis in offsets]
    piola, size = (
        piola_map(tables.mapping, jacobian, bends_of(geometry, gradients, offsets[:, 1:])),
        determinant(jacobian),
    )
    own, *changes = (
        turned(V, cells, xp.stack([contract(table.T, part) for table in tables.basis]))
        for part in (values, *(slopes[:, a] for a in axes))
    )
    inverse = [[entry / size for entry in row] for row in adjugate(jacobian)]
    parts = piola.push(own), Geometry(inverse, size, None).to_physical(piola.push_slopes(own, changes))
    return [xp.moveaxis(part if V.element.shape else part[0], (-1, -2), (0, 1)) for part in parts]


@compiled
def _nan_outside(inside: Array, values: Array) -> Array:
    inside = xp.asarray(inside).reshape(-1, *[1] * (values.ndim - 1))
    return (nan_unless if in_numpy() else contained_nan_unless)(inside, values)
