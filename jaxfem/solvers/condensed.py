"""The solver for a line of cells: inner nodes are eliminated, and another solver iterates on the vertices."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import all_finite, any_of, largest
from jaxfem.base.pytree import pytree, replace
from jaxfem.base.tracing import epsilon, when
from jaxfem.linear.condensation import Condensation, condense
from jaxfem.linear.refinement import Outcome
from jaxfem.linear.settings import Settings
from jaxfem.linear.system import System, make_system
from jaxfem.linear.tridiagonal import factor_tridiagonal
from jaxfem.linear.verdict import RUNNING, Status, first_that_holds
from jaxfem.solvers.solver import Krylov, Solver
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix

# Each pass wins back about half of the digits, so a cell that needs more than this is singular.
MAX_PASSES = 10


@pytree
class Elimination:
    """The inverse of a chain: the condensation, if it has inner nodes, and the system left on the vertices."""

    condensation: Condensation | None
    vertices: System

    def __call__(self, residual: Array) -> Array:
        if self.condensation is None:
            return self.vertices.precondition(residual)
        load, eliminated = self.condensation.reduce(residual)
        return self.condensation.expand(self.vertices.precondition(load), eliminated)

    def positive_definite(self) -> Array:
        on_vertices = self.vertices.preconditioner.positive_definite()
        return on_vertices if self.condensation is None else on_vertices & self.condensation.positive_definite()


@pytree
class Condensed(Solver):
    """The vertices have exact tridiagonal factors, so `inner` seldom has to iterate."""

    inner: Krylov

    finds_singularities = True

    def prepare(self, layout: Layout, matrix: Matrix, free: Array) -> System:
        assert isinstance(layout, Chain)
        operator, vertex_free = layout.operator(matrix), free[:: layout.degree]
        condensation, left = condense(operator, free) if layout.degree > 1 else (None, operator)
        vertices = make_system(matrix, left, factor_tridiagonal(left, vertex_free), vertex_free, exact=True)
        cut_off = (vertices.status == Status.CONVERGED) & any_of(jnp.isinf(vertices.preconditioner.reciprocals))
        vertices = replace(vertices, status=first_that_holds((cut_off, Status.SINGULAR), otherwise=vertices.status))
        system = replace(vertices, operator=operator, preconditioner=Elimination(condensation, vertices), free=free)
        if condensation is not None:
            # Condensation divides, so its own NaN means a singular cell and not bad data.
            cell_fails = when(
                vertices.status == Status.NOT_FINITE, lambda: all_finite(operator.diagonal()), jnp.zeros((), bool)
            )
            system = replace(system, status=first_that_holds((cell_fails, Status.SINGULAR), otherwise=system.status))
        return self.inner.judged(system)

    @property
    def apply(self) -> Callable[[System, Array, Settings], Outcome]:
        return self._in_passes

    def _in_passes(self, system: System, b: Array, settings: Settings) -> Outcome:
        condensation, vertices = system.preconditioner.condensation, system.preconditioner.vertices
        if condensation is None:
            return self.inner.apply(vertices, b, settings)
        b = jnp.where(system.free, b, 0)

        def one_pass(load: Array) -> Outcome:
            on_vertices, eliminated = condensation.reduce(load)
            outcome = self.inner.apply(vertices, on_vertices, settings)
            return outcome._replace(x=condensation.expand(outcome.x, eliminated))

        # Without q no cell has a small pivot.
        if system.operator.own is None:
            return one_pass(b)

        def further_pass(state: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
            so_far, load, count = state
            step, status, residual, iterations = one_pass(load)
            unsettled = largest(step) > epsilon() ** 0.75 * largest(so_far.x)
            again = condensation.has_small_pivot & (status == Status.CONVERGED) & unsettled
            status = jnp.where(again, jnp.where(count < MAX_PASSES, RUNNING, int(Status.SINGULAR)), status)
            outcome = Outcome(so_far.x + step, status, residual, so_far.iterations + iterations + again)
            return outcome, when(again, lambda: load - system.multiply(step), load), count + 1

        nothing = Outcome(jnp.zeros_like(b), jnp.int32(RUNNING), jnp.zeros((), b.dtype), jnp.int32(0))
        return lax.while_loop(lambda state: state[0].status == RUNNING, further_pass, (nothing, b, jnp.int32(1)))[0]

    def transpose(self, system: System, layout: Layout, transposed: Matrix) -> System:
        """Factoring a chain anew costs about as much as one solve."""
        return replace(self.prepare(layout, transposed, system.free), status=system.status)
