"""Building a Lagrange space, on the host."""

from typing import Any

import numpy as np

from jaxfem.base.checks import require_choice, require_count
from jaxfem.base.limits import MAX_DEGREE
from jaxfem.base.pytree import replace
from jaxfem.mesh.jumps import Jumps, require_jumps, split_nodes
from jaxfem.mesh.mesh import Mesh, host_mesh
from jaxfem.mesh.periodic import OF_THE_MESH, Match, Pair, Pairs, match_parts, match_points, require_pairs
from jaxfem.reference.cells import vertex_weights
from jaxfem.reference.element import Element
from jaxfem.spaces.building import finished, numbered_space
from jaxfem.spaces.parts import bordering_nodes, number_parts
from jaxfem.spaces.space import Periodicity, Space
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.graph import Graph, build_graph
from jaxfem.sparsity.hierarchy import without_rotations
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.periods import Periods, periods_of


def lagrange(
    mesh: Mesh,
    degree: int = 1,
    components: int | None = None,
    nodes: str | None = None,
    *,
    periodic: Pairs | None = None,
    axisymmetric: bool = False,
    jumps: Jumps = None,
) -> Space:
    """The space of continuous piecewise polynomials. All work on the host is done here, once.

    Args:
        components: the length of a vector field's values, or None for a scalar field.
        nodes: "equispaced" (the default to degree 3) or "gll" (the default above).
        periodic: pairs of boundaries, such as [("left", "right")], that a translation matches. Arrays keep a value for
            every node, and solutions are equal on matched ones.
        axisymmetric: x[0] is the radius, and every integral and flux has its 2πr. In 1D that is a long cylinder.
        jumps: parts inside the mesh, such as ["joint"], on which u has a value on each side. Such a part is a crack,
            unless it has a `Contact`.

    Example:
        >>> fem.lagrange(fem.rectangle((0, 0), (2, 1), (4, 2)), degree=2)
        Space(degree 2, 45 nodes, 16 triangle cells)
    """
    mesh = host_mesh(mesh)
    degree, jumps = require_degree(mesh, degree), require_jumps(mesh, jumps)
    return build_space(mesh, degree, components, nodes, periodic, True, axisymmetric, jumps)


def scalar_space(V: Space) -> Space:
    """That of one component of a Lagrange space, which may be traced. For any other, linear elements on its mesh."""
    if not V.element.continuous:
        return lagrange(V.mesh, axisymmetric=V.axisymmetric)

    def unrotated(own: Any) -> Any:
        rotates = isinstance(getattr(own, "layout", None), Graph)
        return replace(own, layout=replace(own.layout, levels=without_rotations(own.layout.levels))) if rotates else own

    return V if V.components is None else replace(unrotated(V), components=None, periodicity=unrotated(V.periodicity))


def require_degree(mesh: Mesh, degree: int, least: int = 1) -> int:
    return require_count(degree, f"the degree in {mesh.dim}D", least, MAX_DEGREE[mesh.dim - 1])


def default_spacing(degree: int) -> str:
    return "equispaced" if degree <= 3 else "gll"


def build_space(
    mesh: Mesh,
    degree: int,
    components: int | None,
    nodes: str | None,
    periodic: Pairs | None,
    multigrid: bool,
    axisymmetric: bool = False,
    jumps: tuple[str, ...] = (),
) -> Space:
    """Sparse factors have no use for `multigrid`'s patterns, which are most of the work. The mesh is on the host."""
    pairs, spacing = require_pairs(mesh, periodic), default_spacing(degree) if nodes is None else nodes
    element = Element(mesh.cell, degree, require_choice(spacing, ("equispaced", "gll"), "nodes"))
    V, periodicity = numbered_space(mesh, element, components, axisymmetric, jumps), None
    numbers, points = V.cell_nodes.T, V.points.reshape(V.n_dofs, -1)
    # Sides are matched, and fronts are laid, as if there were no jumps.
    whole = numbered_space(mesh, element, components) if jumps else V
    unsplit = whole.cell_nodes.T
    if pairs:
        matches = [match_parts(mesh, pair) for pair in pairs]
        unsplit = _matched(whole, pairs, matches)[unsplit]
        periodicity = _periodicity(V, unsplit, pairs, matches, multigrid)
    layout = _layout(mesh, element, numbers, points, V.width, vars(V), multigrid and not pairs)
    return finished(replace(V, layout=layout, periodicity=periodicity), multigrid, unsplit)


def _matched(V: Space, pairs: tuple[Pair, ...], matches: list[Match]) -> np.ndarray:
    """A number for each node, which matched ones share."""
    from scipy.sparse import coo_array, csgraph

    points, links = V.points.reshape(V.n_dofs, -1), []
    for pair, match in zip(pairs, matches):
        first, second = (V.boundaries[name].nodes for name in pair)
        links.append([first, match_points(points, first, second, match.shift, pair)])
    # A corner is matched through several pairs, so the classes are the pieces of a graph.
    ends = np.concatenate(links, axis=1)
    graph = coo_array((np.ones(ends.shape[1]), tuple(ends)), (len(points),) * 2)
    count, classes = csgraph.connected_components(graph, directed=False)
    if count == 1:
        raise ValueError("these periodic pairs join all the nodes into one. Use more cells.")
    return classes


def _periodicity(
    V: Space, cell_nodes: np.ndarray, pairs: tuple[Pair, ...], matches: list[Match], multigrid: bool
) -> Periodicity:
    mesh, element, points = V.mesh, V.element, V.points.reshape(V.n_dofs, -1)
    for pair, match in zip(pairs, matches):
        if V.axisymmetric and abs(match.shift[0]) > OF_THE_MESH * np.ptp(points, axis=0).max():
            raise ValueError(f"{pair[0]!r} and {pair[1]!r} have other radii. About an axis, only z can be periodic.")
    sides, classes = np.concatenate([match.sides for match in matches]), np.empty(V.n_dofs, cell_nodes.dtype)
    cell_nodes = split_nodes(mesh, element, cell_nodes, V.jumps, sides) if V.jumps else cell_nodes
    classes[V.cell_nodes.T] = cell_nodes
    representatives = np.unique(classes, return_index=True)[1]
    own, periods = number_parts(mesh, element, cell_nodes), periods_of([match.shift for match in matches])
    layout = _layout(mesh, element, cell_nodes, points[representatives], V.width, own, multigrid, periods)
    straddling = frozenset(name for name, part in V.boundaries.items() if len(set(np.isin(part.sides, sides))) == 2)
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
