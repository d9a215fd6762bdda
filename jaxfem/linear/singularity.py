"""Finding a singular matrix before solving with it. With a load that balances, the iteration could not tell."""

import math

from jax import Array

from jaxfem.base.arrays import any_of, power_of_two, segment_sum, take, tally, total
from jaxfem.base.drivers import xp
from jaxfem.base.tracing import real, when
from jaxfem.linear.scales import energy_rounding, units_and_energies
from jaxfem.linear.system import System
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.layout import AnyMatrix, Layout

# Far below the growth along a null vector, which is the reciprocal of a few roundings.
LEAST_GROWTH = 10


def rough_pattern(shape: tuple[int, ...]) -> Array:
    """Values of about unit size, to which no smooth or symmetric vector is orthogonal."""
    return 0.5 + xp.sin(xp.arange(math.prod(shape), dtype=real()) * 2.4 + 1).reshape(shape)


def floating_node(layout: Layout, matrix: AnyMatrix, free: Array) -> Array:
    """A node of a piece of the mesh on which some component can shift at no cost, or -1."""
    if isinstance(layout, Elemental):
        loose = ~any_of(~free | (matrix.row_sums != 0)) & (matrix.components == 1)
        return xp.where(loose, 0, -1).astype(xp.int32)
    anchored = ~free if matrix.row_sums is None else ~free | (matrix.row_sums != 0).any(1)
    if isinstance(layout, Chain) or layout.n_pieces == 1:
        return xp.where(tally(maxima=[anchored], axis=0)[0].all(), -1, 0).astype(xp.int32)
    anchors = segment_sum(anchored.astype(xp.int32), layout.pieces, layout.n_pieces)
    floating = take((anchors == 0).any(1), layout.pieces)
    return xp.where(floating.any(), xp.argmax(floating), -1).astype(xp.int32)


def has_null_vector(layout: Layout, matrix: AnyMatrix, system: System) -> Array:
    """Whether the preconditioner blows a rough load up into a vector whose energy is all cancellation.

    Diffusion alone has no such vector, but the constants on a piece that floats or that p = 0 cuts off.
    """
    if matrix.row_sums is None and matrix.components == 1:
        return xp.zeros((), bool)

    def cancels() -> Array:
        free, (units, energies) = system.free, units_and_energies(system.coupling)
        rough = rough_pattern(free.shape) * units
        response = system.precondition(xp.where(free, rough * xp.abs(system.operator.diagonal()), 0))
        growth, any_free = tally(maxima=[xp.abs(response / units), free])
        # A skew matrix has no energy either, but it magnifies nothing.
        suspect = any_free & (system.symmetric | ~(growth < LEAST_GROWTH))
        response = response * power_of_two(growth)[1]
        rounding = energy_rounding(layout, matrix, layout.from_solver(response), energies)
        work = tally(system.work(response / energies, system.multiply(response)))
        return suspect & ~(total(map(xp.abs, work)) > 16 * rounding)

    if matrix.row_sums is None or matrix.components > 1 or not all(matrix.grouping.nodal):
        return cancels()
    return when(any_of(matrix.row_sums < 0) | ~system.definite_diagonal, cancels, xp.zeros((), bool))
