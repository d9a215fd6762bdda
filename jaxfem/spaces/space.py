"""A space: an element, and the numbers of its unknowns on a mesh."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.checks import require_name, require_real, require_type
from jaxfem.base.pytree import Named, pytree, replace, static
from jaxfem.base.tracing import is_traced, on_device
from jaxfem.mesh.mesh import Mesh, host_mesh
from jaxfem.reference.element import Element
from jaxfem.spaces.parts import Boundary, NodeSet, number_parts, shared_parts
from jaxfem.spaces.remainders import corner_remainders, is_far
from jaxfem.spaces.rim import rim_bulge
from jaxfem.sparsity.fronts import Fronts, sweep
from jaxfem.sparsity.graph import Graph


@pytree
class Periodicity:
    """The second numbering of a periodic space, in which matched nodes are one. The equations are solved in it.

    `numbers` has each node's number there, and `representatives` a node for each number. `sides` (n, 2) are the facets
    that meet. `straddling` names the parts that have some of those facets and others too.
    """

    numbers: np.ndarray
    representatives: np.ndarray
    cell_nodes: np.ndarray
    homes: np.ndarray
    boundaries: Named
    node_sets: Named
    layout: Any
    sides: np.ndarray
    pairs: tuple[tuple[str, str], ...] = static()
    straddling: frozenset[str] = static()


@pytree
class Space:
    """Elements on a mesh. Made by `lagrange`, `discontinuous`, `raviart_thomas` or `nedelec`.

    An unknown is called a node, also where it is a moment over an edge or a face. `points` then has the middle of that.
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
    # The nodes of the point sets and the regions.
    node_sets: Named
    search_order: np.ndarray
    # None for all but continuous Lagrange elements, until `equation_space` gives them one.
    layout: Any
    # Nodes that only pad a space to a common size. Their cells have orientation 0.
    padding: np.ndarray | None
    element: Any = static()
    components: int | None = static()
    # The mesh's points at `cell_points`, to be read through `recall`.
    corners: Array | None = None
    # What float32 drops from those, and whether that is much beside the size of the mesh.
    remainders: Array | None = None
    far: bool = static(default=False)
    # The share of the mesh's size by which a curved boundary may lie outside it.
    bulge: Any = None
    # Every set of parts that some node lies on, and that some named facet does.
    overlaps: frozenset[frozenset[str]] = static(default=frozenset())
    covers: frozenset[frozenset[str]] = static(default=frozenset())
    periodicity: Periodicity | None = None
    fronts: Fronts | None = None
    # For each kind of the element's entities, their `turn_codes`, or None if turning them changes nothing.
    turns: tuple[Any, ...] = ()
    # Only inside an equation. Each value is then two, its real and its imaginary part.
    is_complex: bool = static(default=False)
    # Whether x[0] is a radius, so that every measure has the factor 2π x[0].
    axisymmetric: bool = static(default=False)
    # The inner parts on which each side has its own nodes.
    jumps: tuple[str, ...] = static(default=())

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Spaces were once stored without fronts, before that without node sets, and at first without still more."""
        vars(self).update({name: value for name, value in state.items() if name != "fields"})
        if "node_sets" not in state:
            self._add_parts("overlaps" in state)
        if "fronts" not in state:
            vars(self).update(fronts=on_device(fronts_of(joined(self))))

    def _add_parts(self, has_derived_fields: bool) -> None:
        mesh, own = host_mesh(self.mesh), self.periodicity
        parts = _numbered_anew(self, mesh, self.element)
        vars(self).update(parts | shared_parts(mesh, jax.device_get(parts)))
        if own is not None:
            vars(self).update(periodicity=replace(own, **_numbered_anew(own, mesh, self.element)))
        if not has_derived_fields:
            vars(self).update(derived_fields(mesh, parts["boundaries"]))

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
        """That of the values at a node."""
        return (() if self.components is None else (self.components,)) + (2,) * self.is_complex

    @property
    def field_shape(self) -> tuple[int, ...]:
        """That of a function's value at a point."""
        return (() if self.components is None else (self.components,)) + self.element.shape

    @property
    def width(self) -> int:
        """The number of values at a node."""
        return math.prod(self.value_shape)

    @property
    def periodic(self) -> tuple[tuple[str, str], ...]:
        """The pairs of boundaries that are matched."""
        return () if self.periodicity is None else self.periodicity.pairs

    def boundary(self, name: str) -> Boundary:
        return self.boundaries[require_name(name, self.boundaries, "boundary")]

    def jumps_on(self, name: str) -> set[bool]:
        """For the facets of a part, whether each side has its own nodes there."""
        return {not group.isdisjoint(self.jumps) for group in self.covers if name in group}

    def part_name(self, name: Any) -> str:
        """The name, if it is that of a boundary, a point set or a region."""
        kind = "boundary, point set or region" if self.node_sets else "boundary"
        return require_name(name, [*self.boundaries, *self.node_sets], kind)

    def part(self, name: str) -> NodeSet:
        name = self.part_name(name)
        return self.boundaries[name] if name in self.boundaries else self.node_sets[name]

    def boundary_dofs(self, name: str) -> Any:
        """The nodes of a named boundary, point set or region."""
        return self.part(name).nodes

    def __repr__(self) -> str:
        components = "" if self.components is None else f" × {self.components} components"
        traits = {"periodic": self.periodic, "axisymmetric": self.axisymmetric, "with jumps": self.jumps}
        cells = ", ".join([f"{self.n_cells} {self.mesh.cell_type} cells", *(name for name in traits if traits[name])])
        kind, unknowns = f"{self.element.name} degree".strip(), "nodes" if self.element.nodal else "unknowns"
        return f"Space({kind} {self.degree}, {self.n_dofs} {unknowns}{components}, {cells})"


