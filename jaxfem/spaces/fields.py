"""The space on which an equation is solved, and the way between its vectors and the values that users hold."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.checks import require_name, require_numbers, require_real, require_type
from jaxfem.base.drivers import compiled, xp
from jaxfem.base.pytree import Named, pytree, replace, static
from jaxfem.base.tracing import as_pairs, from_pairs, is_traced, real
from jaxfem.spaces.space import Space, joined, nodal_values, require_same_mesh, require_space
from jaxfem.sparsity.components import Components
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.fronts import Fronts
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.hierarchy import without_rotations

Spaces = Space | Mapping[str, Space]
ByField = Mapping[str, Any] | None
# The part that holds every facet between two cells. Its spaces keep it apart from users' names.
INTERIOR = " interior "
# After the name of an inner part, this stands for the same facets seen from their other side.
BACK = " back "


@pytree
class Fields:
    """A dict of spaces, in the order of their names. `lead` names the one that gives the geometry."""

    spaces: Named
    layout: Elemental
    lead: str = static()

    @property
    def n_dofs(self) -> int:
        return self.layout.n_nodes

    @property
    def width(self) -> int:
        return self.layout.grouping.shape[1]

    @property
    def value_shape(self) -> tuple[int, ...]:
        return (self.width,)

    @property
    def dim(self) -> int:
        return lead(self).dim

    @property
    def is_complex(self) -> bool:
        return lead(self).is_complex


# Either has a `layout`, and vectors of the shape (n_dofs, width).
Solved = Space | Fields


def lead(V: Solved) -> Space:
    return V.spaces[V.lead] if isinstance(V, Fields) else V


def listed(V: Solved) -> list[Space]:
    return list(V.spaces.values()) if isinstance(V, Fields) else [V]


def grouping_of(V: Solved) -> Components:
    return _grouping(listed(V))


def _grouping(spaces: list[Space]) -> Components:
    return Components(*zip(*((W.width, W.n_dofs, W.element.nodal) for W in spaces)))


def finest(V: Spaces) -> Space:
    """The space itself, or a dict's space of highest degree, after checking that they go together."""
    if not isinstance(V, Mapping):
        require_space(V)
        return V
    if not V or not all(isinstance(name, str) for name in V):
        raise TypeError('a dict of spaces needs at least one, and text for names, as in {"v": V, "p": Q}.')
    for name, W in V.items():
        require_type(W, Space, f"the space of {name!r}", "Make one with lagrange(mesh, degree).")
    host = max((V[name] for name in sorted(V)), key=lambda W: (W.element.highest, W.degree))
    for name, W in V.items():
        ours, theirs = host.mesh.points, require_same_mesh(host, W, f"the space of {name!r}").mesh.points
        if is_traced(ours) != is_traced(theirs) or not (is_traced(ours) or np.allclose(ours, theirs, 1e-6, 0)):
            raise ValueError(f"the space of {name!r} has other points than the rest. If you move one, move them all.")
        if set(map(frozenset, W.periodic)) != set(map(frozenset, host.periodic)):
            raise ValueError(f"the space of {name!r} has other periodic pairs than the rest. Give all the same.")
        if W.axisymmetric != host.axisymmetric:
            raise ValueError("some of these spaces are axisymmetric and some are not. Pass axisymmetric=True to all.")
    return host


def by_field(V: Mapping[str, Any], given: Any, what: str) -> Mapping[str, Any]:
    """An argument that must be a dict by field, with checked names. It may leave any out."""
    example = f'Give it by field, as in {{"{next(iter(V))}": ...}}.'
    require_type({} if given is None else given, Mapping, f"with a dict of spaces, {what}", example)
    for name in given or {}:
        require_name(name, V, "field", f"with a dict of spaces, {what} goes by field, and that dict")
    return {name: value for name, value in (given or {}).items() if value is not None}


def has_complex(values: Any) -> bool:
    return any(np.iscomplexobj(leaf) for leaf in jax.tree.leaves(values))


def made_complex(V: Any) -> Any:
    """A space or a dict of them, as an equation with complex numbers sees it."""
    if isinstance(V, Mapping):
        return {name: made_complex(W) for name, W in V.items()}
    return replace(V, is_complex=True)


