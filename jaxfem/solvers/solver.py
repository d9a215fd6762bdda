"""What every solver does."""

import abc
import functools
from collections.abc import Callable
from typing import ClassVar, TypeVar

from jax import Array

from jaxfem.base.batch_last import batch_last
from jaxfem.base.pytree import replace
from jaxfem.linear.banded import band_operations, factor_band
from jaxfem.linear.multigrid import build_multigrid
from jaxfem.linear.refinement import Method, Outcome, refine
from jaxfem.linear.settings import Settings
from jaxfem.linear.system import System, make_system
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix

T = TypeVar("T")


class Solver(abc.ABC):
    """A pytree, through which no derivative passes: `solve_linear` owns those, and the verdict."""

    # Whether every operation is one of ours, so that under `vmap` the batch can lie along the last axis.
    in_trace: ClassVar[bool] = True
    # The Krylov methods to try in turn. With none, the preconditioner alone makes each step.
    methods: ClassVar[tuple[Method, ...]] = ()
    # Whether `prepare` finds every singular matrix, so that no solve has to test for one.
    finds_singularities: ClassVar[bool] = False

    @abc.abstractmethod
    def prepare(self, layout: Layout, matrix: Matrix, free: Array) -> System:
        """The work that all loads share. `free` is in the caller's order."""

    @property
    def apply(self) -> Callable[[System, Array, Settings], Outcome]:
        """The function that solves for one load, in the solver's order."""
        return functools.partial(refine, methods=self.methods)

    @property
    def restarted(self) -> bool:
        """Whether it may use GMRES, whose restart is fixed as it is compiled."""
        return any(method.restarted for method in self.methods)

    def transpose(self, system: System, layout: Layout, transposed: Matrix) -> System:
        """The system of the transposed matrix, on the same factors."""
        return replace(system, operator=layout.operator(transposed), preconditioner=system.preconditioner.transpose())

    def for_changing_matrices(self) -> "Solver":
        """The same solver, told that each matrix is done with once the next is prepared."""
        return self

    def batched(self, function: Callable[..., T]) -> Callable[..., T]:
        """The same function, which `vmap` batches in the way that suits this solver."""
        return batch_last(function) if self.in_trace else function


def multigrid_or_band(graph: Layout, matrix: Matrix, free: Array, budget: float, cholesky: bool = False) -> System:
    """A system preconditioned by banded factors if they take at most `budget` operations, and else by multigrid."""
    assert isinstance(graph, Graph), "a chain goes through Condensed"
    operator, solver_free = graph.operator(matrix), graph.to_solver(free)
    exact = not graph.levels or band_operations(graph, matrix.components) <= budget
    preconditioner = (
        factor_band(graph, matrix, free, cholesky) if exact else build_multigrid(graph, matrix, operator, solver_free)
    )
    return make_system(matrix, operator, preconditioner, solver_free, exact)
