"""Restarted GMRES, for indefinite and unsymmetric systems inside the trace."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse import linalg

from jaxfem.base.pytree import pytree
from jaxfem.base.tracing import epsilon
from jaxfem.linear.refinement import Map, Method, Outcome, refine
from jaxfem.linear.settings import Settings
from jaxfem.linear.system import System
from jaxfem.solvers.solver import Solver, multigrid_or_band
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix

# Multigrid knows nothing of waves or wind, so exact factors are worth up to about a second.
BAND_BUDGET = 5e10


@pytree
class Gmres(Solver):
    restarted = True

    def prepare(self, layout: Layout, matrix: Matrix, free: Array) -> System:
        return multigrid_or_band(layout, matrix, free, BAND_BUDGET)

    def apply(self, system: System, b: Array, settings: Settings) -> Outcome:
        return refine(system, b, settings, gmres(settings))


def gmres(settings: Settings) -> Method:
    """Preconditioned on the right, so that it minimises the true residual. Each run is one restart."""
    options: dict[str, Any] = {"restart": settings.restart, "maxiter": 1, "solve_method": "incremental"}

    def run(multiply: Map, precondition: Map, residual: Array, reduction: Array) -> Array:
        def product(y: Array) -> Array:
            # JAX transposes the operator as it traces, which a callback does not allow. This hides it, and
            # the transpose, which is wrong, is never run.
            return lax.custom_linear_solve(lambda x: x, y, lambda _, y: multiply(precondition(y)), symmetric=True)

        return precondition(linalg.gmres(product, residual, tol=jnp.maximum(reduction, 100 * epsilon()), **options)[0])

    return Method(run, settings.restart)