def equation_space(V: Spaces, two_sided: bool = False) -> Solved:
    """Matched nodes are one in it. One Lagrange field keeps its own layout, unless some term is `two_sided`."""
    host = finest(V)
    own = joined(host)
    if isinstance(V, Mapping):
        # JAX sorts a dict that it transforms, and the result must not depend on that.
        spaces = {name: joined(V[name]) for name in sorted(V)}
        bare = Named({name: replace(W, layout=None, fronts=None) for name, W in spaces.items()})
        first = next(name for name in spaces if V[name] is host)
        return Fields(bare, _elemental(list(spaces.values()), own, two_sided), first)
    if two_sided or own.layout is None or own.is_complex and not isinstance(own.layout, Graph):
        return replace(own, layout=_elemental([own], own, two_sided))
    return replace(own, layout=_own_graph(own)) if own.is_complex else own


def _own_graph(V: Space) -> Graph:
    return replace(V.layout, levels=without_rotations(V.layout.levels)) if V.is_complex else V.layout


def _elemental(spaces: list[Space], first: Space, two_sided: bool) -> Elemental:
    """Its facets are those of the space that gives the geometry, in that one's order."""
    grouping = _grouping(spaces)
    inner = [] if first.mesh.neighbours is None else [INTERIOR]
    backs = [name + BACK for name in first.boundaries if any(True in W.jumps_on(name) for W in spaces)]
    sides = Named({name: part_sides(first, name) for name in (*first.boundaries, *inner, *backs)})
    coarsens = not two_sided and all(isinstance(W.layout, Graph) and W.layout.levels for W in spaces)
    graphs = tuple(map(_own_graph, spaces)) if coarsens else ()
    nodes = tuple(W.cell_nodes for W in spaces)
    return Elemental(nodes, sides, _shared_fronts(spaces, two_sided), graphs, grouping, len(first.mesh.cell.facets))


def _shared_fronts(spaces: list[Space], two_sided: bool) -> Fronts | None:
    """Across a facet, a node that cells share reaches two fronts on. So those are then merged in pairs."""
    fronts: list[Any] = [W.fronts for W in spaces]
    if None in fronts:
        return None
    size, first = sum(own.size * W.width for own, W in zip(fronts, spaces)), fronts[0]
    if two_sided and not all(W.n_dofs == W.cell_nodes.size for W in spaces):
        return Fronts(first.of_cells // 2, -(-first.count // 2), 2 * size)
    return replace(first, size=size)


def part_sides(V: Space, name: str) -> Any:
    """The side numbers of a part's facets, and then those of their other sides if it has any."""
    if name.endswith(BACK):
        return part_sides(V, name.removesuffix(BACK))[::-1]
    return V.mesh.neighbours.T if name == INTERIOR else V.boundary(name).all_sides


def to_vector(V: Spaces, solved: Solved, u: Any, what: str = "u") -> Array:
    """From nodal values as users hold them. A field that is left out is zero."""

    def own(W: Space, given: Any, what: str) -> Array:
        values = nodal_values(W, given, what, require_numbers if solved.is_complex else require_real)
        values = as_pairs(values).reshape(W.n_dofs, -1) if solved.is_complex else values
        return values if W.periodicity is None else take(values, W.periodicity.representatives)

    if not isinstance(V, Mapping):
        return own(V, u, what)
    given = {name: own(V[name], values, f"{what}[{name!r}]") for name, values in by_field(V, u, what).items()}
    return _joined([given.get(name) for name in sorted(V)], grouping=grouping_of(solved))


@compiled
def _joined(parts: list[Array | None], *, grouping: Components) -> Array:
    return grouping.join([xp.zeros((), real()) if part is None else part for part in parts])


def from_vector(V: Spaces, solved: Solved, values: Array) -> Any:
    """The inverse of `to_vector`, for values (..., n_dofs, *value_shape)."""

    def own(W: Space, values: Array) -> Array:
        values = from_pairs(values) if solved.is_complex else values
        if W.periodicity is None:
            return values
        return xp.take(xp.asarray(values), W.periodicity.numbers, -1 - len(W.value_shape))

    if not isinstance(V, Mapping):
        return own(V, values)
    parts = zip(sorted(V), listed(solved), grouping_of(solved).split(xp.asarray(values)))
    found = {name: part.reshape(*part.shape[:-1], *W.value_shape) for name, W, part in parts}
    return {name: own(W, found[name]) for name, W in V.items()}
