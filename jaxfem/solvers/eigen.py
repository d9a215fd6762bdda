"""The modes of a pair of matrices: the lowest, or those nearest to a value."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import largest
from jaxfem.base.batch_last import batch_last
from jaxfem.base.kept_rules import with_rule_kept
from jaxfem.base.tracing import epsilon, nan_unless, when
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.lanczos import lanczos_start
from jaxfem.linear.lobpcg import dense_modes, lobpcg
from jaxfem.linear.refinement import Map
from jaxfem.linear.scales import MAX_ROUNDING, energy_rounding
from jaxfem.linear.settings import make_settings
from jaxfem.linear.shift_invert import nearest_vectors
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Info, Status, first_that_holds, verdict
from jaxfem.solvers.cg import CG
from jaxfem.solvers.gmres import GMRES
from jaxfem.solvers.perturbation import differentiable, repeated_values, row_product, spare_modes
from jaxfem.solvers.solve import Options, prepare, solve_prepared
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.layout import AnyMatrix, Layout, diagonal
from jaxfem.sparsity.tangent import Tangent

# The shift must stand this many roundings clear of the largest eigenvalue, or a free body's matrix stays singular.
ROUNDINGS = 100
DENSE_UNKNOWNS = 200
# With fewer unknowns or modes, a start by Lanczos's method saves too little to pay for its compiling.
LANCZOS_UNKNOWNS, LANCZOS_MODES = 5000, 6


class Shift(NamedTuple):
    """The stiffness made definite, to precondition with. It is `plain` if that took only a multiple of the mass.

    Eigenvalues below `floor` count as zero. A weak form's is not `certain`: it may still be indefinite.
    """

    definite: AnyMatrix
    floor: Array
    plain: Any
    certain: bool


def lowest_modes(
    layout: Layout,
    stiffness: AnyMatrix,
    mass: AnyMatrix,
    shift: Shift,
    constraints: Constraints,
    k: int,
    options: Options,
) -> tuple[Array, Array, Info]:
    """k eigenvalues and their modes (k, unknowns)."""
    definite, floor = shift.definite, shift.floor
    system, free = prepare(Tangent(layout, definite), constraints, options), constraints.free
    frozen = [_fixed_rows(layout, system.free, matrix) for matrix in lax.stop_gradient((stiffness, mass))]
    wanted = k + spare_modes(mass)
    size = wanted + 1
    settings = lax.stop_gradient(options.settings)
    if free.size <= max(DENSE_UNKNOWNS, 5 * size):
        values, vectors, error, products = dense_modes(
            frozen[0], frozen[1], system.free.ravel(), k, floor, settings.tol
        )
        kept = vectors.any(1)
    else:
        # With the same energy at every node, no penalty or tiny cell swamps the rest.
        own = jnp.abs(lax.stop_gradient(system.operator).diagonal()).ravel()
        weights = jnp.where(system.free.ravel() & (own > 0), lax.rsqrt(own), 0)
        start = jax.random.normal(jax.random.key(0), (size, free.size), floor.dtype) * weights
        precondition = jax.vmap(lambda row: options.solver.batched(System.precondition)(system, row))
        has_inverse = shift.certain and system.factor_error is not None
        if has_inverse and free.size >= LANCZOS_UNKNOWNS and k >= LANCZOS_MODES:
            start = when(shift.plain, functools.partial(lanczos_start, precondition, frozen[1], start, k), start)
        values, vectors, error, products = lobpcg(frozen[0], frozen[1], precondition, start, k, floor, settings)
        if values.dtype == np.float32 and options.solver.in_trace and not isinstance(layout, Chain):
            # Rounding can leave multigrid blind to some smooth errors, and its corrections then miss them too.
            excess = _inverse_excess(system, options, frozen[1], vectors[:k])
            error = jnp.where(shift.plain & ~(excess <= jnp.maximum(MAX_ROUNDING, 100 * settings.tol)), 1, error)
        kept = (jnp.arange(wanted) < k) | repeated_values(values, mass, floor)[k - 1]
    found = (error <= options.settings.tol) & jnp.isfinite(values[:k]).all() & vectors[k - 1].any()
    status = first_that_holds(
        *((system.status == known, known) for known in (Status.NOT_FINITE, Status.OUT_OF_MEMORY)),
        (~found, Status.MODES_FAILED),
        (_lost_to_rounding(layout, stiffness, values[:wanted], vectors[:wanted], k, floor), Status.LOST_TO_ROUNDING),
    )
    modes = _finished(
        layout, stiffness, mass, system, floor, (CG, options.solver.in_trace), values, vectors * kept[:, None], k
    )
    return *modes, verdict(status, error, iterations=products)


def nearest_modes(
    layout: Layout,
    stiffness: AnyMatrix,
    mass: AnyMatrix,
    near: Array,
    dim: int,
    constraints: Constraints,
    k: int,
    options: Options,
) -> tuple[Array, Array, Info]:
    """As `lowest_modes`, for the k eigenvalues nearest to a value, in their own order."""
    frozen_stiffness, frozen_mass, near, settings = lax.stop_gradient((stiffness, mass, near, options.settings))
    weights = jnp.where(constraints.free, diagonal(layout, frozen_mass), 0)
    typical = jnp.abs(diagonal(layout, frozen_stiffness)).sum(where=weights > 0) / weights.sum()
    typical = jnp.where(typical > 0, typical, jnp.maximum(jnp.abs(near), 1))
    # By Weyl's law, about the lowest eigenvalue. The shift keeps clear of `near`, which may itself be an eigenvalue.
    floor, blur = typical / constraints.free.size ** (2 / dim), ROUNDINGS * epsilon() * typical
    offset = -jnp.maximum(epsilon() ** 0.25 * jnp.maximum(jnp.abs(near), floor), blur)
    system = prepare(Tangent(layout, frozen_stiffness + frozen_mass * -(near + offset)), constraints, options)
    forces, masses = (_fixed_rows(layout, system.free, matrix) for matrix in (frozen_stiffness, frozen_mass))
    exact = Options(options.solver, make_settings(restarted=options.solver.restarted))
    inverse = jax.vmap(lambda row: solve_prepared(exact, system, row.reshape(system.free.shape)).x.ravel())
    weighs, weights = weights.ravel() > 0, layout.to_solver(weights).ravel()
    start = jax.random.normal(jax.random.key(0), (k + spare_modes(mass), len(weights)), weights.dtype)
    start = start * jnp.where(weights > 0, lax.rsqrt(weights), 0)
    vectors, error, solves = nearest_vectors(inverse, masses, start, weights > 0, k, offset, blur, settings)
    values = (vectors * forces(vectors)).sum(1)
    order = jnp.concatenate([jnp.argsort(values[:k]), jnp.arange(k, len(values))])
    values, vectors = values[order], vectors[order]
    status = first_that_holds(
        (system.status != Status.CONVERGED, system.status),
        (~((error <= settings.tol) & vectors[:k].any(1).all()), Status.MODES_FAILED),
        (_lost_to_rounding(layout, stiffness, values, vectors, k, floor), Status.LOST_TO_ROUNDING),
    )
    found = values, vectors * repeated_values(values, mass, floor)[:k].any(0)[:, None]
    modes = _finished(layout, stiffness, mass, system, floor, (GMRES, options.solver.in_trace), *found, k, weighs)
    return *modes, verdict(status, error, system.floating, solves)


def _finished(
    layout: Layout,
    stiffness: AnyMatrix,
    mass: AnyMatrix,
    system: System,
    floor: Array,
    solver: Any,
    values: Array,
    vectors: Array,
    k: int,
    weighs: Any = True,
) -> tuple[Array, Array]:
    """The first k pairs with their derivatives, in the caller's order. Each peak, among what `weighs`, is positive."""
    ritz, vectors = with_rule_kept(
        lambda pairs: differentiable(solver, stiffness, mass, *pairs, layout, system, floor),
        (jnp.diag(values), vectors),
    )
    modes = jax.vmap(lambda row: layout.from_solver(row.reshape(system.free.shape)).ravel())(vectors[:k])
    peaks = jnp.take_along_axis(modes, jnp.argmax(jnp.abs(modes) * weighs, axis=1)[:, None], axis=1)
    return jnp.diagonal(ritz)[:k], modes * jnp.sign(peaks)


