"""A mesh's named parts, in the node numbers of a space."""

from typing import Any

import numpy as np

from jaxfem.base.pytree import Named, pytree, static
from jaxfem.mesh.mesh import Mesh, find_memberships
from jaxfem.mesh.numbering import AnyElement
from jaxfem.mesh.sides import both_sides, in_region
from jaxfem.mesh.topology import cell_heights


@pytree
class NodeSet:
    """A part's nodes, and for each a place in the cells at which a coefficient gives its value."""

    nodes: np.ndarray
    homes: np.ndarray


@pytree
class Boundary(NodeSet):
    """A part with facets, as side numbers. If some lie inside the mesh, `opposite` has the other side of each.

    `borders` names the regions that have exactly one side of every facet, and `divides` those that have exactly one
    side of some facet inside the mesh.
    """

    sides: np.ndarray
    opposite: np.ndarray | None = None
    borders: frozenset[str] = static(default=frozenset())
    divides: frozenset[str] = static(default=frozenset())

    @property
    def all_sides(self) -> list[Any]:
        return [self.sides] if self.opposite is None else [self.sides, self.opposite]


def number_parts(mesh: Mesh, element: AnyElement, numbers: np.ndarray) -> dict[str, Any]:
    """The fields `homes`, `boundaries` and `node_sets` of a space with these node numbers (cells, k).

    Of the cells at a node, its home is the one that lies furthest in a fixed direction. So the nodes inside one edge
    or face all have the same, and it does not depend on the numbering.
    """
    heights = cell_heights(mesh.points, mesh.cells)

    def node_set(cells: np.ndarray, local: np.ndarray) -> NodeSet:
        order = np.argsort(heights[cells], kind="stable")
        places = (cells[:, None].astype(np.int64) * element.size + local)[order].ravel()
        homes = np.full(count, -1, np.int32)
        homes[numbers.ravel()[places]] = places
        return NodeSet(nodes := np.flatnonzero(homes >= 0), homes[nodes])

    def boundary(facets: np.ndarray) -> Boundary:
        both = both_sides(mesh, facets)
        inside = both[0] != both[1]
        cells, local = np.divmod(both, len(mesh.cell.facets))
        first, second = numbers[cells[..., None], element.facet_nodes[local]]
        shared = np.array_equal(np.sort(first), np.sort(second))
        cells, local = (cells[0], local[0]) if shared else (cells.ravel(), local.ravel())
        held = {name: in_region(mesh, name, both) for name in mesh.regions}
        return Boundary(
            **vars(node_set(cells, element.facet_nodes[local])),
            sides=both[0],
            opposite=both[1] if inside.any() else None,
            borders=frozenset(name for name, (one, other) in held.items() if (one != other & inside).all()),
            divides=frozenset(name for name, (one, other) in held.items() if (one != other).any()),
        )

    def point_set(points: np.ndarray) -> NodeSet:
        at_vertices = element.vertex_nodes
        cells, corners = np.nonzero(np.isin(mesh.cells[:, : len(at_vertices)], points))
        return node_set(cells, at_vertices[corners])

    count, every = int(numbers.max()) + 1, np.arange(element.size)
    homes = node_set(np.arange(mesh.n_cells), every).homes
    node_sets = {name: node_set(cells, every) for name, cells in mesh.regions.items() if name not in mesh.boundaries}
    return {
        "homes": homes,
        "boundaries": Named({name: boundary(facets) for name, facets in mesh.boundaries.items()}),
        "node_sets": Named(node_sets | {name: point_set(points) for name, points in mesh.point_sets.items()}),
    }


def bordering_nodes(mesh: Mesh, numbers: np.ndarray, parts: dict[str, Any]) -> np.ndarray:
    """A mask of the nodes that a Dirichlet condition can hold beside free ones."""
    mask, cells_at = np.zeros(len(parts["homes"]), bool), np.bincount(numbers.ravel())
    for name, part in {**parts["node_sets"], **parts["boundaries"]}.items():
        nodes = part.nodes
        if name not in mesh.boundaries and name not in mesh.point_sets:
            nodes = nodes[np.bincount(numbers[mesh.regions[name]].ravel())[nodes] < cells_at[nodes]]
        mask[nodes] = True
    return mask


def shared_parts(mesh: Mesh, parts: dict[str, Any]) -> dict[str, Any]:
    """The fields `overlaps` and `covers` of a space with these parts."""
    nodes = {name: part.nodes for name, part in {**parts["node_sets"], **parts["boundaries"]}.items()}
    both = {name: np.sort([part.sides, part.all_sides[-1]], axis=0) for name, part in parts["boundaries"].items()}
    named = np.concatenate(list(both.values()), axis=1)
    named = named[:, np.unique(named[0], return_index=True)[1]]
    facets = {name: np.searchsorted(named[0], sides[0]) for name, sides in both.items()}
    regions = [name for name in parts["node_sets"] if name not in mesh.point_sets]
    facets |= {name: np.flatnonzero(in_region(mesh, name, named).any(0)) for name in regions}
    return {
        "overlaps": find_memberships(nodes, len(parts["homes"])),
        "covers": find_memberships(facets, named.shape[1]),
    }
