"""What every solver does, and the solver that stays inside the trace."""

import abc
import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

from jax import Array

from jaxfem.base.batch_last import batch_last
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.linear.banded import band_operations, factor_band
from jaxfem.linear.field_cycles import build_field_cycles
from jaxfem.linear.multigrid import build_multigrid
from jaxfem.linear.refinement import Method, Outcome, refine
from jaxfem.linear.settings import Settings
from jaxfem.linear.system import System, make_system
from jaxfem.linear.verdict import Status, first_that_holds
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.layout import AnyMatrix, Layout

T = TypeVar("T")


class Solver(abc.ABC):
    """A pytree, through which no derivative passes: `solve_linear` owns those, and the verdict."""

    # Whether every operation is one of ours, so that under `vmap` the batch can lie along the last axis.
    in_trace: bool = True
    # The Krylov methods to try in turn. With none, the preconditioner alone makes each step.
    methods: tuple[Method, ...] = ()
    # Whether `prepare` finds every singular matrix, so that no solve has to test for one.
    finds_singularities: ClassVar[bool] = False

    @abc.abstractmethod
    def prepare(self, layout: Layout, matrix: AnyMatrix, free: Array) -> System:
        """The work that all loads share. `free` is in the caller's order."""

    @property
    def apply(self) -> Callable[[System, Array, Settings], Outcome]:
        """The function that solves for one load, in the solver's order."""
        return functools.partial(refine, methods=self.methods)

    @property
    def restarted(self) -> bool:
        """Whether it may use GMRES, whose restart is fixed as it is compiled."""
        return any(method.restarted for method in self.methods)

    def transpose(self, system: System, layout: Layout, transposed: AnyMatrix) -> System:
        """The system of the transposed matrix, on the same factors."""
        return replace(system, operator=layout.operator(transposed), preconditioner=system.preconditioner.transpose())

    def for_changing_matrices(self) -> "Solver":
        """The same solver, told that each matrix is done with once the next is prepared."""
        return self

    def batched(self, function: Callable[..., T]) -> Callable[..., T]:
        """The same function, which `vmap` batches in the way that suits this solver."""
        return batch_last(function) if self.in_trace else function


@pytree
class Krylov(Solver):
    """Preconditioned by banded factors if they take at most `budget` operations, and else by multigrid."""

    methods: tuple[Method, ...] = static(default=())
    budget: float = static(default=0)
    cholesky: bool = static(default=False)
    in_trace: bool = static(default=True)
    paired: bool = static(default=False)

    def prepare(self, layout: Layout, matrix: AnyMatrix, free: Array) -> System:
        assert not isinstance(layout, Chain), "a chain goes through Condensed"
        operator, free = layout.operator(matrix), layout.to_solver(free)
        coarsens = layout.levels if isinstance(layout, Graph) else layout.graphs
        exact = not coarsens or band_operations(layout, matrix.components) <= self.budget
        cycle = functools.partial(
            build_multigrid if isinstance(layout, Graph) else build_field_cycles, paired=self.paired
        )
        make: Any = functools.partial(factor_band, cholesky=self.cholesky) if exact else cycle
        return self.judged(make_system(matrix, operator, make(layout, matrix, operator, free), free, exact))

    def judged(self, system: System) -> System:
        """An indefinite matrix has no Cholesky factor."""
        if not self.cholesky:
            return system
        fails = (system.status != Status.NOT_FINITE) & ~system.preconditioner.positive_definite()
        return replace(system, status=first_that_holds((fails, Status.NOT_POSITIVE_DEFINITE), otherwise=system.status))
