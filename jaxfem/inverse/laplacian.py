"""The Laplacian of a domain or of a boundary part, with lumped masses, as arrays on the host."""

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfem.base.checks import require_finite
from jaxfem.base.drivers import compiled, driver, xp
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import is_traced, real
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.term import Domain
from jaxfem.reference.lattice import facet_nodes
from jaxfem.reference.quadrature import lobatto
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import choose_rule, default_rule
from jaxfem.spaces.size import is_small
from jaxfem.spaces.space import Space


class Laplacian(NamedTuple):
    """The stiffness matrix by sorted entries, and each node's share of the measure and of the measure of its `ends`.

    Of nodes that are periodic images, the first takes the entries of all.
    """

    rows: np.ndarray
    columns: np.ndarray
    entries: np.ndarray
    masses: np.ndarray
    ends: np.ndarray
    points: np.ndarray
    dim: int


def laplacian_on(W: Space, over: str | None) -> Laplacian:
    from scipy import sparse

    require_known(W)
    nodes = np.arange(W.n_dofs) if over is None else np.asarray(W.boundary_dofs(over))
    if over is not None and W.dim == 1:
        raise ValueError(f"in 1D the boundary {over!r} is a point, which holds no field. Use normal(mean, std).")
    stiffness, masses, ends = on_host(functools.partial(_element_entries, over=over), W)
    sources, numbers = periodic_sources(W, over), np.arange(W.n_dofs)
    numbers[nodes] = nodes if sources is None else nodes[sources]
    cells = numbers[W.cell_dofs]
    local = cells[_cells_of(W, over)].T
    first, second = (local[side].ravel() for side in np.triu_indices(len(local), 1))
    upper = sparse.csr_array((stiffness.ravel() * (first != second), (first, second)), (W.n_dofs,) * 2)[nodes][:, nodes]
    matrix, unread = upper + upper.T, numbers[nodes] != nodes
    matrix = (matrix - sparse.diags_array(matrix.sum(1) - unread)).tocoo()
    if over is None:
        seams = () if W.periodicity is None else W.periodicity.sides
        ends = _lumped(W, cells, "boundary", ends * ~np.isin(W.boundary("boundary").sides, seams))
    else:
        ends = _ends_of_part(W, numbers, over)
    masses = _lumped(W, cells, over, masses)[numbers[nodes]]
    points = np.reshape(W.points, (W.n_dofs, -1))[nodes]
    dim = W.dim - (over is not None)
    return Laplacian(matrix.row, matrix.col, matrix.data, masses, ends[nodes], points, dim)


def laplacian_at(positions: Any, over: str | None) -> Laplacian:
    """That of linear elements between increasing positions."""
    from scipy import sparse

    if is_traced(positions):
        raise TypeError("the positions are traced, but a prior is laid out on the host. Make them with NumPy.")
    require_finite(positions, "the positions")
    places = np.asarray(positions, float)
    if places.ndim != 1 or len(places) < 2 or (np.diff(places) <= 0).any() or over is not None:
        raise ValueError(
            "in place of a space, matern takes two or more increasing positions along one axis, and no over=. For "
            "points in 2D or 3D, pass lagrange(mesh)."
        )
    gaps, ends = np.diff(places), np.isin(places, places[[0, -1]]) * 1.0
    diagonal, masses = (np.r_[part, 0] + np.r_[0, part] for part in (1 / gaps, gaps / 2))
    matrix = sparse.diags_array([-1 / gaps, diagonal, -1 / gaps], offsets=[-1, 0, 1]).tocsr().tocoo()
    return Laplacian(matrix.row, matrix.col, matrix.data, masses, ends, places[:, None], 1)


def periodic_sources(W: Space, over: str | None = None) -> np.ndarray | None:
    """For each node of the space or of a part, the place among them of its first periodic image, if any has one."""
    if W.periodicity is None:
        return None
    nodes = np.arange(W.n_dofs) if over is None else np.asarray(W.boundary_dofs(over))
    _, firsts, classes = np.unique(np.asarray(W.periodicity.numbers)[nodes], return_index=True, return_inverse=True)
    return firsts[classes] if len(firsts) < len(nodes) else None