def joined(V: Space) -> Space:
    """The space in which matched nodes are one. Coefficients are still sampled on V, where each node has its place."""
    if (own := V.periodicity) is None:
        return V
    numbering = {name: getattr(own, name) for name in ("cell_nodes", "homes", "boundaries", "node_sets", "layout")}
    numbering["padding"] = None if V.padding is None else take(V.padding, own.representatives)
    return replace(V, points=None, periodicity=None, **numbering)


def fronts_of(V: Space, unsplit: np.ndarray | None = None) -> Fronts:
    """For a space whose matched nodes are one, on the host. `unsplit` are its numbers as they are without jumps."""
    nodes, count = np.asarray(V.cell_nodes).T, len(V.mesh.cell.vertices)
    whole = nodes if unsplit is None else unsplit
    vertices = whole[:, V.element.vertex_nodes[:, 0]] if V.element.continuous else np.asarray(V.mesh.cells)[:, :count]
    return sweep(
        vertices,
        nodes,
        in_a_row=V.dim == 1 and bool((vertices[1:, 0] == vertices[:-1, 1]).all() and vertices[0, 0] != vertices[-1, 1]),
    )


def planar(V: Space) -> Space:
    """The space without the factor 2πr, for the sizes of its cells and facets."""
    return replace(V, axisymmetric=False) if V.axisymmetric else V


def as_points(coordinates: Any) -> Any:
    """Coordinates (..., dim) as users see them: without the last axis in 1D."""
    return coordinates[..., 0] if coordinates.shape[-1] == 1 else coordinates


def require_space(V: Space) -> None:
    require_type(V, Space, "V", "Make one with lagrange(mesh, degree).")


def require_lagrange(V: Space, call: str, remedy: str = "Use derive or project to carry the field onto one.") -> None:
    require_space(V)
    if not V.element.continuous:
        raise ValueError(f"{call} needs a space from lagrange, but this is {V}. {remedy}")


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


def nodal_values(V: Space, u: Any, what: str = "u", numbers: Callable[[Any, str], Array] = require_real) -> Array:
    """A function on the space as (nodes, width), after checking its shape."""
    require_space(V)
    values = numbers(u, what)
    if values.shape != (V.n_dofs, *V.value_shape):
        raise ValueError(
            f"{what} must have one value for each node of {V}, shape {(V.n_dofs, *V.value_shape)}, but it has "
            f"shape {values.shape}. For many functions use jax.vmap; for a formula, interpolate."
        )
    return values.reshape(V.n_dofs, V.width)


def _numbered_anew(stored: Space | Periodicity, mesh: Mesh, element: Element) -> dict[str, Any]:
    parts, layout = on_device(number_parts(mesh, element, np.asarray(stored.cell_nodes).T)), stored.layout
    # A stored rim has only the edges at the boundaries.
    return parts | {"layout": replace(layout, rim=None) if parts["node_sets"] and isinstance(layout, Graph) else layout}


def derived_fields(mesh: Mesh, boundaries: Named) -> dict[str, Any]:
    far = is_far(mesh.points)
    with jax.ensure_compile_time_eval():
        bulge = jax.device_put(np.float32(rim_bulge(mesh, np.asarray(boundaries["boundary"].sides))))
    return {"remainders": corner_remainders(mesh.points, mesh.cells.T, far), "far": far, "bulge": bulge}
