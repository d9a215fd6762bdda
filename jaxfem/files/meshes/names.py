"""From a file's groups of facets and of nodes to a mesh's boundaries and point sets."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.mesh.mesh import Mesh, vertex_numbers, with_parts
from jaxfem.mesh.topology import all_facets, find_sides

Groups = dict[str, np.ndarray]


def merged_groups(entries: Iterable[tuple[str, np.ndarray]]) -> Groups:
    """A name that stands several times keeps all that it names."""
    groups = defaultdict(list)
    for name, rows in entries:
        groups[name].append(rows)
    return {name: np.concatenate(parts) for name, parts in groups.items() if sum(map(len, parts))}


def joined_groups(tables: list[tuple[np.ndarray, Groups]]) -> tuple[np.ndarray, Groups]:
    """Tables of cells as one, with the rows of their groups."""
    offsets = np.cumsum([0, *(len(cells) for cells, _ in tables)])
    entries = ((name, rows + offset) for (_, groups), offset in zip(tables, offsets) for name, rows in groups.items())
    return np.concatenate([cells for cells, _ in tables]), merged_groups(entries)


def with_names(
    mesh: Mesh,
    renumber: np.ndarray,
    facets: list[tuple[np.ndarray, Groups]],
    node_sets: Groups,
    lower: Groups,
    source: str,
) -> Mesh:
    """`renumber` has the mesh's number for each of the file's points, or -1.

    A node set is a boundary if it covers facets. `lower` has the nodes of groups of points, and in 3D of lines.
    """
    boundaries, points, is_vertex = _of_facets(mesh, facets, renumber, source), [], np.zeros(len(mesh.points), bool)
    is_vertex[vertex_numbers(mesh)] = True

    def vertices(name: str, members: np.ndarray) -> np.ndarray:
        nodes = renumber[members[(members >= 0) & (members < len(renumber))]]
        if len(nodes := np.unique(nodes[nodes >= 0])) and not is_vertex[nodes].any():
            warn(f"in {source}, {name!r} has only nodes between the cells' corners, and was left out.")
        return nodes[is_vertex[nodes]]

    for name, members in node_sets.items():
        if name in boundaries or not len(nodes := vertices(name, members)):
            continue
        covered, loose = _covered_facets(mesh, name, nodes)
        if len(covered):
            boundaries[name] = covered
        if len(covered) and len(loose):
            warn(
                f"in {source}, {len(loose)} of the nodes of {name!r} lie on no facet that it covers. The boundary "
                f"{name!r} has its facets, and the point set {name + '_points'!r} has those nodes."
            )
        points.append((name, loose))
    # Programs that tag everything give 0 to what has no group.
    points += [(name, vertices(name, members)) for name, members in lower.items() if name != "0"]
    taken = {"boundary", *boundaries, *mesh.regions}
    return with_parts(mesh, boundaries, {}, merged_groups((_free(name, taken), nodes) for name, nodes in points))


def _free(name: str, taken: set[str]) -> str:
    return _free(f"{name}_points", taken) if name in taken else name


def _of_facets(mesh: Mesh, tables: list[tuple[np.ndarray, Groups]], renumber: np.ndarray, source: str) -> Groups:
    corners = len(mesh.cell.facets[0])
    trimmed = [(cells[:, :corners], groups) for cells, groups in tables if cells.shape[1] >= corners]
    if not trimmed:
        return {}
    (cells, groups), boundaries = joined_groups(trimmed), {}
    facets = renumber[cells]
    sides = np.full(len(facets), -1)
    sides[(facets >= 0).all(1)] = find_sides(mesh.cell, mesh.cells, facets[(facets >= 0).all(1)])
    for name, rows in groups.items():
        if name == "0":
            # Programs that tag every facet give this to all the inner ones.
            rows = rows[~np.isin(sides[rows], mesh.neighbours)]
        fitting = sides[rows] >= 0
        if fitting.any():
            boundaries[name] = facets[rows[fitting]]
        if not fitting.all() and (fitting.any() or name != "0"):
            warn(f"in {source}, {'part of ' * bool(fitting.any())}{name!r} is no cell's facet, and was left out.")
    return boundaries


def _covered_facets(mesh: Mesh, name: str, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The outside facets that a set of vertices covers, or else an inner surface; and the vertices that are left."""
    chosen, outside = np.zeros(len(mesh.points), bool), mesh.boundaries["boundary"]
    chosen[nodes] = True
    corners, covered = mesh.cells[:, : len(mesh.cell.vertices)], outside[chosen[outside].all(1)]
    if len(nodes) < outside.shape[1]:
        return covered, nodes
    # Abaqus/CAE saves a set of edges or faces as its nodes and the cells beside them, and a body with all its nodes.
    if name in mesh.regions and chosen[corners[mesh.regions[name]]].all():
        return outside[:0], nodes[:0]
    if len(covered) and len(np.unique(covered)) == len(nodes):
        return covered, nodes[:0]
    counts = chosen[corners].sum(1)
    filled = corners[counts == corners.shape[1]]
    if not len(covered) and not len(filled):
        beside = all_facets(mesh.cell, mesh.cells[counts >= outside.shape[1]])
        covered = beside[chosen[beside].all(1)]
    # A set of whole cells, such as that of all the nodes, stands for their outside.
    return covered, np.setdiff1d(nodes, np.append(covered, filled)) if len(covered) else nodes
