"""The Lagrange space on a mesh."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.checks import Numbers, require_choice, require_count, require_name, require_real, require_type
from jaxfem.base.limits import MAX_DEGREE, require_size
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import Named, pytree, replace, static
from jaxfem.base.tracing import epsilon, is_traced, on_device, opaque, real
from jaxfem.base.warn import warn
from jaxfem.mesh.mesh import Mesh, find_memberships, frozen, host_mesh
from jaxfem.mesh.numbering import node_points, number_nodes
from jaxfem.mesh.quality import stretch
from jaxfem.mesh.topology import find_sides
from jaxfem.mesh.validity import jacobians
from jaxfem.reference.cells import Cell, vertex_weights
from jaxfem.reference.element import Element
from jaxfem.reference.jacobians import determinant
from jaxfem.reference.lattice import facet_nodes
from jaxfem.spaces.corners import look_up
from jaxfem.spaces.curve import curve_order
from jaxfem.spaces.remainders import corner_remainders, is_far, warn_if_rounded
from jaxfem.spaces.rim import rim_bulge
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.graph import build_graph
from jaxfem.sparsity.layout import Layout

# Beyond this, float64 may leave a result fewer than six digits.
MAX_STRETCH = 1e5
MAX_COMPONENTS = 16


@pytree
class Boundary:
    """A named part: its facets as side numbers, its nodes, and where on those facets each node stands."""

    sides: np.ndarray
    nodes: np.ndarray
    homes: np.ndarray


@pytree
class Space:
    """Continuous Lagrange elements on a mesh. Made by `lagrange`.

    Index arrays have the cell axis last. A node's *home* is cell × nodes a cell + its local number, for
    one of the cells that hold it. `orientation` is the sign of each cell's Jacobian as it was built.
    """

    mesh: Mesh
    points: np.ndarray
    cell_points: np.ndarray
    cell_nodes: np.ndarray
    orientation: np.ndarray
    homes: np.ndarray
    boundaries: Named
    search_order: np.ndarray
    layout: Layout
    # Nodes that only pad a space to a common size. Their cells have orientation 0.
    padding: np.ndarray | None
    element: Element = static()
    components: int | None = static()
    # The mesh's points at `cell_points`, to be read through `recall`.
    corners: Array | None = None
    # What float32 drops from those, and whether that is much beside the size of the mesh.
    remainders: Array | None = None
    far: bool = static(default=False)
    # The share of the mesh's size by which a curved boundary may lie outside it.
    bulge: Any = None
    # Every set of boundaries that some node lies on.
    overlaps: frozenset[frozenset[str]] = static(default=frozenset())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Spaces were once stored without the fields that `_derived` gives."""
        vars(self).update(
            state
            if "overlaps" in state
            else state | _derived(host_mesh(state["mesh"]), state["boundaries"], len(state["homes"]))
        )

    @property
    def degree(self) -> int:
        return self.element.degree

    @property
    def dim(self) -> int:
        return self.mesh.dim

    @property
    def n_dofs(self) -> int:
        """The number of nodes. A field with components has that many values at each."""
        return len(self.homes)

    @property
    def n_cells(self) -> int:
        return self.mesh.n_cells

    @property
    def cell_dofs(self) -> Any:
        """Each cell's nodes, (cells, k)."""
        return (self.cell_nodes if is_traced(self.cell_nodes) else np.asarray(self.cell_nodes)).T

    @property
    def value_shape(self) -> tuple[int, ...]:
        return () if self.components is None else (self.components,)

    @property
    def width(self) -> int:
        """The number of values at a node."""
        return self.components or 1

    def boundary(self, name: str) -> Boundary:
        return self.boundaries[require_name(name, self.boundaries, "boundary")]

    def boundary_dofs(self, name: str) -> Any:
        """The nodes on a named boundary."""
        return self.boundary(name).nodes

    def __repr__(self) -> str:
        components = "" if self.components is None else f" × {self.components} components"
        return (
            f"Space(degree {self.degree}, {self.n_dofs} nodes{components}, {self.n_cells} {self.mesh.cell_type} cells)"
        )


def lagrange(mesh: Mesh, degree: int = 1, components: int | None = None, nodes: str | None = None) -> Space:
    """The space of continuous piecewise polynomials. All work on the host is done here, once.

    Args:
        components: the length of a vector field's values, or None for a scalar field.
        nodes: "equispaced" (the default to degree 3) or "gll" (the default above).
    """
    mesh = host_mesh(mesh)
    degree = require_count(degree, f"the degree in {mesh.dim}D", 1, MAX_DEGREE[mesh.dim - 1])
    if components is not None:
        components = require_count(components, "components", 1, MAX_COMPONENTS)
    spacing = ("equispaced" if degree <= 3 else "gll") if nodes is None else nodes
    element = Element(mesh.cell, degree, require_choice(spacing, ("equispaced", "gll"), "nodes"))
    entries = mesh.n_cells * (element.size * (components or 1)) ** 2
    require_size("the space", entries, 32, "Use fewer cells or a lower degree.")
    numbers = number_nodes(mesh, degree)
    points = node_points(mesh, element, numbers)
    homes = np.empty(len(points), np.int32)
    homes[numbers.ravel()] = np.arange(numbers.size)
    centre = np.mean(mesh.cell.vertices, axis=0)
    boundaries = Named({name: _boundary(mesh, element, numbers, facets) for name, facets in mesh.boundaries.items()})
    arrays = (
        mesh.cells.T,
        numbers.T,
        np.sign(determinant(jacobians(mesh.geometry, mesh.points, mesh.cells, centre))).astype(int),
        homes,
        boundaries,
        curve_order(mesh.points, mesh.cells),
        _layout(element, numbers, points, components or 1, boundaries),
    )
    corners = mesh.points.T.take(mesh.cells.T, axis=1)
    _warn_if_stretched(corners, mesh.cell)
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
        **_derived(mesh, boundaries, len(points)),
    )


