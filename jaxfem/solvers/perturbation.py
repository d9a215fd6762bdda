"""The first and second derivatives of eigenpairs that have been found."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxfem.base.arrays import matmul, total, unfused
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree, replace
from jaxfem.base.tracing import epsilon
from jaxfem.linear.refinement import Map, Method
from jaxfem.linear.settings import make_settings
from jaxfem.linear.system import System
from jaxfem.solvers.solve import Options, solve_system
from jaxfem.solvers.solver import Krylov
from jaxfem.sparsity.layout import AnyMatrix, Layout, multiply

# Modes found beyond those asked for, in case the last of those is repeated.
SPARE_MODES = 5
# A free body in 3D has this many zero eigenvalues, and only the next one shows their scale.
RIGID_MODES = 6


def _times(layout: Layout, matrix: AnyMatrix, x: Array) -> Array:
    """The product in the solver's order, in a form that has derivatives."""
    return layout.to_solver(multiply(layout, matrix, layout.from_solver(x)))


def _rows(layout: Layout, free: Array, matrix: AnyMatrix) -> Map:
    """The product with each row of a block."""
    return jax.vmap(functools.partial(row_product, Partial(_times, layout, matrix), free))


@jax.jit
def row_product(operator: Any, free: Array, row: Array) -> Array:
    return jnp.where(free, unfused(operator(unfused(row.reshape(free.shape)))), 0).ravel()


def spare_modes(mass: AnyMatrix) -> int:
    return SPARE_MODES if mass.components < 3 else RIGID_MODES + 1


def repeated_values(values: Array, mass: AnyMatrix, floor: Array) -> Array:
    """Which pairs of eigenvalues are equal, as far as the computation can tell."""
    blur = jnp.minimum(epsilon() ** 0.6 * jnp.abs(values[: spare_modes(mass)]).max(), floor)
    return jnp.abs(values - values[:, None]) <= epsilon() ** 0.6 * (jnp.abs(values) + jnp.abs(values[:, None])) + blur


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    solver: tuple[Method, bool],
    stiffness: AnyMatrix,
    mass: AnyMatrix,
    ritz: Array,
    vectors: Array,
    layout: Layout,
    system: System,
    floor: Array,
) -> tuple[Array, Array]:
    """Eigenpairs that are already known, as functions of their matrices.

    `ritz` is V K Vᵀ. It is diagonal, but between modes that share an eigenvalue its derivative is not,
    and second derivatives need that. `solver` has the method for the modes' changes, and whether it stays in the trace.
    """
    return ritz, vectors


@differentiable.defjvp
@standard_promotion
def _perturbation(
    solver: tuple[Method, bool], primals: tuple, tangents: tuple
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """First-order perturbation theory. Modes that share an eigenvalue do not mix."""
    stiffness, mass, _, _, layout, system, floor = primals
    ritz, vectors = differentiable(solver, *primals)
    values = jnp.diagonal(ritz)
    mass_change = _rows(layout, system.free, tangents[1])(vectors)
    forces = _rows(layout, system.free, tangents[0])(vectors) - matmul(ritz, mass_change)
    work, repeated = matmul(forces, vectors.T), repeated_values(values, mass, floor)
    inverse_gaps = jnp.where(repeated, 0, 1 / jnp.where(repeated, 1, values[:, None] - values))
    coupling, mixing = ritz - jnp.diag(values), work * inverse_gaps
    mixing += (matmul(mixing, coupling) - matmul(coupling, mixing)) * inverse_gaps
    change = matmul(mixing - repeated * matmul(mass_change, vectors.T) / 2, vectors)
    if len(vectors) < vectors.shape[1]:
        change -= _among_other_modes(stiffness, mass, values, vectors, layout, system, floor, forces, *solver)
    return (ritz, vectors), (repeated * (work + work.T) / 2, change)


@pytree
class Deflated:
    """A sum of maps, applied away from some vectors, and a multiple of the identity on those.

    Without that identity the operator would be singular, and rounding would leave it no solution.
    `vectors` and `duals` are biorthogonal rows.
    """

    maps: tuple[Any, ...]
    factors: tuple[Any, ...]
    vectors: Array
    duals: Array
    scale: Array
    free: Array

    def __call__(self, x: Array) -> Array:
        along = matmul(self.duals, x.ravel())
        away = unfused(jnp.where(self.free, x - matmul(along, self.vectors).reshape(x.shape), 0))
        mapped = total(factor * function(away) for factor, function in zip(self.factors, self.maps))
        mapped = jnp.where(self.free, mapped, 0).ravel()
        return (mapped + matmul(self.scale * along - matmul(self.vectors, mapped), self.duals)).reshape(x.shape)


def _among_other_modes(
    stiffness: AnyMatrix,
    mass: AnyMatrix,
    values: Array,
    vectors: Array,
    layout: Layout,
    system: System,
    floor: Array,
    forces: Array,
    method: Method,
    in_trace: bool,
) -> Array:
    """Solve (K - λ M) x = force for each mode, away from the modes found. Above the lowest, that is definite."""
    duals, free, diagonal = (
        _rows(layout, system.free, mass)(vectors),
        system.free,
        jnp.where(system.free, system.operator.diagonal(), 0).ravel(),
    )
    operators, scale = (
        tuple(Partial(_times, layout, part) for part in (stiffness, mass)),
        lax.stop_gradient(jnp.maximum(jnp.ptp(values), floor)),
    )
    frozen = tuple(map(layout.operator, lax.stop_gradient((stiffness, mass))))
    preconditioner = lax.stop_gradient(Deflated((system,), (1.0,), duals, vectors, 1 / scale, free))
    # The modes are only so accurate, so a tighter solve would chase their error.
    options = Options(Krylov((method,), in_trace=in_trace), make_settings(tol=epsilon() ** 0.6))

    def solve_one(value: Array, force: Array) -> Array:
        higher = Deflated(operators, (1.0, -value), vectors, duals, scale, free)
        operator = lax.stop_gradient(replace(higher, maps=frozen))
        deflated = replace(system, operator=operator, preconditioner=preconditioner, diagonal=diagonal, exact=False)
        load = layout.from_solver(force.reshape(free.shape))
        x, _ = solve_system(layout, deflated, lambda x: layout.from_solver(higher(layout.to_solver(x))), load, options)
        return layout.to_solver(x).ravel()

    return jax.vmap(solve_one)(values, forces - matmul(matmul(forces, vectors.T), duals))
