"""One number for each Lagrange node, whichever way the cells that share it are turned."""

import numpy as np

from jaxfem.base.arrays import inverse_permutation
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.topology import vertex_set_keys
from jaxfem.reference.element import Element
from jaxfem.reference.lattice import find_nodes, lattice_weights


def number_nodes(mesh: Mesh, degree: int) -> np.ndarray:
    """Each cell's node numbers, (cells, nodes). Vertices come first, in the mesh's order.

    In 1D above degree 1, nodes are numbered from left to right instead.
    """
    weights = lattice_weights(mesh.cell, degree)
    vertices = mesh.cells[:, : len(mesh.cell.vertices)]
    if mesh.geometry.degree > 1:
        vertices = np.unique(vertices, return_inverse=True)[1].reshape(vertices.shape)
    numbers = np.empty((mesh.n_cells, len(weights)), np.int32)
    spans = np.count_nonzero(weights, axis=1)
    numbers[:, spans == 1] = vertices
    count = int(vertices.max()) + 1
    for span in np.unique(spans[spans > 1]):
        # The nodes inside one edge, face or cell are those that weigh on exactly its vertices.
        supports, which = np.unique(weights[spans == span] > 0, axis=0, return_inverse=True)
        corners = np.stack([vertices[:, support] for support in supports], axis=1)
        whole_cell = span == vertices.shape[1]
        keys = np.arange(mesh.n_cells) if whole_cell else vertex_set_keys(corners.reshape(-1, span))
        entities = np.unique(keys, return_inverse=True)[1].reshape(mesh.n_cells, -1)
        for k, support in enumerate(supports):
            nodes = np.flatnonzero(spans == span)[which.ravel() == k]
            ranks = np.arange(len(nodes)) if whole_cell else _ranks(weights[nodes][:, support], corners[:, k])
            numbers[:, nodes] = count + entities[:, k : k + 1] * len(nodes) + ranks
        count += (int(entities.max()) + 1) * len(nodes)
    return _left_to_right(mesh, numbers, degree) if mesh.dim == 1 and degree > 1 else numbers


def _ranks(weights: np.ndarray, corners: np.ndarray) -> np.ndarray:
    """An order for the nodes inside an edge or face that depends only on its vertices' numbers."""
    if len(weights) == 1:
        return np.zeros(1, int)
    turns = np.argsort(corners, axis=1)
    _, first, which = np.unique(turns @ 4 ** np.arange(turns.shape[1]), return_index=True, return_inverse=True)
    return np.array([np.argsort(np.lexsort(weights[:, turn].T)) for turn in turns[first]])[which]


def _left_to_right(mesh: Mesh, numbers: np.ndarray, degree: int) -> np.ndarray:
    order = np.argsort(node_points(mesh, Element(mesh.cell, degree), numbers)[:, 0], kind="stable")
    return inverse_permutation(order)[numbers]


def node_points(mesh: Mesh, element: Element, numbers: np.ndarray) -> np.ndarray:
    """The position of every node, (nodes, dim)."""
    if element.degree == mesh.geometry.degree == 1:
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
    corners = find_nodes(element.lattice, element.degree * np.array(mesh.cell.vertices))
    nodes = np.zeros(len(mesh.points), int)
    nodes[mesh.cells[:, : len(corners)]] = numbers[:, corners]
    return nodes
