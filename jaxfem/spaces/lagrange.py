"""Building a Lagrange space, on the host."""

from typing import Any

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
from jaxfem.mesh.validity import jacobians
from jaxfem.reference.cells import Cell, vertex_weights
from jaxfem.reference.element import Element
from jaxfem.reference.jacobians import determinant
from jaxfem.spaces.curve import curve_order
from jaxfem.spaces.parts import bordering_nodes, number_parts, shared_parts
from jaxfem.spaces.space import Periodicity, Space, as_points, derived_fields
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
    mesh = host_mesh(mesh)
    return build_space(mesh, require_degree(mesh, degree), components, nodes, periodic, multigrid=True)


def require_degree(mesh: Mesh, degree: int) -> int:
    return require_count(degree, f"the degree in {mesh.dim}D", 1, MAX_DEGREE[mesh.dim - 1])


def build_space(
    mesh: Mesh, degree: int, components: int | None, nodes: str | None, periodic: Pairs | None, multigrid: bool
) -> Space:
    """Sparse factors have no use for `multigrid`'s patterns, which are most of the work. The mesh is on the host."""
    pairs = require_pairs(mesh, periodic)
    if components is not None:
        components = require_count(components, "components", 1, MAX_COMPONENTS)
    spacing = ("equispaced" if degree <= 3 else "gll") if nodes is None else nodes
    element = Element(mesh.cell, degree, require_choice(spacing, ("equispaced", "gll"), "nodes"))
    entries = mesh.n_cells * (element.size * (components or 1)) ** 2
    require_size("the space", entries, 32, "Use fewer cells or a lower degree.")
    numbers = number_nodes(mesh, degree)
    points = node_points(mesh, element, numbers)
    centre = np.mean(mesh.cell.vertices, axis=0)
    parts, periodicity = number_parts(mesh, element, numbers), None
    if pairs:
        periodicity = _periodicity(
            mesh, element, numbers, parts["boundaries"], points, components or 1, pairs, multigrid
        )
    arrays: dict[str, Any] = parts | {
        "cell_points": mesh.cells.T,
        "cell_nodes": numbers.T,
        "orientation": np.sign(determinant(jacobians(mesh.geometry, mesh.points, mesh.cells, centre))).astype(int),
        "search_order": curve_order(mesh.points, mesh.cells),
        "layout": _layout(mesh, element, numbers, points, components or 1, parts, multigrid and not pairs),
        "periodicity": periodicity,
    }
    corners = mesh.points.T.take(mesh.cells.T, axis=1)
    warn_if_stretched(corners, mesh.cell)
    with jax.ensure_compile_time_eval():
        corners = jax.device_put(corners)
    return Space(
        mesh,
        frozen(as_points(points)),
        padding=None,
        element=element,
        components=components,
        corners=corners,
        **on_device(arrays),
        **shared_parts(mesh, parts),
        **derived_fields(mesh, parts["boundaries"]),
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
