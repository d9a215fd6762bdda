"""The user's own solver, `factor(A) -> (b -> x)`. It preconditions CG or GMRES, so it may be exact or approximate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.checks import UNTRACEABLE, require_real
from jaxfem.base.closure import Closure, trace
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import real, when
from jaxfem.host.callbacks import factor_on_host
from jaxfem.host.users_factors import UsersFactoriser
from jaxfem.linear.system import System, make_system
from jaxfem.linear.verdict import Status, first_that_holds
from jaxfem.solvers.cg import CG
from jaxfem.solvers.gmres import GMRES
from jaxfem.solvers.solver import Solver
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.layout import AnyMatrix, Layout, as_bcoo, bcoo_from, count_entries


@pytree
class TracedFactors:
    """The user's `b -> x`, and its transpose if JAX can derive one. The closures' numbers are the factors."""

    solve: Closure
    solve_transposed: Closure | None

    def __call__(self, load: Array) -> Array:
        return self.solve(load)

    def transpose(self) -> "TracedFactors":
        assert self.solve_transposed is not None
        return TracedFactors(self.solve_transposed, self.solve)


@pytree
class InCallersOrder:
    """Factors of the matrix as `assemble` numbers it, applied to the solver's vectors."""

    factors: Any
    order: Any
    rank: Any

    def __call__(self, residual: Array) -> Array:
        load = residual if self.rank is None else residual[self.rank]
        x = self.factors(load.ravel()).reshape(residual.shape)
        return x if self.order is None else x[self.order]

    def transpose(self) -> "InCallersOrder":
        return replace(self, factors=self.factors.transpose())


@pytree
class Custom(Solver):
    """The function is `traced` if it is written in JAX, and else it runs `on_host`."""

    traced: Closure | None
    on_host: UsersFactoriser | None = static()
    in_trace, methods = False, (CG, GMRES)

    def prepare(self, layout: Layout, matrix: AnyMatrix, free: Array) -> System:
        factors, status = self._factor(layout, matrix, free)
        system = make_system(matrix, layout.operator(matrix), factors, layout.to_solver(free), exact=False)
        known = system.status != Status.CONVERGED
        return replace(system, status=jnp.where(known, system.status, status))

    def transpose(self, system: System, layout: Layout, transposed: AnyMatrix) -> System:
        factors = system.preconditioner
        if self.traced is None or factors.factors.solve_transposed is not None:
            return super().transpose(system, layout, transposed)
        free = layout.from_solver(system.free)
        factors = when(~system.symmetric, lambda: self._factor(layout, transposed, free)[0], factors)
        return replace(system, operator=layout.operator(transposed), preconditioner=factors)

    def _factor(self, layout: Layout, matrix: AnyMatrix, free: Array) -> tuple[InCallersOrder, Array]:
        A = as_bcoo(layout, matrix, free)
        spare = count_entries(layout, free.shape[1]) - len(A.data)
        values, places = jnp.pad(A.data, (0, spare)), jnp.pad(A.indices, ((0, spare), (0, 0)))
        if self.on_host is not None:
            factors, status, _ = factor_on_host(self.on_host, values, places)
        else:
            assert self.traced is not None
            factors, status = self.traced(values, places), first_that_holds()
        orders = (layout.order, layout.rank) if isinstance(layout, Graph) else (None, None)
        return InCallersOrder(factors, *orders), status


def custom_solver(factor: Callable[[Any], Any], layout: Layout, components: int) -> Custom:
    size, count = layout.n_nodes * components, count_entries(layout, components)
    vector, unique = jax.ShapeDtypeStruct((size,), real()), not isinstance(layout, Elemental)

    def factored(values: Array, places: Array) -> TracedFactors:
        solve = factor(bcoo_from(values, places, size, unique))
        if not callable(solve):
            raise TypeError(f"the solver must return a function b -> x, but it returns a {type(solve).__name__}.")
        closure = trace(lambda b: _require_solution(solve(b), size), vector, differentiable=False)
        return TracedFactors(closure, _transposed(closure, vector))

    matrix = jax.ShapeDtypeStruct((count,), real()), jax.ShapeDtypeStruct((count, 2), np.int32)
    try:
        return Custom(trace(factored, *matrix, differentiable=False), None)
    except Exception as error:
        if not _needs_values(error):
            raise
        return Custom(None, UsersFactoriser(factor, size, unique))


def _needs_values(error: BaseException | None) -> bool:
    """Libraries often raise their own error in place of JAX's."""
    return error is not None and (isinstance(error, UNTRACEABLE) or _needs_values(error.__cause__ or error.__context__))


def _require_solution(x: Any, size: int) -> Array:
    x = require_real(x, "the solver's result")
    if x.shape != (size,):
        raise ValueError(
            f"the solver's function must return a vector like b, ({size},), but it returns shape {x.shape}."
        )
    return x


def _transposed(solve: Closure, vector: Any) -> Closure | None:
    try:
        return trace(lambda b: jax.linear_transpose(solve, vector)(b)[0], vector, differentiable=False)
    except Exception:  # JAX refuses an operation that is not linear, or a callback, in many different ways.
        return None
