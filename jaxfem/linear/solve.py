"""The one entry point for linear solves. It owns differentiation and the verdict."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.batch_last import batch_last
from jaxfem.linear.iteration import run_solver
from jaxfem.linear.settings import Settings
from jaxfem.linear.system import System, prepare
from jaxfem.linear.verdict import Info, verdict
from jaxfem.sparsity.layout import Layout, multiply, transposed
from jaxfem.sparsity.matrix import Matrix


def solve_linear(
    layout: Layout,
    matrix: Matrix,
    free: Array,
    b: Array,
    settings: Settings,
    system: System | None = None,
    product: Callable[[Array], Array] | None = None,
) -> tuple[Array, Info]:
    """Solve the free rows of A x = b for an x (nodes, c) that is zero where it is not free.

    Derivatives of every order are implicit: each costs a further solve, which is NaN if it fails.

    Args:
        system: the matrix, already prepared.
        product: x ↦ A x, if derivatives are to be taken through it and not through `matrix`.
    """
    frozen = lax.stop_gradient(matrix)
    forward = prepare(layout, frozen, free, settings.solver) if system is None else system

    def apply(x: Array) -> Array:
        x = jnp.where(free, x, 0)
        return jnp.where(free, multiply(layout, matrix, x) if product is None else product(x), 0)

    def adjoint() -> System:
        return prepare(layout, transposed(layout, frozen), free, settings.solver)

    return solve_system(layout, forward, apply, b, settings, None if matrix.lower is None else adjoint)


def solve_system(
    layout: Layout,
    system: System,
    apply: Callable[[Array], Array],
    b: Array,
    settings: Settings,
    adjoint: Callable[[], System] | None = None,
) -> tuple[Array, Info]:
    """Solve with a prepared system, whose derivatives are those of `apply`. With no adjoint it is symmetric."""
    settings = lax.stop_gradient(settings)

    # Status and residual ride at the end of x. As `has_aux` data they break `jacfwd`, which batches them.
    def packed(x: Array, report: Array) -> Array:
        return jnp.concatenate([x.ravel(), report])

    def unpacked(vector: Array) -> Array:
        return vector[:-2].reshape(b.shape)

    def run(prepared: System, load: Array) -> Array:
        x, status, residual = batch_last(run_solver, prepared, layout.to_solver(unpacked(load)), settings)
        return packed(layout.from_solver(x), jnp.stack([status.astype(x.dtype), residual]))

    result = lax.custom_linear_solve(
        lambda vector: packed(apply(unpacked(vector)), vector[-2:]),
        packed(b, jnp.zeros(2, b.dtype)),
        lambda _, load: run(system, load),
        adjoint and (lambda _, load: run(adjoint(), load)),
        symmetric=adjoint is None,
    )
    status, residual = lax.stop_gradient(result[-2:])
    return unpacked(result), verdict(status, residual, system.loose)