@standard_promotion
def move(V: Space, points: Numbers) -> Space:
    """The same space on moved mesh points. Traceable, so shapes have gradients.

    A solve fails, and an integral is NaN, if the move turns a cell inside out.
    """
    require_space(V)
    moved = require_real(points, "the points")
    moved = moved[:, None] if V.dim == 1 and moved.ndim == 1 else moved
    if moved.shape != V.mesh.points.shape:
        raise ValueError(
            f"move needs new values for V.mesh.points, of shape {V.mesh.points.shape}, but got shape {moved.shape}."
        )
    nodes, corners = _moved_places(V, moved)
    far = V.far if is_traced(points) else is_far(np.asarray(points, float).reshape(moved.shape))
    if not is_traced(corners):
        _warn_if_stretched(np.asarray(corners), V.mesh.cell)
    remainders = corner_remainders(points, V.cell_points, far)
    warn_if_rounded(far and remainders is None, "the moved points")
    if remainders is None and V.remainders is not None:
        # A loop that carries a space needs the moved one to have the same structure.
        remainders = jnp.zeros_like(V.remainders)
    return replace(V, mesh=replace(V.mesh, points=moved), points=nodes, corners=corners, remainders=remainders, far=far)


def as_points(coordinates: Any) -> Any:
    """Coordinates (..., dim) as users see them: without the last axis in 1D."""
    return coordinates[..., 0] if coordinates.shape[-1] == 1 else coordinates


def require_space(V: Space) -> None:
    require_type(V, Space, "V", "Make one with lagrange(mesh, degree).")


def require_same_mesh(V: Space, W: Space, what: str) -> Space:
    require_type(W, Space, what, "Make one with lagrange(V.mesh, degree).")
    ours, theirs = V.mesh.cells, W.mesh.cells
    same = (ours.shape, V.mesh.cell) == (theirs.shape, W.mesh.cell)
    if not same or not (ours is theirs or is_traced((ours, theirs)) or np.array_equal(ours, theirs)):
        raise ValueError(
            f"{what} is on {W.mesh}, but it must be on the same mesh as V, {V.mesh}. To carry a function over "
            "from another mesh, use evaluate(W, values, V.points)."
        )
    return W


def nodal_values(V: Space, u: Any, what: str = "u") -> Array:
    """A function on the space as (nodes, width), after checking its shape."""
    require_space(V)
    values = require_real(u, what)
    if values.shape != (V.n_dofs, *V.value_shape):
        raise ValueError(
            f"{what} must have one value for each node of {V}, shape {(V.n_dofs, *V.value_shape)}, but it has "
            f"shape {values.shape}. For many functions use jax.vmap; for a formula, interpolate."
        )
    return values.reshape(V.n_dofs, V.width)


@jax.jit
def _moved_places(V: Space, points: Array) -> tuple[Array, Array]:
    """The nodes and the corners."""
    V = opaque(V)
    cells, local = jnp.divmod(V.homes, V.element.size)
    weights = V.mesh.geometry.values(V.element.points)
    around = take(points, take(V.cell_points.T, cells))
    nearest = around[jnp.arange(len(cells)), take(weights.argmax(1), local)]
    nodes = nearest + (take(weights, local)[..., None] * (around - nearest[:, None])).sum(1)
    return as_points(nodes), look_up(jax.lax.stop_gradient(points), V.cell_points)


def _warn_if_stretched(corners: np.ndarray, cell: Cell) -> None:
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


def _derived(mesh: Mesh, boundaries: Named, n_dofs: int) -> dict[str, Any]:
    far = is_far(mesh.points)
    with jax.ensure_compile_time_eval():
        bulge = jax.device_put(np.float32(rim_bulge(mesh, np.asarray(boundaries["boundary"].sides))))
    return {
        "remainders": corner_remainders(mesh.points, mesh.cells.T, far),
        "far": far,
        "bulge": bulge,
        "overlaps": find_memberships({name: np.asarray(part.nodes) for name, part in boundaries.items()}, n_dofs),
    }


def _boundary(mesh: Mesh, element: Element, numbers: np.ndarray, facets: np.ndarray) -> Boundary:
    sides = find_sides(mesh.cell, mesh.cells, facets)
    cells, local = np.divmod(sides, len(mesh.cell.facets))
    homes = (cells[:, None] * element.size + facet_nodes(mesh.cell, element.degree)[local]).ravel()
    nodes, first = np.unique(numbers.ravel()[homes], return_index=True)
    return Boundary(sides, nodes, homes[first])


def _layout(element: Element, numbers: np.ndarray, points: np.ndarray, components: int, boundaries: Named) -> Layout:
    if element.cell.dim == components == 1:
        in_a_row = element.degree * np.arange(len(numbers))[:, None] + np.arange(element.size)
        if np.array_equal(numbers, in_a_row):
            return Chain(len(numbers), element.degree)
    weights = vertex_weights(element.cell, element.points).round(14)
    on_boundary = np.zeros(len(points), bool)
    for boundary in boundaries.values():
        on_boundary[boundary.nodes] = True
    return build_graph(numbers, points, on_boundary, components, weights, sweeps=element.degree - 1)
