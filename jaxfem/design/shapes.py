"""Moving a mesh with parts of its boundary, and the quality of the cells that result."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import contract, matmul, scatter_add, take
from jaxfem.base.checks import is_zero, require_real, require_type
from jaxfem.base.drivers import at, compiled, stop_gradient, xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import as_real, is_traced, nan_unless, opaque
from jaxfem.equations.steady import solve
from jaxfem.reference.cells import Cell
from jaxfem.reference.jacobians import determinant
from jaxfem.reference.lattice import lattice
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.geometry import cell_geometry, cell_jacobian
from jaxfem.spaces.lagrange import lagrange, scalar_space
from jaxfem.spaces.quadrature_points import at_nodes, default_rule, in_cells
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space, planar, require_space
from jaxfem.terms.coefficients import Coefficient, Nodal, PerCell
from jaxfem.terms.conditions import Dirichlet
from jaxfem.terms.sampling import Sampler


@in_numpy_if_small
def cell_quality(V: Space) -> PerCell:
    """For each cell, 1 if it is regular, 0 if it is flat, and a negative value if `move` has turned it over.

    It is the cell's volume over that of the regular cell with the same root-mean-square edge. A quadrilateral, a
    hexahedron or a curved cell takes the harmonic mean of that over its corners, so one flat corner gives 0.

    Example:
        >>> V = fem.lagrange(fem.rectangle((0, 0), (2, 1), (1, 1), "quadrilateral"))
        >>> print(f"{fem.cell_quality(V).values[0]:.2f}")
        0.80
    """
    require_space(V)
    return PerCell(_quality(V))


@compiled
def _quality(V: Space) -> Array:
    V, cell, geometry = opaque(V), V.mesh.cell, V.mesh.geometry
    samples = lattice(cell, geometry.degree)[: 1 if geometry.affine else None] / geometry.degree
    jacobian = xp.stack([xp.stack(row) for row in cell_jacobian(V, in_cells(V, tuple(map(tuple, samples.tolist()))))])
    # At unit size, no product of lengths leaves the range of float32.
    size = stop_gradient(xp.abs(jacobian).max((0, 1)))
    jacobian = jacobian / xp.where(size > 0, size, 1)
    squares = (xp.einsum("ea,daqc->deqc", as_real(_edges(cell)), jacobian) ** 2).sum(0).mean(0)
    volumes = determinant([list(row) for row in jacobian]) * xp.asarray(V.orientation).astype(size.dtype)
    regular = ((cell.dim + 1) / 2**cell.dim) ** 0.5 if cell.simplex else 1.0
    corners = volumes / (regular * xp.where(size > 0, squares, 1) ** (cell.dim / 2))
    worst = corners.min(0)
    return xp.where(worst > 0, 1 / (1 / xp.where(worst > 0, corners, 1)).mean(0), worst)


def _edges(cell: Cell) -> np.ndarray:
    return np.diff(np.array(cell.vertices, float)[np.array(cell.edges or [(0, 1)])], axis=1)[:, 0]


@in_numpy_if_small
def deform(V: Space, displacements: Mapping[Any, Coefficient], *, solver: SolverChoice | None = None) -> Array:
    """New mesh points for `move`. The named parts are displaced, the inside follows, and all other parts stay.

    If a cell would turn over, it raises an error. Under a transformation the points are then NaN, so that `fit` and
    `least_squares` shorten their step.

    The inner points follow by Laplace's equation, in which small cells are stiffer. An affine displacement of the whole
    boundary is followed exactly.

    Args:
        displacements: by the name of a boundary, a point set or a region. Each is a vector, a function of one point, a
            `Nodal`, or an array with a row for each of `V.boundary_dofs(name)`. Where parts meet, the later one wins.
        solver: as for `solve`.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4))
        >>> print(fem.deform(V, {"right": 1.0}).ravel().round(2))
        [0.  0.5 1.  1.5 2. ]
    """
    require_space(V)
    require_type(displacements, Mapping, "displacements", 'Give them by part, as in {"top": (0.0, 0.1)}.')
    W, degree = planar(scalar_space(V)), max(V.degree, V.mesh.geometry.degree)
    W = lagrange(V.mesh, degree) if V.periodic or V.jumps or W.degree < V.mesh.geometry.degree else W
    # Small cells are stiffer, and so keep their shapes.
    points = in_cells(W, default_rule(W))
    volumes = cell_geometry(W, points).weights(points).sum(0)
    named = {W.part_name(name): value for name, value in displacements.items()}
    nodes, held = as_real(W.points).reshape(W.n_dofs, W.dim), dict.fromkeys([*W.boundaries, *W.mesh.point_sets, *named])
    shifts, given = xp.zeros_like(nodes), xp.zeros(W.n_dofs, bool)
    for name in held:
        given = at(given)[W.part(name).nodes].set(True)
    for name, value in named.items():
        shifts = at(shifts)[W.part(name).nodes].set(_on_part(W, name, value))
    # What an affine map can do is left to that, which changes no cell more than another.
    affine = _nearest_affine(nodes, shifts, given)

    def followed(rest: Array) -> Array:
        bcs = dict.fromkeys(held, Dirichlet(Nodal(rest)))
        return solve(W, p=PerCell(volumes.mean() / volumes), bcs=bcs, solver=solver)

    rest = (shifts - affine).T
    rest = jax.vmap(followed)(rest) if is_traced((W, rest)) else xp.stack([followed(part) for part in rest])
    moved = as_real(W.mesh.points) + _at_mesh_points(W, xp.where(given[:, None], shifts, affine + rest.T))
    return _unless_turned(W, moved)


def _on_part(W: Space, name: str, value: Any) -> Array:
    part, what = W.part(name), f"the displacement of {name!r}"
    if not callable(value) and not isinstance(value, Nodal | PerCell | Mapping):
        values = require_real(value, what)
        values = values.reshape(-1, 1) if W.dim == 1 and values.ndim < 2 else values
        if values.shape not in ((W.dim,), (1, W.dim), (len(part.nodes), W.dim)) and not (
            values.ndim == 0 and is_zero(value)
        ):
            raise ValueError(
                f"{what} must be a vector of length {W.dim}, or have one for each of its {len(part.nodes)} nodes, "
                f"but it has shape {values.shape}."
            )
        return values
    vectors = replace(W, components=None if W.dim == 1 else W.dim)
    return (
        Sampler(vectors, at_nodes(W, part.homes), part=name if name in W.boundaries else None)
        .field(value, what)[:, 0]
        .T
    )


def _nearest_affine(nodes: Array, shifts: Array, given: Array) -> Array:
    """The least-squares fit to the given shifts, at every node."""
    centred = nodes - (nodes * given[:, None]).sum(0) / given.sum()
    terms = xp.concatenate([xp.ones_like(nodes[:, :1]), centred / stop_gradient(xp.abs(centred).max(0))], 1)
    known = terms.T * given
    return matmul(terms, xp.linalg.solve(matmul(known, terms), matmul(known, shifts)))


@compiled
def _at_mesh_points(W: Space, values: Array) -> Array:
    W = opaque(W)
    local = contract(W.element.values(W.mesh.geometry.points).round(14), take(values, W.cell_nodes).transpose(2, 0, 1))
    sums = xp.concatenate([local, xp.ones_like(local[:1])]).transpose(1, 2, 0)
    sums = scatter_add(xp.zeros((len(W.mesh.points), W.dim + 1), values.dtype), W.cell_points, sums)
    return sums[:, :-1] / xp.maximum(sums[:, -1:], 1)


def _unless_turned(W: Space, points: Array) -> Array:
    quality = _quality(stop_gradient(replace(W, mesh=replace(W.mesh, points=points), corners=None, remainders=None)))
    if is_traced(quality):
        return nan_unless((quality > 0).all(), points)
    if len(turned := np.flatnonzero(~(np.asarray(quality) > 0))):
        centre = ", ".join(
            f"{x:.6g}" for x in np.asarray(W.mesh.points)[np.asarray(W.cell_points)[:, turned[0]]].mean(0)
        )
        raise ValueError(
            f"these displacements turn {len(turned)} of the cells over, first cell {turned[0]} near ({centre}). Make "
            "them smaller, or let the parts beside the displaced ones move too."
        )
    return points