def _fixed_rows(layout: Layout, free: Array, matrix: AnyMatrix) -> Map:
    """As `_rows`, but quicker and with no derivatives.

    The barrier hides that stiffness and mass have the same columns. XLA would store every gather to share it.
    """
    operator = lax.optimization_barrier(layout.operator(matrix))
    return jax.vmap(functools.partial(batch_last(row_product), operator, free))


def _inverse_excess(system: System, options: Options, mass: Map, modes: Array) -> Array:
    """How far the Rayleigh quotients of the matrix and of its inverse disagree. Only for a mode do they agree."""
    solver, settings = lax.stop_gradient(options.solver), make_settings(restarted=options.solver.restarted)

    def excess(pair: tuple[Array, Array]) -> Array:
        mode, load = pair
        x, status, _, _ = solver.batched(lambda solver, *rest: solver.apply(*rest))(
            solver, system, load.reshape(system.free.shape), settings
        )
        return nan_unless(
            status == Status.CONVERGED, (mode * system.multiply(mode)).sum() * (load * x.ravel()).sum() - 1
        )

    return largest(lax.map(excess, (modes, mass(modes))))


def _lost_to_rounding(
    layout: Layout, stiffness: AnyMatrix, values: Array, vectors: Array, k: int, floor: Array
) -> Array:
    """Whether the rounding of the matrix, which no residual shows, spoils one of the first k values.

    A value that is zero to within it passes only far below the first that is not, as a rigid motion's does.
    """
    if values.dtype != np.float32:
        return jnp.zeros((), bool)
    stiffness, shape = lax.stop_gradient(stiffness), (layout.n_nodes, -1)
    roundings = lax.map(lambda row: energy_rounding(layout, stiffness, layout.from_solver(row.reshape(shape))), vectors)
    sizes = jnp.abs(values)
    clear = sizes > 4 * roundings
    next_up = jnp.where(clear.any(), jnp.where(clear, sizes, jnp.inf).min(), floor)
    return (roundings > MAX_ROUNDING * jnp.where(clear, sizes, next_up / 10))[:k].any()
