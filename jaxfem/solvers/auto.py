"""Conjugate gradients while the matrix is symmetric and they work, and GMRES otherwise; and two lean relatives."""

from typing import ClassVar

from jax import Array

from jaxfem.base.pytree import pytree, static
from jaxfem.linear.refinement import Method
from jaxfem.linear.system import System
from jaxfem.solvers.cg import CG
from jaxfem.solvers.gmres import GMRES
from jaxfem.solvers.solver import Solver, multigrid_or_band
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix

# Less than GMRES's budget, since most of these systems are ones on which multigrid does well.
BAND_BUDGET = 1e10


@pytree
class Auto(Solver):
    methods: ClassVar[tuple[Method, ...]] = CG, GMRES

    def prepare(self, layout: Layout, matrix: Matrix, free: Array) -> System:
        return multigrid_or_band(layout, matrix, free, BAND_BUDGET)


@pytree
class Definite(Auto):
    """For a tangent that is known to be symmetric and definite, so that GMRES would be compiled for nothing."""

    methods = (CG,)


@pytree
class FactorsAlone(Solver):
    """Banded factors with no Krylov method behind them, for a caller who can try again if they fall short."""

    cholesky: bool = static()

    def prepare(self, layout: Layout, matrix: Matrix, free: Array) -> System:
        return multigrid_or_band(layout, matrix, free, float("inf"), self.cholesky)
