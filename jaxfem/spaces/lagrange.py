"""Building a Lagrange space, on the host."""

import jax
import numpy as np

from jaxfem.base.checks import require_choice, require_count
from jaxfem.base.drivers import bound_traces
from jaxfem.base.limits import MAX_DEGREE, require_size
from jaxfem.base.pytree import Named
from jaxfem.base.tracing import epsilon, on_device, real
from jaxfem.base.warn import warn
from jaxfem.mesh.mesh import Mesh, frozen, host_mesh
from jaxfem.mesh.numbering import node_points, number_nodes
from jaxfem.mesh.periodic import Pair, Pairs, match_parts, match_points, require_pairs
from jaxfem.mesh.quality import stretch
from jaxfem.mesh.topology import find_sides
from jaxfem.mesh.validity import jacobians
from jaxfem.reference.cells import Cell, vertex_weights
from jaxfem.reference.element import Element
from jaxfem.reference.jacobians import determinant
from jaxfem.reference.lattice import facet_nodes
from jaxfem.spaces.curve import curve_order
from jaxfem.spaces.space import Boundary, Periodicity, Space, as_points, derived_fields
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.graph import build_graph
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.periods import Periods, periods_of

# Beyond this, float64 may leave a result fewer than six digits.
MAX_STRETCH = 1e5
MAX_COMPONENTS = 16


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
    # Here, so that it never falls between two calls on one space, of which the second might then compile.
    bound_traces()
    return build_space(mesh, degree, components, nodes, periodic, multigrid=True)


def build_space(
    mesh: Mesh, degree: int, components: int | None, nodes: str | None, periodic: Pairs | None, multigrid: bool
) -> Space:
    """Sparse factors have no use for `multigrid`'s patterns, which are most of the work."""
    mesh = host_mesh(mesh)
    pairs = require_pairs(mesh, periodic)
    degree = require_count(degree, f"the degree in {mesh.dim}D", 1, MAX_DEGREE[mesh.dim - 1])
    if components is not None:
        components = require_count(components, "components", 1, MAX_COMPONENTS)
    spacing = ("equispaced" if degree <= 3 else "gll") if nodes is None else nodes
    element = Element(mesh.cell, degree, require_choice(spacing, ("equispaced", "gll"), "nodes"))
    entries = mesh.n_cells * (element.size * (components or 1)) ** 2
    require_size("the space", entries, 32, "Use fewer cells or a lower degree.")
    numbers = number_nodes(mesh, degree)
    points = node_points(mesh, element, numbers)
    centre = np.mean(mesh.cell.vertices, axis=0)
    boundaries = _boundaries(mesh, element, numbers)
    periodicity = _periodicity(mesh, element, numbers, points, components or 1, pairs, multigrid) if pairs else None
    arrays = (
        mesh.cells.T,
        numbers.T,
        np.sign(determinant(jacobians(mesh.geometry, mesh.points, mesh.cells, centre))).astype(int),
        _homes(numbers),
        boundaries,
        curve_order(mesh.points, mesh.cells),
        _layout(element, numbers, points, components or 1, boundaries, multigrid and not pairs),
    )
    corners = mesh.points.T.take(mesh.cells.T, axis=1)
    warn_if_stretched(corners, mesh.cell)
    with jax.ensure_compile_time_eval():
        corners = jax.device_put(corners)
    return Space(
        mesh,
        frozen(as_points(points)),
        *on_device(arrays),
        None,
        element,
        components,
        corners,
        periodicity=on_device(periodicity),
        **derived_fields(mesh, boundaries, len(points)),
    )


def warn_if_stretched(corners: np.ndarray, cell: Cell) -> None:
    """Rounding grows with the square of the stretch. A solve in float32 tests for that itself."""
    if cell.dim == 1 or real() != np.float64:
        return
    with np.errstate(all="ignore"):
        ratio = stretch(corners, cell)
    if MAX_STRETCH < ratio < np.inf:
        warn(
            f"the cells are on average {ratio:.0e} times as long as they are thick, so rounding may change results by "
            f"up to {min(epsilon() * ratio**2, 1):.0e} of their size. Remove slivers and use shorter cells, or "
            "model a thin layer in one dimension fewer."
        )


def _periodicity(
    mesh: Mesh,
    element: Element,
    numbers: np.ndarray,
    points: np.ndarray,
    components: int,
    pairs: tuple[Pair, ...],
    multigrid: bool,
) -> Periodicity:
    from scipy.sparse import coo_array, csgraph

    matches, parts, links = [match_parts(mesh, pair) for pair in pairs], _boundaries(mesh, element, numbers), []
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
    boundaries, periods = _boundaries(mesh, element, cell_nodes), periods_of([match.shift for match in matches])
    layout = _layout(element, cell_nodes, points[representatives], components, boundaries, multigrid, periods)
    sides = np.concatenate([match.sides for match in matches])
    straddling = frozenset(name for name, part in parts.items() if len(set(np.isin(part.sides, sides))) == 2)
    return Periodicity(
        classes, representatives, cell_nodes.T, _homes(cell_nodes), boundaries, layout, sides, pairs, straddling
    )


def _homes(numbers: np.ndarray) -> np.ndarray:
    """The last cell that holds a node, so that the nodes inside one edge or face all have the same."""
    homes = np.empty(numbers.max() + 1, np.int32)
    homes[numbers.ravel()] = np.arange(numbers.size)
    return homes


def _boundaries(mesh: Mesh, element: Element, numbers: np.ndarray) -> Named:
    return Named({name: _boundary(mesh, element, numbers, facets) for name, facets in mesh.boundaries.items()})


def _boundary(mesh: Mesh, element: Element, numbers: np.ndarray, facets: np.ndarray) -> Boundary:
    sides = find_sides(mesh.cell, mesh.cells, facets)
    cells, local = np.divmod(sides, len(mesh.cell.facets))
    homes = (cells[:, None] * element.size + facet_nodes(mesh.cell, element.degree)[local]).ravel()
    nodes, first = np.unique(numbers.ravel()[homes], return_index=True)
    return Boundary(sides, nodes, homes[first])


def _layout(
    element: Element,
    numbers: np.ndarray,
    points: np.ndarray,
    components: int,
    boundaries: Named,
    multigrid: bool,
    periods: Periods | None = None,
) -> Layout:
    if element.cell.dim == components == 1:
        in_a_row = element.degree * np.arange(len(numbers))[:, None] + np.arange(element.size)
        if np.array_equal(numbers, in_a_row):
            return Chain(len(numbers), element.degree)
    weights = vertex_weights(element.cell, element.points).round(14) if multigrid else None
    on_boundary = np.zeros(len(points), bool)
    for boundary in boundaries.values():
        on_boundary[boundary.nodes] = True
    return build_graph(numbers, points, on_boundary, components, weights, element.degree - 1, periods)
