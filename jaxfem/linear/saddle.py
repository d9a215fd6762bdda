"""Finding a field that nothing fixes. A pressure has no diagonal, so the tests on energy cannot see it.

Each test here finds a vector that the matrix takes to nothing but rounding, which proves it singular.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import IN_BOUNDS, block_diagonals, segment_sum, take
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, when
from jaxfem.linear.singularity import rough_pattern
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Status, first_that_holds
from jaxfem.sparsity.layout import Layout, diagonal_blocks, multiply
from jaxfem.sparsity.matrix import Matrix

# What is left of a row counts as nothing if it is within this many roundings of its entries.
ROUNDINGS = 300


@jax.jit
def with_fields_judged(layout: Layout, matrix: Matrix, free: Array, present: Array, system: System) -> System:
    """The system with the status of a field that can shift, or has a pattern that no equation sees."""
    sizes = row_sizes(layout, matrix)
    floating = can_shift(matrix, sizes, free) & ~(present & ~free).any(0)
    hollow = free & (block_diagonals(diagonal_blocks(layout, matrix)) == 0)

    def has_unseen_pattern() -> Array:
        load = jnp.where(hollow, rough_pattern(free.shape) * sizes.sum(2), 0)
        response = jnp.where(hollow, layout.from_solver(system.precondition(layout.to_solver(load))), 0)
        noise = ROUNDINGS * epsilon() * (sizes * jnp.abs(response).max(0)).sum(2)
        return response.any() & ~(free & (jnp.abs(multiply(layout, matrix, response)) > noise)).any()

    unseen = when(hollow.any() & (system.status == Status.CONVERGED), has_unseen_pattern, jnp.zeros((), bool))
    status = first_that_holds(
        (system.status == Status.NOT_FINITE, Status.NOT_FINITE),
        (floating.any(), Status.FIELD_NOT_FIXED),
        (unseen | hollow.any() & (system.status == Status.SINGULAR), Status.UNSTABLE_PAIR),
        otherwise=system.status,
    )
    culprit = jnp.argmax(jnp.where(floating.any(), floating, hollow.any(0))).astype(jnp.int32)
    return replace(system, status=status, floating=jnp.where(status == system.status, system.floating, culprit))


def row_sizes(layout: Layout, matrix: Matrix) -> Array:
    """The size (nodes, c, c) of the entries around each node.

    Its neighbours' rows count too, since all of its own can be rounding, as a vertex's are between Taylor-Hood fields.
    """
    rows, columns = layout.edge_ends()
    ends, others = jnp.concatenate([rows, columns]), jnp.concatenate([columns, rows])
    sizes = segment_sum(jnp.abs(jnp.concatenate([matrix.upper, matrix.mirrored])), ends, layout.n_nodes)
    sizes = sizes if matrix.row_sums is None else sizes + jnp.abs(matrix.row_sums)
    return sizes.at[ends].max(take(sizes, others), **IN_BOUNDS)


def can_shift(matrix: Matrix, sizes: Array, free: Array) -> Array:
    """For each component, whether a constant in it changes no free row. In its own rows the sums are exact."""
    if matrix.row_sums is None:
        return jnp.ones(matrix.components, bool)
    noise = ROUNDINGS * epsilon() * sizes * ~jnp.eye(matrix.components, dtype=bool)
    return ~(free[:, :, None] & ~(jnp.abs(matrix.row_sums) <= noise)).any((0, 1))
