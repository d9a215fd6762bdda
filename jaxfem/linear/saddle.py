"""Finding a field that nothing fixes. A pressure has no diagonal, so the tests on energy cannot see it.

Each test here finds a vector that the matrix takes to nothing but rounding, which proves it singular.
"""

from jax import Array

from jaxfem.base.drivers import traced_once, xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, when
from jaxfem.linear.singularity import rough_pattern
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Status, first_that_holds
from jaxfem.sparsity.element_matrix import ElementMatrix
from jaxfem.sparsity.elemental import Elemental

# What is left of a row counts as nothing if it is within this many roundings of its entries.
ROUNDINGS = 300


@traced_once
def with_fields_judged(layout: Elemental, matrix: ElementMatrix, system: System) -> System:
    """The system with the status of a field that can shift, or has a pattern that no equation sees."""
    free, apart, sizes = system.free, layout.grouping.apart, layout.row_sizes(matrix)
    floating = is_floating(layout, matrix, sizes, free)
    hollow = free & (system.diagonal.reshape(free.shape) == 0)

    def has_unseen_pattern() -> Array:
        load = xp.where(hollow, rough_pattern(free.shape) * sizes.sum(1, keepdims=True), 0)
        response = xp.where(hollow, system.precondition(load), 0)
        noise = ROUNDINGS * epsilon() * (sizes * apart(xp.abs(response)).max(0)).sum(1, keepdims=True)
        return response.any() & ~(xp.abs(system.multiply(response)) > noise).any()

    unseen = when(hollow.any() & (system.status == Status.CONVERGED), has_unseen_pattern, xp.zeros((), bool))
    status = first_that_holds(
        (system.status == Status.NOT_FINITE, Status.NOT_FINITE),
        (floating.any(), Status.FIELD_NOT_FIXED),
        (unseen | hollow.any() & (system.status == Status.SINGULAR), Status.UNSTABLE_PAIR),
        otherwise=system.status,
    )
    culprit = xp.argmax(xp.where(floating.any(), floating, apart(hollow).any(0))).astype(xp.int32)
    return replace(system, status=status, floating=xp.where(status == system.status, system.floating, culprit))


def is_floating(layout: Elemental, matrix: ElementMatrix, sizes: Array, free: Array) -> Array:
    """For each component, whether it can shift and is held nowhere."""
    return can_shift(layout, matrix, sizes, free) & ~layout.grouping.apart(~free).any(0)


def can_shift(layout: Elemental, matrix: ElementMatrix, sizes: Array, free: Array) -> Array:
    """For each component, whether a constant in it changes no free row. In its own rows the sums are exact."""
    noise = ROUNDINGS * epsilon() * sizes * ~layout.grouping.apart(xp.ones_like(free))
    return ~(free & ~(xp.abs(layout.responses_to_constants(matrix)) <= noise)).any(0) & layout.grouping.constants
