"""Uniform refinement."""

import numpy as np

from jaxfem.base.checks import require_count
from jaxfem.mesh.grids import require_mesh_size
from jaxfem.mesh.mesh import Mesh, host_mesh
from jaxfem.mesh.numbering import node_points, number_nodes
from jaxfem.mesh.topology import all_facets, find_sides
from jaxfem.reference.cells import subcells, vertex_weights
from jaxfem.reference.element import Element
from jaxfem.reference.lattice import facet_nodes, find_nodes


def refine(mesh: Mesh, times: int = 1) -> Mesh:
    """Halve every edge, `times` over. Names and curved geometry are kept.

    Cell c becomes the 2^dim cells from c × 2^dim on.
    """
    mesh = host_mesh(mesh)
    times = require_count(times, "times", 0, 31)
    require_mesh_size(mesh.n_cells * 2 ** (mesh.dim * times), mesh.dim)
    for _ in range(times):
        mesh = _halve(mesh)
    return mesh


def _halve(mesh: Mesh) -> Mesh:
    cell, order = mesh.cell, mesh.geometry.degree
    fine = Element(cell, 2 * order)
    numbers = number_nodes(mesh, fine.degree)
    child_points = vertex_weights(cell, mesh.geometry.points) @ subcells(cell, 2) * order
    children = find_nodes(fine.lattice, np.rint(child_points).astype(int))
    child_facets = all_facets(cell, children)
    on_facet = np.array([child_facets[np.isin(child_facets, nodes).all(1)] for nodes in facet_nodes(cell, fine.degree)])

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
    )
