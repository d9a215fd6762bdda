"""Building a Lagrange space, on the host."""

from typing import Any

import numpy as np

from jaxfem.base.checks import require_choice, require_count
from jaxfem.base.limits import MAX_DEGREE
from jaxfem.base.pytree import Named, replace
from jaxfem.mesh.mesh import Mesh, host_mesh
from jaxfem.mesh.periodic import Pair, Pairs, match_parts, match_points, require_pairs
from jaxfem.reference.cells import vertex_weights
from jaxfem.reference.element import Element
from jaxfem.spaces.building import finished, numbered_space
from jaxfem.spaces.parts import bordering_nodes, number_parts
from jaxfem.spaces.space import Periodicity, Space
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.graph import build_graph
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.periods import Periods, periods_of


def lagrange(
    mesh: Mesh,
    degree: int = 1,
    components: int | None = None,
    nodes: str | None = None,
    *,
    periodic: Pairs | None = None,
) -> Space:
    """The space of continuous piecewise polynomials. All work on the host is done here, once.

    Args:
        components: the length of a vector field's values, or None for a scalar field.
        nodes: "equispaced" (the default to degree 3) or "gll" (the default above).
        periodic: pairs of boundaries, such as [("left", "right")], that a translation matches. Arrays keep a value for
            every node, and solutions are equal on matched ones.

    Example:
        >>> fem.lagrange(fem.rectangle((0, 0), (2, 1), (4, 2)), degree=2)
        Space(degree 2, 45 nodes, 16 triangle cells)
    """
    mesh = host_mesh(mesh)
    return build_space(mesh, require_degree(mesh, degree), components, nodes, periodic, multigrid=True)


def require_degree(mesh: Mesh, degree: int, least: int = 1) -> int:
    return require_count(degree, f"the degree in {mesh.dim}D", least, MAX_DEGREE[mesh.dim - 1])


def default_spacing(degree: int) -> str:
    return "equispaced" if degree <= 3 else "gll"


def build_space(
    mesh: Mesh, degree: int, components: int | None, nodes: str | None, periodic: Pairs | None, multigrid: bool
) -> Space:
    """Sparse factors have no use for `multigrid`'s patterns, which are most of the work. The mesh is on the host."""
    pairs, spacing = require_pairs(mesh, periodic), default_spacing(degree) if nodes is None else nodes
    element = Element(mesh.cell, degree, require_choice(spacing, ("equispaced", "gll"), "nodes"))
    V, periodicity = numbered_space(mesh, element, components), None
    numbers, points = V.cell_nodes.T, V.points.reshape(V.n_dofs, -1)
    if pairs:
        periodicity = _periodicity(mesh, element, numbers, V.boundaries, points, V.width, pairs, multigrid)
    layout = _layout(mesh, element, numbers, points, V.width, vars(V), multigrid and not pairs)
    return finished(replace(V, layout=layout, periodicity=periodicity), with_fronts=multigrid)


def _periodicity(
    mesh: Mesh,
    element: Element,
    numbers: np.ndarray,
    parts: Named,
    points: np.ndarray,
    components: int,
    pairs: tuple[Pair, ...],
    multigrid: bool,
) -> Periodicity:
    from scipy.sparse import coo_array, csgraph

    matches, links = [match_parts(mesh, pair) for pair in pairs], []
    for pair, match in zip(pairs, matches):
        first, second = (parts[name].nodes for name in pair)
        links.append([first, match_points(points, first, second, match.shift, pair)])
    # A corner is matched through several pairs, so the classes are the pieces of a graph.
    ends = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(points),) * 2)
    count, classes = csgraph.connected_components(graph, directed=False)
    if count == 1:
        raise ValueError("these periodic pairs join all the nodes into one. Use more cells.")
    representatives, cell_nodes = np.unique(classes, return_index=True)[1], classes[numbers]
    own, periods = number_parts(mesh, element, cell_nodes), periods_of([match.shift for match in matches])
    layout = _layout(mesh, element, cell_nodes, points[representatives], components, own, multigrid, periods)
    sides = np.concatenate([match.sides for match in matches])
    straddling = frozenset(name for name, part in parts.items() if len(set(np.isin(part.sides, sides))) == 2)
    return Periodicity(
        classes, representatives, cell_nodes.T, **own, layout=layout, sides=sides, pairs=pairs, straddling=straddling
    )


def _layout(
    mesh: Mesh,
    element: Element,
    numbers: np.ndarray,
    points: np.ndarray,
    components: int,
    parts: dict[str, Any],
    multigrid: bool,
    periods: Periods | None = None,
) -> Layout:
    if element.cell.dim == components == 1:
        in_a_row = element.degree * np.arange(len(numbers))[:, None] + np.arange(element.size)
        if np.array_equal(numbers, in_a_row):
            return Chain(len(numbers), element.degree)
    weights = vertex_weights(element.cell, element.points).round(14) if multigrid else None
    on_boundary = bordering_nodes(mesh, numbers, parts)
    return build_graph(numbers, points, on_boundary, components, weights, element.degree - 1, periods)
