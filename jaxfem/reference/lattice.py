"""The order of a cell's nodes."""

import functools
import itertools

import numpy as np

from jaxfem.reference.cells import TRIANGLE, Cell, spanning_edges, vertex_weights


def lattice(cell: Cell, degree: int) -> np.ndarray:
    """Integer coordinates (nodes, dim) of the nodes, which are these over the degree when equispaced.

    A line's run from left to right. Others are in VTK's order: vertices, edges, faces, interior.
    """
    if cell.dim == 1:
        return np.arange(degree + 1)[:, None]
    if degree <= 0:
        return np.zeros((int(degree == 0), cell.dim), int)
    vertices = np.array(cell.vertices)
    parts = [degree * vertices]
    for entity in (*cell.edges, *cell.faces):
        corners = vertices[list(entity)]
        edges = spanning_edges(corners)
        inside = _simplex_interior(TRIANGLE, degree) if len(entity) == 3 else _box_interior(len(edges), degree)
        parts.append(degree * corners[0] + inside @ edges)
    parts.append(_simplex_interior(cell, degree) if cell.simplex else _box_interior(cell.dim, degree))
    return np.concatenate(parts)


def _simplex_interior(cell: Cell, degree: int) -> np.ndarray:
    return lattice(cell, degree - cell.dim - 1) + 1


def _box_interior(dim: int, degree: int) -> np.ndarray:
    return np.array(list(itertools.product(range(1, degree), repeat=dim)), int).reshape(-1, dim)[:, ::-1]


def find_nodes(nodes: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Where each of the lattice points `wanted` (..., dim) stands in `nodes`."""
    table = np.full(nodes.max(0) + 1, -1)
    table[tuple(nodes.T)] = np.arange(len(nodes))
    return table[tuple(np.moveaxis(wanted, -1, 0))]


def lattice_weights(cell: Cell, degree: int) -> np.ndarray:
    """Each node as whole-number weights on the vertices, which every cell that shares it agrees on."""
    return np.rint(vertex_weights(cell, lattice(cell, degree) / degree) * degree**cell.dim).astype(int)


@functools.cache
def facet_nodes(cell: Cell, degree: int) -> np.ndarray:
    """The nodes (facets, nodes a facet) that lie on each facet."""
    weights = lattice_weights(cell, degree)
    return np.array([np.flatnonzero(~np.delete(weights, facet, axis=1).any(1)) for facet in cell.facets])


def nearest_nodes(cell: Cell, degree: int, higher: int) -> np.ndarray:
    """For each node, a nearby one of a higher degree, inside the same vertex, edge, face or cell. No two share one."""
    ours, theirs = (lattice_weights(cell, each) > 0 for each in (degree, higher))
    distances = np.linalg.norm(lattice(cell, degree)[:, None] / degree - lattice(cell, higher) / higher, axis=2)
    distances[(ours[:, None] != theirs).any(2)] = np.inf
    nearest = np.empty(len(ours), int)
    for node, row in enumerate(distances):
        nearest[node] = row.argmin()
        distances[:, nearest[node]] = np.inf
    return nearest
