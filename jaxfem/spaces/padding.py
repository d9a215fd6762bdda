"""Padding spaces to a few common sizes, so that a series of meshes is compiled for only once or twice.

The added cells are weightless copies of the last, and the added nodes are held at zero.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxfem.base.pytree import Named, replace
from jaxfem.reference.lattice import facet_nodes
from jaxfem.spaces.parts import Boundary
from jaxfem.spaces.space import Periodicity, Space, joined
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.edges import Edges
from jaxfem.sparsity.graph import Graph, as_graph
from jaxfem.sparsity.padded import PaddedRows, Slab

# The smallest padded space has about this many entries in its element matrices. Each size is a few times the last.
LEAST_ENTRIES, GROWTH = 300_000, 4


class _Room(NamedTuple):
    cells: int
    points: int
    nodes: int
    edges: int
    sides: int
    boundary_nodes: int


def can_pad(V: Space) -> bool:
    return isinstance(V.layout, Chain) and not V.mesh.regions and not V.periodic


def pad_space(V: Space, n_cells: int) -> Space:
    """A line of cells, as a chain of `n_cells`."""
    layout = Chain(n_cells, V.degree)
    cell_nodes = V.degree * np.arange(n_cells, dtype=np.int32) + np.arange(V.degree + 1, dtype=np.int32)[:, None]
    padded = _with_more_cells(V, n_cells, len(V.mesh.points) + n_cells - V.n_cells, layout.n_nodes)
    return replace(padded, mesh=replace(padded.mesh, neighbours=None), cell_nodes=cell_nodes, layout=layout)


def pad_for_factors(V: Space) -> Space:
    """Any space of simplices, in the next common size. It has no multigrid, so it needs the solver "direct"."""
    room, count = _room_for(V), len(V.mesh.cell.facets)
    padded, spare = _with_more_cells(V, room.cells, room.points, room.nodes), room.cells * count - 1
    regions = {name: _longer(cells, room.cells) for name, cells in V.mesh.regions.items()}
    mesh = replace(
        padded.mesh,
        neighbours=_filled(V.mesh.neighbours, spare // 2 + 1, spare),
        boundaries=Named(dict.fromkeys(V.boundaries)),
        regions=Named(regions),
    )
    periodicity = V.periodicity
    if periodicity is not None:
        periodicity = replace(
            _with_numbering(periodicity, room, spare),
            numbers=_filled(periodicity.numbers, room.nodes, room.nodes - 1),
            representatives=_filled(periodicity.representatives, room.nodes, room.nodes - 1),
            sides=_filled(periodicity.sides, room.sides * len(V.periodic), spare),
        )
    numbered = _with_numbering(replace(V, layout=None) if V.periodic else V, room, spare)
    own = {name: getattr(numbered, name) for name in ("cell_nodes", "boundaries", "node_sets", "layout")}
    return replace(padded, mesh=mesh, periodicity=periodicity, **own)


def _room_for(V: Space) -> _Room:
    """The least room that holds the space, with two of everything to spare."""
    size, layout, parts = V.element.size, _graph(joined(V).layout), V.boundaries.values()
    sides, on_boundary = (max(len(getattr(part, name)) for part in parts) for name in ("sides", "nodes"))
    needed = _Room(V.n_cells, len(V.mesh.points), V.n_dofs, len(layout.edges.rows), sides, on_boundary)
    cells = LEAST_ENTRIES // size**2 + 8
    while True:
        points, nodes = (
            math.ceil(1.5 * cells * k**V.dim / math.factorial(V.dim)) for k in (V.mesh.geometry.degree, V.degree)
        )
        sides = min(cells, math.ceil(20 * cells ** (1 - 1 / V.dim) * V.dim + cells / 16))
        room = _Room(
            cells,
            points,
            nodes,
            cells * size * (size - 1) // 2,
            sides,
            sides * facet_nodes(V.mesh.cell, V.degree).shape[1],
        )
        if all(have >= need + 2 for have, need in zip(room, needed)):
            return room
        cells *= GROWTH


def _with_more_cells(V: Space, cells: int, points: int, nodes: int) -> Space:
    return replace(
        V,
        mesh=replace(V.mesh, points=_longer(V.mesh.points, points), cells=_longer(V.mesh.cells, cells)),
        points=_longer(V.points, nodes),
        cell_points=_longer(V.cell_points, cells, axis=1),
        corners=None,
        fronts=None,
        remainders=None if V.remainders is None else _longer(V.remainders, cells, axis=2),
        orientation=_filled(V.orientation, cells, 0),
        homes=_longer(V.homes, nodes),
        search_order=_longer(V.search_order, cells),
        padding=np.arange(nodes) >= V.n_dofs,
    )


def _with_numbering(owner: Space | Periodicity, room: _Room, spare_side: int) -> Any:
    def padded(part: Any, count: int) -> Any:
        return replace(part, nodes=_filled(part.nodes, count, room.nodes - 1), homes=_longer(part.homes, count))

    def with_sides(part: Boundary) -> Boundary:
        sides = {
            name: _filled(array, room.sides, spare_side) for name, array in zip(("sides", "opposite"), part.all_sides)
        }
        return replace(padded(part, room.boundary_nodes), **sides)

    return replace(
        owner,
        cell_nodes=_longer(owner.cell_nodes, room.cells, axis=1),
        homes=_longer(owner.homes, room.nodes),
        boundaries=Named({name: with_sides(part) for name, part in owner.boundaries.items()}),
        node_sets=Named({name: padded(part, room.nodes) for name, part in owner.node_sets.items()}),
        layout=None if owner.layout is None else _pad_graph(_graph(owner.layout), room),
    )


def _pad_graph(graph: Graph, room: _Room) -> Graph:
    """Every entry stands in the tail of the padded rows, whose shape then depends on the room alone."""
    rows, columns = (
        _filled(graph.edges.rows, room.edges, room.nodes - 2),
        _filled(graph.edges.columns, room.edges, room.nodes - 1),
    )
    nodes, entries = np.arange(room.nodes, dtype=np.int32), np.arange(2 * room.edges, dtype=np.int32)
    head = Slab(nodes[None], np.full((1, room.nodes), len(entries), np.int32), None)
    tail = Slab(np.append(columns, rows)[None], entries[None], np.append(rows, columns))
    return replace(
        graph,
        order=np.append(graph.order, nodes[graph.n_nodes :]),
        rank=np.append(graph.rank, nodes[graph.n_nodes :]),
        edges=Edges(rows, columns, PaddedRows(head, tail)),
        **{name: _longer(getattr(graph, name), room.cells) for name in ("cell_edges", "cell_flips")},
        cell_loops=None if graph.cell_loops is None else _longer(graph.cell_loops, room.cells),
        levels=(),
        pieces=_longer(graph.pieces, room.nodes),
        bandwidth=round(room.nodes ** (2 / 3)),
        rim=None,
    )


def _graph(layout: Chain | Graph) -> Graph:
    return as_graph(layout) if isinstance(layout, Chain) else layout


def _longer(array: Any, count: int, axis: int = 0) -> np.ndarray:
    return np.take(np.asarray(array), np.arange(count), axis, mode="clip")


def _filled(array: Any, count: int, value: int) -> np.ndarray:
    longer = _longer(array, count).astype(np.int32) if len(array) else np.zeros((count, *array.shape[1:]), np.int32)
    longer[len(array) :] = value
    return longer
