"""One number for each unknown of any element, whichever way the cells that share it are turned.

For Lagrange's nodes a turn is a permutation, which the numbers take up. Other elements keep a code for each edge and
face, and `turned` applies Basix's matrix for it.
"""

import numpy as np

from jaxfem.base.arrays import inverse_permutation
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.topology import vertex_set_keys
from jaxfem.reference.element import Element
from jaxfem.reference.lattice import lattice_weights
from jaxfem.reference.mapped import MappedElement

AnyElement = Element | MappedElement


def number_nodes(mesh: Mesh, element: AnyElement) -> np.ndarray:
    """Each cell's node numbers, (cells, nodes): those on vertices in the mesh's order, then on edges, faces and cells.

    In 1D above degree 1, continuous nodes are numbered from left to right instead.
    """
    vertices = mesh.cells[:, : len(mesh.cell.vertices)]
    if mesh.geometry.degree > 1:
        vertices = np.unique(vertices, return_inverse=True)[1].reshape(vertices.shape)
    numbers, count = np.empty((mesh.n_cells, element.size), np.int32), 0
    for corners, nodes in element.entities:
        shared, span = corners.shape[1] < vertices.shape[1], corners.shape[1]
        if not shared:
            entities = np.arange(mesh.n_cells)[:, None]
        elif span == 1:
            entities = vertices[:, corners[:, 0]]
        else:
            keys = vertex_set_keys(vertices[:, corners].reshape(-1, span))
            entities = np.unique(keys, return_inverse=True)[1].reshape(mesh.n_cells, -1)
        for k, (own, inside) in enumerate(zip(corners, nodes)):
            ranks = np.arange(len(inside))
            # Turning an entity only permutes Lagrange's nodes, so their numbers take that up.
            if shared and element.nodal and len(inside) > 1:
                ranks = _ranks(lattice_weights(mesh.cell, element.degree)[inside][:, own], vertices[:, own])
            numbers[:, inside] = count + entities[:, k : k + 1] * len(inside) + ranks
        count += (int(entities.max()) + 1) * nodes.shape[1]
    in_a_row = mesh.dim == 1 and element.degree > 1 and element.continuous
    return _left_to_right(mesh, numbers, element.degree) if in_a_row else numbers


def turn_codes(mesh: Mesh, corners: np.ndarray) -> np.ndarray:
    """How each cell's edges or faces (entities, cells) lie, beside an order that all their cells agree on.

    That order starts at the lowest vertex, and goes on to its lower neighbour.
    """
    vertices = mesh.cells.T[corners]
    first, count = vertices.argmin(1, keepdims=True), corners.shape[1]
    if count == 2:
        return first[:, 0]
    before, after = (np.take_along_axis(vertices, (first + step) % count, 1) for step in (-1, 1))
    return (2 * first + (after > before))[:, 0]


def _ranks(weights: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """An order for the nodes inside an edge or face that depends only on its vertices' numbers."""
    turns = np.argsort(corners, axis=1)
    _, first, which = np.unique(turns @ 4 ** np.arange(turns.shape[1]), return_index=True, return_inverse=True)
    return np.array([np.argsort(np.lexsort(weights[:, turn].T)) for turn in turns[first]])[which]


def _left_to_right(mesh: Mesh, numbers: np.ndarray, degree: int) -> np.ndarray:
    order = np.argsort(node_points(mesh, Element(mesh.cell, degree), numbers)[:, 0], kind="stable")
    return inverse_permutation(order)[numbers]


def node_points(mesh: Mesh, element: AnyElement, numbers: np.ndarray) -> np.ndarray:
    """The position of every node, (nodes, dim)."""
    if element.degree == mesh.geometry.degree == 1 and np.array_equal(numbers, mesh.cells):
        return mesh.points
    points = np.empty((numbers.max() + 1, mesh.dim))
    local = mesh.points[mesh.cells.T]
    for weights, nodes in zip(mesh.geometry.values(element.points), numbers.T):
        # Offsets from the nearest mesh point put a node on the side x = 1 at exactly 1.
        nearest = local[weights.argmax()]
        points[nodes] = nearest + sum(weights[k] * (local[k] - nearest) for k in np.flatnonzero(weights))
    return points


def vertex_nodes(mesh: Mesh, element: Element, numbers: np.ndarray) -> np.ndarray:
    """For each of the mesh's points that is a vertex, its node."""
    corners = element.vertex_nodes[:, 0]
    nodes = np.zeros(len(mesh.points), int)
    nodes[mesh.cells[:, : len(corners)]] = numbers[:, corners]
    return nodes
