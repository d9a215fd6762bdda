"""The default solver: conjugate gradients, preconditioned by multigrid."""

from jax import Array
from jax.scipy.sparse import linalg

from jaxfem.base.pytree import pytree
from jaxfem.linear.refinement import Map, Method, Outcome, refine
from jaxfem.linear.settings import Settings
from jaxfem.linear.system import System
from jaxfem.solvers.solver import Solver, multigrid_or_band
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix


@pytree
class ConjugateGradients(Solver):
    def prepare(self, layout: Layout, matrix: Matrix, free: Array) -> System:
        return multigrid_or_band(layout, matrix, free, budget=0)

    def apply(self, system: System, b: Array, settings: Settings) -> Outcome:
        return refine(system, b, settings, conjugate_gradients(system, settings))


def conjugate_gradients(system: System, settings: Settings) -> Method:
    def run(multiply: Map, precondition: Map, residual: Array, reduction: Array) -> Array:
        # JAX's own guess is a constant, whose size XLA would work out as it compiles, for seconds in a large batch.
        guess = precondition(residual) if system.exact else 0 * residual
        return linalg.cg(multiply, residual, guess, tol=reduction, maxiter=settings.max_iterations, M=precondition)[0]

    return Method(run, suits=system.symmetric)
