"""Conjugate gradients while the matrix is symmetric and they work, and GMRES otherwise."""

from jax import Array

from jaxfem.base.pytree import pytree
from jaxfem.linear.refinement import Outcome, refine
from jaxfem.linear.settings import Settings
from jaxfem.linear.system import System
from jaxfem.solvers.cg import conjugate_gradients
from jaxfem.solvers.gmres import gmres
from jaxfem.solvers.solver import Solver, multigrid_or_band
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix

# Less than GMRES's budget, since most of these systems are ones on which multigrid does well.
BAND_BUDGET = 1e10


@pytree
class Auto(Solver):
    restarted = True

    def prepare(self, layout: Layout, matrix: Matrix, free: Array) -> System:
        return multigrid_or_band(layout, matrix, free, BAND_BUDGET)

    def apply(self, system: System, b: Array, settings: Settings) -> Outcome:
        return refine(system, b, settings, conjugate_gradients(system, settings), gmres(settings))
