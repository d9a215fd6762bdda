"""Refinement, everywhere or of chosen cells."""

from typing import Any

import numpy as np

from jaxfem.base.checks import refuse_masked, require_count, require_name
from jaxfem.base.pytree import replace
from jaxfem.mesh.bisection import bisect
from jaxfem.mesh.grids import require_mesh_size
from jaxfem.mesh.mesh import Mesh, host_mesh
from jaxfem.mesh.numbering import node_points, number_nodes, vertex_nodes
from jaxfem.mesh.periodic import Pairs, require_pairs
from jaxfem.mesh.sides import OBLIQUE
from jaxfem.mesh.topology import all_facets, find_sides
from jaxfem.reference.cells import subcells, vertex_weights
from jaxfem.reference.element import Element
from jaxfem.reference.lattice import facet_nodes, find_nodes


def refine(mesh: Mesh, times: int = 1, *, where: Any = None, periodic: Pairs | None = None) -> Mesh:
    """Halve every edge, `times` over. Names and curved geometry are kept.

    Without `where`, cell c becomes the 2^dim cells from c × 2^dim on.

    Local refinement cuts neighbours through their longest edges, which keeps the cells' shapes regular. A tetrahedron
    is split along its shortest inner diagonal. A straight mesh of a curved shape stays a polygon.

    Args:
        where: the cells to refine, as a mask, their numbers or a region's name. It is for lines, triangles and
            tetrahedra. Other cells are cut as far as is needed to leave no hanging node.
        periodic: pairs of boundaries, as for `lagrange`, that are to stay matched.

    Example:
        >>> fem.refine(fem.interval(0, 1, 4), where=[0]).n_cells
        5
    """
    mesh = host_mesh(mesh)
    times, pairs = require_count(times, "times", 0, 31), require_pairs(mesh, periodic)
    if where is None:
        require_mesh_size(mesh.n_cells * 2 ** (mesh.dim * times), mesh.dim)
        for _ in range(times):
            mesh = _halve(mesh)
        return mesh
    chosen = _chosen(require_simplices(mesh, "refine(where=)"), where)
    require_mesh_size(int(chosen.sum()) * 2 ** (mesh.dim * times), mesh.dim)
    for _ in range(times if chosen.any() else 0):
        mesh, parents = bisect(mesh, chosen, pairs)
        chosen = chosen[parents]
    return mesh


def require_simplices(mesh: Mesh, call: str) -> Mesh:
    if not mesh.cell.simplex:
        raise ValueError(
            f"{call} cannot cut some {mesh.cell_type} cells without hanging nodes. Use triangles or tetrahedra, or "
            "refine everywhere."
        )
    return mesh


def _chosen(mesh: Mesh, where: Any) -> np.ndarray:
    refuse_masked(where, "where")
    given = mesh.regions[require_name(where, mesh.regions, "region")] if isinstance(where, str) else np.asarray(where)
    if given.dtype == bool and given.shape == (mesh.n_cells,):
        return given
    numbers = given.ndim == 1 and (
        given.size == 0 or given.dtype.kind in "iu" and 0 <= given.min() <= given.max() < mesh.n_cells
    )
    # Whole numbers that are all 0 or 1, one for each cell, may have been meant as a mask.
    if not numbers or len(given) == mesh.n_cells > 2 and given.max() <= 1:
        raise ValueError(
            f"where must be a mask of {mesh.n_cells} booleans, the numbers of some cells or a region's name, but it "
            f"holds {given.dtype} values of shape {given.shape}. For an estimate, pass estimate.values > threshold."
        )
    return np.isin(np.arange(mesh.n_cells), given)


def _with_shortest_diagonals(mesh: Mesh) -> Mesh:
    """A tetrahedron is cut along the line from the middle of its edge 02 to that of 13. Make that the shortest."""
    turns = np.array([[0, 1, 2, 3], [1, 2, 0, 3], [2, 0, 1, 3]])
    lines = np.array([1, -1, 1, -1])[np.argsort(turns)] @ (
        mesh.points[mesh.cells[:, :4]] - mesh.points[mesh.cells[:, :1]]
    )
    # Of two that are equally long, a grid's cells take the one that gives a finer grid.
    lengths = (lines**2).sum(2) - 1e-4 * (lines @ OBLIQUE) ** 2
    weights = np.rint(2 * vertex_weights(mesh.cell, mesh.geometry.points)).astype(int)
    orders = np.array([find_nodes(weights[:, turn], weights) for turn in turns])
    return replace(mesh, cells=np.take_along_axis(mesh.cells, orders[lengths.argmin(1)], 1))


def _halve(mesh: Mesh) -> Mesh:
    mesh = _with_shortest_diagonals(mesh) if mesh.cell_type == "tetrahedron" else mesh
    cell, order = mesh.cell, mesh.geometry.degree
    fine = Element(cell, 2 * order)
    numbers = number_nodes(mesh, fine)
    child_points = vertex_weights(cell, mesh.geometry.points) @ subcells(cell, 2) * order
    children = find_nodes(fine.lattice, np.rint(child_points).astype(int))
    child_facets = all_facets(cell, children)
    on_facet = np.array([child_facets[np.isin(child_facets, nodes).all(1)] for nodes in facet_nodes(cell, fine.degree)])

    kept = vertex_nodes(mesh, fine, numbers)

    def split_facets(facets: np.ndarray) -> np.ndarray:
        owner, local = np.divmod(find_sides(cell, mesh.cells, facets), len(cell.facets))
        return numbers[owner[:, None, None], on_facet[local]].reshape(-1, facets.shape[1])

    return Mesh(
        node_points(mesh, fine, numbers),
        numbers[:, children].reshape(-1, mesh.geometry.size),
        boundaries={name: split_facets(facets) for name, facets in mesh.boundaries.items()},
        regions={
            name: cells[:, None] * len(children) + np.arange(len(children)) for name, cells in mesh.regions.items()
        },
        point_sets={name: kept[points] for name, points in mesh.point_sets.items()},
    )
