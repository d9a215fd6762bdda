"""The default solver: conjugate gradients, preconditioned by multigrid."""

from jax import Array
from jax.scipy.sparse import linalg

from jaxfem.base.pytree import pytree
from jaxfem.linear.refinement import Map, Method
from jaxfem.linear.settings import Settings
from jaxfem.linear.system import System
from jaxfem.solvers.solver import Solver, multigrid_or_band
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix


def _run(
    system: System, settings: Settings, multiply: Map, precondition: Map, residual: Array, reduction: Array
) -> Array:
    # JAX's own guess is a constant, whose size XLA would work out as it compiles, for seconds in a large batch.
    guess = precondition(residual) if system.exact else 0 * residual
    return linalg.cg(multiply, residual, guess, tol=reduction, maxiter=settings.max_iterations, M=precondition)[0]


CG = Method(_run, symmetric=True)


@pytree
class ConjugateGradients(Solver):
    methods = (CG,)

    def prepare(self, layout: Layout, matrix: Matrix, free: Array) -> System:
        return multigrid_or_band(layout, matrix, free, budget=0)