def require_known(W: Space) -> None:
    if is_traced(W):
        raise TypeError(
            "W is traced, but a prior's factors are laid out on the host. Make the prior outside the transformation, "
            "and pass it in or close over it."
        )


def on_host(function: Callable[[Space], Any], W: Space) -> Any:
    """A new thread is outside any trace, so the arrays are known even when the caller is under `jit`."""

    @standard_promotion
    def run(double: bool) -> Any:
        with jax.enable_x64(double), driver(numpy=is_small(W)):
            return jax.tree.map(lambda values: np.asarray(values, float), function(W))

    with ThreadPoolExecutor(1) as pool:
        return pool.submit(run, real() == np.float64).result()


@compiled
def _element_entries(W: Space, *, over: str | None) -> tuple[Array, Array, Array | None]:
    """The stiffness above the diagonal, and lumped masses in the domain and on its boundary. Cells come last."""
    domain, one = Domain(default_rule(W), over), xp.ones((1, 1), real())
    along = one
    if over is not None:
        normal = cell_geometry(W, domain.points(W)).normal
        along = xp.eye(W.dim, dtype=real())[:, :, None, None] - normal[:, None] * normal

    def lumped(domain: Domain) -> Array:
        """The diagonal, scaled to keep the cell's measure. Above degree 1, row sums can be zero or negative."""
        points, local = domain.points(W), np.arange(W.element.size)
        diagonal = Diffusion(None, one, domain).cell_entries(W, (local, local))
        return diagonal / diagonal.sum(0) * cell_geometry(W, points).weights(points).sum(0)

    first, second = np.triu_indices(W.element.size, 1)
    # Exactly integrated, quadrilaterals and hexahedra hardly resist a chequerboard, which lumped masses then excite.
    nodal = domain if W.mesh.cell.simplex else Domain(choose_rule(W, lobatto(W.degree + 1)), over)
    stiffness = Diffusion(along, None, nodal).cell_entries(W, (first, second))
    return stiffness, lumped(domain), lumped(domain._replace(boundary="boundary")) if over is None else None


def _cells_of(W: Space, name: str | None) -> Any:
    return slice(None) if name is None else np.asarray(W.boundary(name).sides) // len(W.mesh.cell.facets)


def _lumped(W: Space, cells: np.ndarray, name: str | None, local: np.ndarray) -> np.ndarray:
    return np.bincount(cells[_cells_of(W, name)].T.ravel(), local.ravel(), W.n_dofs)


def _ends_of_part(W: Space, numbers: np.ndarray, name: str) -> np.ndarray:
    """A part ends at the points, or in 3D the edges, that only one of its facets has."""
    cell, on_facet = W.mesh.cell, facet_nodes(W.mesh.cell, W.degree)
    cells, sides = np.divmod(np.asarray(W.boundary(name).sides), len(cell.facets))
    ridges = np.concatenate(
        [
            W.cell_dofs[cells[sides == a]][:, np.intersect1d(on_facet[a], on_facet[b])]
            for a, b in itertools.permutations(range(len(cell.facets)), 2)
            if len(set(cell.facets[a]) & set(cell.facets[b])) == W.dim - 1
        ]
    )
    _, firsts, counts = np.unique(np.sort(numbers[ridges]), axis=0, return_index=True, return_counts=True)
    ridges = ridges[firsts[counts == 1]]
    sizes = np.linalg.norm(np.ptp(np.asarray(W.points)[ridges], axis=1), axis=1) if W.dim == 3 else np.ones(len(ridges))
    return np.bincount(numbers[ridges].ravel(), np.repeat(sizes / ridges.shape[1], ridges.shape[1]), W.n_dofs)
