"""Several fields as the components of one space, so that the equations and the solvers need not know of them.

The field of highest degree lends its nodes. Each node of another field takes the *slot* of one of those, on the same
vertex, edge, face or cell. Its components are held at zero in the other slots, and sparse factors leave those out.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.arrays import contract, segment_sum, take
from jaxfem.base.checks import require_name, require_type
from jaxfem.base.drivers import compiled, xp
from jaxfem.base.pytree import Named, pytree, replace, static
from jaxfem.base.tracing import is_traced, on_device, opaque, real
from jaxfem.reference.element import Element
from jaxfem.reference.lattice import nearest_nodes
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space, joined, nodal_values, require_same_mesh, require_space
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.graph import as_graph
from jaxfem.sparsity.hierarchy import without_rotations

Spaces = Space | Mapping[str, Space]
ByField = Mapping[str, Any] | None


@pytree
class StackedField:
    """One field's own space, its `slots` or None if it has them all, and the first of its components."""

    space: Space
    slots: Array | None
    start: int = static()

    @property
    def columns(self) -> slice:
        return slice(self.start, self.start + self.space.width)

    def extract(self, values: Array) -> Array:
        """From (..., nodes, all components) to (..., its nodes, its components)."""
        return values[..., self.columns] if self.slots is None else values[..., self.slots, self.columns]

    def embed(self, V: Space, values: Array) -> Array:
        """From (its nodes, its components or 1) to (nodes, all components), with zeros elsewhere."""
        values = xp.broadcast_to(values, (self.space.n_dofs, self.space.width))
        values = values if self.slots is None else segment_sum(values, self.slots, V.n_dofs)
        return xp.pad(values, ((0, 0), (self.start, V.width - self.columns.stop)))

    def extract_local(self, V: Space, points: QuadraturePoints, local: Array) -> Array:
        """From (all components, nodes a cell, cells) to the field's own."""
        local = local[self.columns]
        if self.slots is None:
            return local
        if V.degree % self.space.degree == 0:
            return local[:, local_slots(self.space.element, V.element)]
        return contract(self._selection(V, points, local.dtype), local)

    def embed_local(self, V: Space, points: QuadraturePoints, local: Any) -> Array:
        """From the field's own (components, nodes a cell, cells) to the stacked space's nodes."""
        if self.slots is None:
            return local
        if V.degree % self.space.degree == 0:
            rows = np.full(V.element.size, self.space.element.size)
            rows[local_slots(self.space.element, V.element)] = np.arange(self.space.element.size)
            return xp.pad(local, ((0, 0), (0, 1), (0, 0)))[:, rows]
        return contract(self._selection(V, points, local.dtype).swapaxes(0, 1), local)

    def _selection(self, V: Space, points: QuadraturePoints, dtype: Any) -> Array:
        """A quadratic's node lies between two of a cubic's, so which is its slot depends on how the cell is turned."""
        wanted = take(self.slots, points.of_cells(self.space.cell_nodes))
        found = xp.argmax(wanted[:, None] == points.of_cells(V.cell_nodes)[None], axis=1)
        return (found[:, None] == np.arange(V.element.size)[:, None]).astype(dtype)


def stacked_fields(V: Space) -> list[StackedField]:
    return [StackedField(V, None, 0)] if V.fields is None else list(V.fields.values())


def finest(V: Spaces) -> Space:
    """The space itself, or a dict's space of highest degree, after checking that they go together."""
    if not isinstance(V, Mapping):
        require_space(V)
        return V
    if not V or not all(isinstance(name, str) for name in V):
        raise TypeError('a dict of spaces needs at least one, and text for names, as in {"v": V, "p": Q}.')
    for name, W in V.items():
        require_type(W, Space, f"the space of {name!r}", "Make one with lagrange(mesh, degree).")
    host = max((V[name] for name in sorted(V)), key=lambda W: W.degree)
    for name, W in V.items():
        ours, theirs = host.mesh.points, require_same_mesh(host, W, f"the space of {name!r}").mesh.points
        if is_traced(ours) != is_traced(theirs) or not (is_traced(ours) or np.allclose(ours, theirs, 1e-6, 0)):
            raise ValueError(f"the space of {name!r} has other points than the rest. If you move one, move them all.")
        if set(map(frozenset, W.periodic)) != set(map(frozenset, host.periodic)):
            raise ValueError(f"the space of {name!r} has other periodic pairs than the rest. Give all the same.")
    return host


def stack(V: Spaces) -> Space:
    """The space on which the equations are solved."""
    host = joined(finest(V))
    if not isinstance(V, Mapping):
        return host
    fields, start = {}, 0
    # JAX sorts a dict that it transforms, and the result must not depend on that.
    for name in sorted(V):
        W: Any = replace(joined(V[name]), layout=None)
        slots = (
            None if W.degree == host.degree else _slots(W.homes, host.cell_nodes, element=W.element, host=host.element)
        )
        fields[name], start = StackedField(W, slots, start), start + W.width
    layout = host.layout
    layout = on_device(as_graph(layout)) if isinstance(layout, Chain) else layout
    layout = replace(layout, levels=without_rotations(layout.levels))
    return replace(host, components=start, layout=layout, fields=Named(fields))


def by_field(V: Mapping[str, Any], given: Any, what: str) -> Mapping[str, Any]:
    """An argument that must be a dict by field, with checked names. It may leave any out."""
    example = f'Give it by field, as in {{"{next(iter(V))}": ...}}.'
    require_type({} if given is None else given, Mapping, f"with a dict of spaces, {what}", example)
    for name in given or {}:
        require_name(name, V, "field", f"with a dict of spaces, {what} goes by field, and that dict")
    return {name: value for name, value in (given or {}).items() if value is not None}


def to_stack(V: Spaces, stacked: Space, u: Any, what: str = "u") -> Array:
    """Nodal values, as users hold them, on the stacked space. A field that is left out is zero."""
    if not isinstance(V, Mapping):
        values = nodal_values(V, u, what)
        return values if V.periodicity is None else take(values, V.periodicity.representatives)
    assert stacked.fields is not None
    own = {
        name: to_stack(V[name], stacked, values, f"{what}[{name!r}]") for name, values in by_field(V, u, what).items()
    }
    return embed_fields(stacked, own)


@compiled
def embed_fields(V: Space, values: dict[str, Array]) -> Array:
    V = opaque(V)
    assert V.fields is not None
    return sum((V.fields[name].embed(V, own) for name, own in values.items()), xp.zeros((V.n_dofs, V.width), real()))


def from_stack(V: Spaces, stacked: Space, values: Array) -> Any:
    """The inverse of `to_stack`, for values with any leading axes."""
    if isinstance(V, Mapping):
        assert stacked.fields is not None
        own = {name: stacked.fields[name].extract(xp.asarray(values)) for name in V}
        return {name: from_stack(W, stacked, own[name] if W.components else own[name][..., 0]) for name, W in V.items()}
    return (
        values if V.periodicity is None else xp.take(xp.asarray(values), V.periodicity.numbers, -1 - len(V.value_shape))
    )


def local_slots(element: Element, host: Element) -> np.ndarray:
    return nearest_nodes(host.cell, element.degree, host.degree)


@compiled
def _slots(homes: Any, cell_nodes: Any, *, element: Element, host: Element) -> Array:
    homes, cell_nodes = opaque((xp.asarray(homes), xp.asarray(cell_nodes)))
    cells, local = xp.divmod(homes, element.size)
    return cell_nodes[take(local_slots(element, host).astype(np.int32), local), cells]
