"""A banded Cholesky factor inside the trace. Conjugate gradients mend what rounding leaves."""

import math

from jax import Array

from jaxfem.base.pytree import pytree, replace
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Status, first_that_holds
from jaxfem.solvers.cg import ConjugateGradients
from jaxfem.solvers.solver import multigrid_or_band
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix


@pytree
class Cholesky(ConjugateGradients):
    def prepare(self, layout: Layout, matrix: Matrix, free: Array) -> System:
        return require_definite(multigrid_or_band(layout, matrix, free, math.inf, cholesky=True))


def require_definite(system: System) -> System:
    indefinite = (system.status != Status.NOT_FINITE) & ~system.preconditioner.positive_definite()
    return replace(system, status=first_that_holds((indefinite, Status.NOT_POSITIVE_DEFINITE), otherwise=system.status))
