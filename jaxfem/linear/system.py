"""A matrix made ready to solve with: its product, its preconditioner, and what is already known to be wrong."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import all_finite, largest, unfused
from jaxfem.base.batch_last import batch_last
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import epsilon, when
from jaxfem.linear.banded import band_operations, factor_band
from jaxfem.linear.condensation import Condensation, condense
from jaxfem.linear.multigrid import build_multigrid
from jaxfem.linear.singularity import has_null_vector, loose_node
from jaxfem.linear.tridiagonal import factor_tridiagonal
from jaxfem.linear.verdict import Status, first_that_holds
from jaxfem.sparsity.chain import Chain, ChainOperator
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix

# The operations that each solver will spend on exact factors. GMRES gets them while they cost about a
# second, since multigrid knows nothing of waves or wind.
DIRECT_BUDGET = {"cg": 0, "cholesky": float("inf"), "gmres": 5e10, "auto": 1e10}


@pytree
class Preconditioned:
    """What a Krylov method needs. Its vectors are in the solver's order, and zero where they are not free.

    They may be flat, as `diagonal` is: XLA reduces an array ten times as slowly if its last axis has length 1.
    `direct` says that the preconditioner is the inverse but for rounding.
    """

    operator: Callable[[Array], Array]
    preconditioner: Any
    free: Array
    diagonal: Array
    direct: bool = static()

    def multiply(self, x: Array) -> Array:
        return _masked(self.operator, self.free, x)

    def precondition(self, residual: Array) -> Array:
        return _masked(self.preconditioner, self.free, residual)


# Each map stands several times in a solve, and `jit` lets it be traced and lowered once.
@jax.jit
def _masked(function: Any, free: Array, x: Array) -> Array:
    return unfused(jnp.where(free.reshape(x.shape), function(x.reshape(free.shape)).reshape(x.shape), 0))


@pytree
class System:
    """The whole operator, and the `core` that is iterated on: the same, or in 1D what condensation leaves.

    `loose` is a node that nothing holds, or -1.
    """

    operator: Any
    free: Array
    core: Preconditioned
    condensation: Condensation | None
    symmetric: Array
    status: Array
    loose: Array

    def multiply(self, x: Array) -> Array:
        return _masked(self.operator, self.free, x)

    def __call__(self, residual: Array) -> Array:
        """The preconditioner for the whole operator."""
        if self.condensation is None:
            return self.core.precondition(residual)
        load, eliminated = self.condensation.reduce(residual)
        return self.condensation.expand(self.core.precondition(load), eliminated)


def prepare(layout: Layout, matrix: Matrix, free: Array, solver: str) -> System:
    """Set the preconditioner up. No derivative passes through here."""
    return batch_last(functools.partial(_prepare, solver=solver), *lax.stop_gradient((layout, matrix, free)))


@functools.partial(jax.jit, static_argnames="solver")
def _prepare(layout: Layout, matrix: Matrix, free: Array, solver: str) -> System:
    operator: Any = layout.operator(matrix)
    solver_free = layout.to_solver(free)
    if isinstance(layout, Chain):
        core, condensation = _chain_core(operator, solver_free)
    else:
        core, condensation = _graph_core(layout, matrix, operator, free, solver), None
    factors = [part for part in (core.preconditioner, condensation) if part is not None and solver == "cholesky"]
    loose = loose_node(layout, matrix, free)
    finite = all_finite(core.diagonal)
    # Condensation divides, so its own NaN means a singular cell and not bad data.
    good_data = finite if condensation is None else when(~finite, lambda: all_finite(operator.diagonal()), finite)
    status = first_that_holds(
        (~good_data, Status.NOT_FINITE),
        (loose >= 0, Status.NOT_HELD),
        *((~part.positive_definite(), Status.NOT_POSITIVE_DEFINITE) for part in factors),
        (~finite, Status.SINGULAR),
    )
    system = System(operator, solver_free, core, condensation, _is_symmetric(matrix), status, loose)
    singular = (status == Status.CONVERGED) & has_null_vector(layout, matrix, system, core.diagonal, core.free.ravel())
    return replace(system, status=jnp.where(singular, int(Status.SINGULAR), status))


def _chain_core(operator: ChainOperator, free: Array) -> tuple[Preconditioned, Condensation | None]:
    condensation, vertices = condense(operator, free) if operator.nodes > 2 else (None, operator)
    free = free[:: operator.nodes - 1]
    factors = factor_tridiagonal(vertices, free)
    return Preconditioned(vertices, factors, free, vertices.diagonal().ravel(), True), condensation


def _graph_core(graph: Graph, matrix: Matrix, operator: Any, free: Array, solver: str) -> Preconditioned:
    direct = not graph.levels or band_operations(graph, matrix.components) <= DIRECT_BUDGET[solver]
    solver_free = graph.to_solver(free)
    preconditioner = (
        factor_band(graph, matrix, free, solver == "cholesky")
        if direct
        else build_multigrid(graph, matrix, operator, solver_free)
    )
    return Preconditioned(operator, preconditioner, solver_free, operator.diagonal().ravel(), direct)


def _is_symmetric(matrix: Matrix) -> Array:
    if matrix.lower is None:
        return jnp.ones((), bool)
    return largest(matrix.upper - matrix.lower.mT) <= 100 * epsilon() * largest(matrix.upper)
