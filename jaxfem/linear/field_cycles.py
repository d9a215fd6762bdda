"""Multigrid for several Lagrange fields: one cycle for each set of them that share an element."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.arrays import segment_sum, take, total
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.linear.multigrid import Multigrid, build_multigrid
from jaxfem.sparsity.components import Components
from jaxfem.sparsity.element_matrix import ElementMatrix, Patch
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.hierarchy import without_rotations
from jaxfem.sparsity.matrix import Matrix

Group = tuple[int, ...]


@pytree
class FieldCycles:
    """For each group of fields, its cycle, and the `order` and the `rank` of its nodes."""

    cycles: dict[Group, tuple[Multigrid, Any, Any]]
    grouping: Components = static()

    def __call__(self, residual: Array) -> Array:
        found: dict[int, Array] = {}
        parts = self.grouping.split(residual)
        for group, (cycle, order, rank) in self.cycles.items():
            x = take(cycle(take(_side_by_side(parts, group), order)), rank)
            found |= dict(zip(group, jnp.split(x, np.cumsum([self.grouping.widths[k] for k in group])[:-1], axis=1)))
        return self.grouping.join([found[k] for k in range(len(parts))])

    def transpose(self) -> "FieldCycles":
        return replace(self, cycles={group: (own[0].transpose(), *own[1:]) for group, own in self.cycles.items()})


def build_field_cycles(
    layout: Elemental, matrix: ElementMatrix, _operator: Any, free: Array, paired: bool
) -> FieldCycles:
    sizes, cycles = [len(nodes) for nodes in layout.cell_nodes], {}
    for group in (tuple(k for k, own in enumerate(sizes) if own == size) for size in set(sizes)):
        graph = layout.graphs[group[0]]
        graph = graph if len(group) == 1 else replace(graph, levels=without_rotations(graph.levels))
        own = total(_on_edges(layout, graph, group, patch, block) for patch, block in matrix.blocks.items())
        exact = _side_by_side(layout.grouping.split(matrix.row_sums), group)
        own = replace(own, row_sums=jnp.where(np.eye(own.components, dtype=bool), exact[..., None], own.row_sums))
        mask = graph.to_solver(_side_by_side(layout.grouping.split(free), group))
        cycles[group] = build_multigrid(graph, own, graph.operator(own), mask, paired), graph.order, graph.rank
    return FieldCycles(cycles, layout.grouping)


def _side_by_side(parts: list[Array], group: Group) -> Array:
    return jnp.concatenate([parts[k] for k in group], axis=1)


def _on_edges(layout: Elemental, graph: Graph, group: Group, patch: Patch, block: Array) -> Matrix:
    """What a patch has of the group's own couplings."""
    nodes, cells = jnp.asarray(layout.cell_nodes[group[0]]), layout.cells(patch)
    labels, absent = [label for k in group for label in layout.grouping.of_field(k)], np.full(len(nodes), len(block))
    places = np.array(
        [np.arange(len(block))[patch.spans[label]] if label in patch.spans else absent for label in labels]
    ).T
    padded = jnp.pad(block, ((0, 1), (0, 1), (0, 0)))
    local = jnp.moveaxis(padded[places[None, :, None, :], places[:, None, :, None]], -1, 2)
    first, second = np.triu_indices(len(nodes), 1)
    row_sums = segment_sum(local.sum(1), nodes if cells is None else nodes[:, cells], graph.n_nodes)
    return Matrix(*graph.sum_edges(local[first, second], local[second, first], cells), row_sums)
