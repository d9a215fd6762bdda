"""Finding a field that nothing fixes. A pressure has no diagonal, so the tests on energy cannot see it.

Each test here finds a vector that the matrix takes to nothing but rounding, which proves it singular.
"""

from jax import Array

from jaxfem.base.arrays import IN_BOUNDS, block_diagonals, segment_sum, take
from jaxfem.base.drivers import at, traced_once, xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, when
from jaxfem.linear.singularity import rough_pattern
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Status, first_that_holds
from jaxfem.sparsity.layout import Layout, diagonal_blocks, multiply
from jaxfem.sparsity.matrix import Matrix

# What is left of a row counts as nothing if it is within this many roundings of its entries.
ROUNDINGS = 300


@traced_once
def with_fields_judged(layout: Layout, matrix: Matrix, free: Array, present: Array, system: System) -> System:
    """The system with the status of a field that can shift, or has a pattern that no equation sees."""
    sizes = row_sizes(layout, matrix)
    floating = can_shift(matrix, sizes, free) & ~(present & ~free).any(0)
    hollow = free & (block_diagonals(diagonal_blocks(layout, matrix)) == 0)

    def has_unseen_pattern() -> Array:
        load = xp.where(hollow, rough_pattern(free.shape) * sizes.sum(2), 0)
        response = xp.where(hollow, layout.from_solver(system.precondition(layout.to_solver(load))), 0)
        noise = ROUNDINGS * epsilon() * (sizes * xp.abs(response).max(0)).sum(2)
        return response.any() & ~(free & (xp.abs(multiply(layout, matrix, response)) > noise)).any()

    unseen = when(hollow.any() & (system.status == Status.CONVERGED), has_unseen_pattern, xp.zeros((), bool))
    status = first_that_holds(
        (system.status == Status.NOT_FINITE, Status.NOT_FINITE),
        (floating.any(), Status.FIELD_NOT_FIXED),
        (unseen | hollow.any() & (system.status == Status.SINGULAR), Status.UNSTABLE_PAIR),
        otherwise=system.status,
    )
    culprit = xp.argmax(xp.where(floating.any(), floating, hollow.any(0))).astype(xp.int32)
    return replace(system, status=status, floating=xp.where(status == system.status, system.floating, culprit))


def row_sizes(layout: Layout, matrix: Matrix) -> Array:
    """The size (nodes, c, c) of the entries around each node.

    Its neighbours' rows count too, since all of its own can be rounding, as a vertex's are between Taylor-Hood fields.
    """
    rows, columns = layout.edge_ends()
    ends, others = xp.concatenate([rows, columns]), xp.concatenate([columns, rows])
    sizes = segment_sum(xp.abs(xp.concatenate([matrix.upper, matrix.mirrored])), ends, layout.n_nodes)
    sizes = sizes if matrix.row_sums is None else sizes + xp.abs(matrix.row_sums)
    return at(sizes)[ends].max(take(sizes, others), **IN_BOUNDS)


def can_shift(matrix: Matrix, sizes: Array, free: Array) -> Array:
    """For each component, whether a constant in it changes no free row. In its own rows the sums are exact."""
    if matrix.row_sums is None:
        return xp.ones(matrix.components, bool)
    noise = ROUNDINGS * epsilon() * sizes * ~xp.eye(matrix.components, dtype=bool)
    return ~(free[:, :, None] & ~(xp.abs(matrix.row_sums) <= noise)).any((0, 1))
