"""A correction for small groups of nodes that a jump in p nearly cuts off from the rest.

Aggregates are fixed before p is known, so they cannot move such an island alone, and each one would cost CG a dozen
iterations. Here each gets an unknown of its own, beside the multigrid cycle.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import IN_BOUNDS, largest, segment_sum, take
from jaxfem.base.pytree import pytree
from jaxfem.base.tracing import when
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.matrix import Matrix

# A smaller mesh has too few islands to repay the time that this takes to compile.
MANY_NODES = 30_000
# No search is made unless the diagonal varies by this factor.
CONTRAST = 1e3
# An edge is weak below this share of the diagonal at its stiffer end. So is an island, by the sums of both.
WEAK = 0.003
# The widest island that is found, in edges. The cycle's coarse levels can move wider ones.
REACH = 8


@pytree
class Islands:
    """`labels` names each node's group by one of its nodes. `compliances` is zero for a group that is no island."""

    labels: Array
    compliances: Array
    found: Array

    def corrected(self, x: Array, residual: Array) -> Array:
        def shifted() -> Array:
            shifts = self.compliances * segment_sum(residual[:, 0], self.labels, len(x))
            return x + take(shifts, self.labels)[:, None]

        return when(self.found, shifted, x)


def find_islands(graph: Graph, matrix: Matrix, diagonal: Array, free: Array) -> Islands:
    """For a scalar matrix. The diagonal and `free` are flat, and in the solver's order."""
    count, ends = len(free), (graph.edges.rows, graph.edges.columns)
    own, diagonal = jnp.arange(count, dtype=jnp.int32), jnp.where(free, jnp.abs(diagonal), 0)

    def search() -> Islands:
        sizes = jnp.abs(matrix.upper + matrix.mirrored).ravel() / 2
        stiffer = jnp.maximum(*(take(diagonal, end) for end in ends))
        labels = _groups(own, ends, (sizes >= WEAK * stiffer) & take(free, ends[0]) & take(free, ends[1]))
        first, second = (take(labels, end) for end in ends)
        cut = jnp.where(first == second, 0, sizes)
        # Magnitudes bound the energy of shifting a group, so no correction overshoots, whatever the signs.
        energies = segment_sum(cut, first, count) + segment_sum(cut, second, count)
        if matrix.row_sums is not None:
            energies += segment_sum(jnp.abs(graph.to_solver(matrix.row_sums)).ravel(), labels, count)
        island = (energies > 0) & (energies < WEAK * segment_sum(diagonal, labels, count))
        return Islands(labels, jnp.where(island, 1 / jnp.where(island, energies, 1), 0), island.any())

    varied = (free & (CONTRAST * diagonal < largest(diagonal))).any()
    return when(varied, search, Islands(own, jnp.zeros_like(diagonal), jnp.zeros((), bool)))


def _groups(own: Array, ends: tuple, strong: Array) -> Array:
    """The least number of a node that each node reaches along a few strong edges."""

    def spread(_: Array, labels: Array) -> Array:
        least = jnp.where(strong, jnp.minimum(*(take(labels, end) for end in ends)), len(own))
        return labels.at[ends[0]].min(least, **IN_BOUNDS).at[ends[1]].min(least, **IN_BOUNDS)

    return lax.fori_loop(0, REACH, spread, own)
