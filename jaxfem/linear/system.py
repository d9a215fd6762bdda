"""A matrix made ready to solve with: its product, its preconditioner, and what is already known to be wrong."""

from typing import Any

from jax import Array

from jaxfem.base.arrays import tally, unfused
from jaxfem.base.drivers import traced_once, xp
from jaxfem.base.pytree import pytree, static
from jaxfem.linear.scales import Coupling, couplings
from jaxfem.linear.verdict import Status, first_that_holds
from jaxfem.sparsity.layout import AnyMatrix


@pytree
class System:
    """Vectors are in the solver's order, and zero where they are not free.

    They may be flat, as `diagonal` is: XLA reduces an array ten times as slowly if its last axis has length 1.

    Attributes:
        diagonal: that of the unknowns on which a Krylov method iterates, and zero where they are not free.
        definite_diagonal: whether all of its free entries are positive.
        status: what the set-up found.
        floating: a node of a piece of the mesh that nothing holds, or -1.
        coupling: between the components, or None.
        doubtful: whether the coefficients allow a singular matrix, or None if no solve is to test for one.
        exact: whether the preconditioner is the inverse but for rounding.
        guess: a flat vector from which a Krylov method starts, if that leaves a smaller residual than zero does.
        factor_error: a bound on the relative error of one solve with exact factors, where it has been measured.
        paired: whether the components are the real and imaginary parts of complex numbers.
    """

    operator: Any
    preconditioner: Any
    free: Array
    diagonal: Array
    symmetric: Array
    definite_diagonal: Array
    status: Array
    floating: Array
    coupling: Coupling | None
    doubtful: Array | None
    exact: bool = static()
    guess: Array | None = None
    factor_error: Array | None = None
    paired: bool = static(default=False)

    def work(self, x: Array, load: Array) -> list[Array]:
        """The terms of xᵀ load. A complex energy has an imaginary part too, which may be all of it."""
        if not self.paired:
            return [x * load]
        turned = x.reshape(-1, 2)[:, ::-1] * xp.asarray([-1, 1], x.dtype)
        return [x * load, turned.reshape(x.shape) * load]

    def multiply(self, x: Array, factor: Array | None = None) -> Array:
        return matrix_product(self.operator, self.free, x, factor)

    def precondition(self, residual: Array, factor: Array | None = None) -> Array:
        return _preconditioned(self.preconditioner, self.free, residual, factor)

    def __call__(self, residual: Array) -> Array:
        return self.precondition(residual)


def make_system(matrix: AnyMatrix, operator: Any, preconditioner: Any, free: Array, exact: bool) -> System:
    """The system, with the faults that its diagonal shows. `operator` is the matrix, or what is left of it."""
    diagonal, flat = operator.diagonal().ravel(), free.ravel()
    not_finite, zero, negative = tally(maxima=[~xp.isfinite(diagonal), (diagonal == 0) & flat, diagonal < 0])
    only_diffusion = matrix.row_sums is None and matrix.components == 1
    status = first_that_holds((not_finite, Status.NOT_FINITE), (zero & ~negative & only_diffusion, Status.SINGULAR))
    diagonal, definite = xp.where(flat, diagonal, 0), ~zero & ~negative
    findings = matrix.is_symmetric(), definite, status, xp.int32(-1), couplings(matrix), None
    return System(operator, preconditioner, free, diagonal, *findings, exact)


def _masked(function: Any, free: Array, x: Array, factor: Array | None) -> Array:
    """The factor is applied here, where it costs no pass of its own."""
    y = function(x.reshape(free.shape)).reshape(x.shape)
    return unfused(xp.where(free.reshape(x.shape), y if factor is None else y * factor, 0))


# Each map stands several times in a solve, where it is traced once.
@traced_once
def matrix_product(operator: Any, free: Array, x: Array, factor: Array | None) -> Array:
    """`info.iterations` counts the calls of this function."""
    return _masked(operator, free, x, factor)


@traced_once
def _preconditioned(preconditioner: Any, free: Array, residual: Array, factor: Array | None) -> Array:
    return _masked(preconditioner, free, residual, factor)
