"""The lowest modes of a pair of matrices, and their first and second derivatives."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from jaxfem.base.arrays import largest, matmul, total, unfused
from jaxfem.base.batch_last import batch_last
from jaxfem.base.kept_rules import with_rule_kept
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree, replace
from jaxfem.base.tracing import epsilon, nan_unless, when
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.lanczos import lanczos_start
from jaxfem.linear.lobpcg import dense_modes, lobpcg
from jaxfem.linear.refinement import Map
from jaxfem.linear.scales import MAX_ROUNDING, energy_rounding
from jaxfem.linear.settings import make_settings
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Info, Status, first_that_holds, verdict
from jaxfem.solvers.cg import CG
from jaxfem.solvers.solve import Options, prepare, solve_system
from jaxfem.solvers.solver import Krylov
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.layout import Layout, multiply
from jaxfem.sparsity.matrix import Matrix
from jaxfem.sparsity.tangent import Tangent

# Modes found beyond those asked for, in case the last of those is repeated.
SPARE_MODES = 5
# A free body in 3D has this many zero eigenvalues, and only the next one shows their scale.
RIGID_MODES = 6
DENSE_UNKNOWNS = 200
# With fewer unknowns or modes, a start by Lanczos's method saves too little to pay for its compiling.
LANCZOS_UNKNOWNS, LANCZOS_MODES = 5000, 6


class Shift(NamedTuple):
    """The stiffness made definite, to precondition with. It is `plain` if that took only a multiple of the mass.

    Eigenvalues below `floor` count as zero. A weak form's is not `certain`: it may still be indefinite.
    """

    definite: Matrix
    floor: Array
    plain: Any
    certain: bool


def lowest_modes(
    layout: Layout, stiffness: Matrix, mass: Matrix, shift: Shift, constraints: Constraints, k: int, options: Options
) -> tuple[Array, Array, Info]:
    """k eigenvalues and their modes (k, unknowns)."""
    definite, floor = shift.definite, shift.floor
    system, free = prepare(Tangent(layout, definite), constraints, options), constraints.free
    frozen = [_fixed_rows(layout, system.free, matrix) for matrix in lax.stop_gradient((stiffness, mass))]
    wanted = k + _spare_modes(mass)
    size = wanted + 1
    settings = lax.stop_gradient(options.settings)
    if free.size <= max(DENSE_UNKNOWNS, 5 * size):
        values, vectors, error, products = dense_modes(
            frozen[0], frozen[1], system.free.ravel(), k, floor, settings.tol
        )
        kept = vectors.any(1)
    else:
        # With the same energy at every node, no penalty or tiny cell swamps the rest.
        diagonal = jnp.abs(lax.stop_gradient(system.operator).diagonal()).ravel()
        weights = jnp.where(system.free.ravel() & (diagonal > 0), lax.rsqrt(diagonal), 0)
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
        kept = (jnp.arange(wanted) < k) | _repeated(values, mass, floor)[k - 1]
    found = (error <= options.settings.tol) & jnp.isfinite(values[:k]).all() & vectors[k - 1].any()
    status = first_that_holds(
        *((system.status == known, known) for known in (Status.NOT_FINITE, Status.OUT_OF_MEMORY)),
        (~found, Status.MODES_FAILED),
        (_lost_to_rounding(layout, stiffness, values[:wanted], vectors[:wanted], k, floor), Status.LOST_TO_ROUNDING),
    )
    ritz, vectors = with_rule_kept(
        lambda pairs: _differentiable(options.solver.in_trace, stiffness, mass, *pairs, layout, system, floor),
        (jnp.diag(values), vectors * kept[:, None]),
    )
    modes = jax.vmap(lambda row: layout.from_solver(row.reshape(system.free.shape)).ravel())(vectors[:k])
    peaks = jnp.take_along_axis(modes, jnp.argmax(jnp.abs(modes), axis=1)[:, None], axis=1)
    return jnp.diagonal(ritz)[:k], modes * jnp.sign(peaks), verdict(status, error, iterations=products)


def _times(layout: Layout, matrix: Matrix, x: Array) -> Array:
    """The product in the solver's order, in a form that has derivatives."""
    return layout.to_solver(multiply(layout, matrix, layout.from_solver(x)))


def _rows(layout: Layout, free: Array, matrix: Matrix) -> Map:
    """The product with each row of a block."""
    return jax.vmap(functools.partial(_row_product, Partial(_times, layout, matrix), free))


def _fixed_rows(layout: Layout, free: Array, matrix: Matrix) -> Map:
    """As `_rows`, but quicker and with no derivatives.

    The barrier hides that stiffness and mass have the same columns. XLA would store every gather to share it.
    """
    operator = lax.optimization_barrier(layout.operator(matrix))
    return jax.vmap(functools.partial(batch_last(_row_product), operator, free))


@jax.jit
def _row_product(operator: Any, free: Array, row: Array) -> Array:
    return jnp.where(free, unfused(operator(unfused(row.reshape(free.shape)))), 0).ravel()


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


def _spare_modes(mass: Matrix) -> int:
    return SPARE_MODES if mass.components < 3 else RIGID_MODES + 1


def _repeated(values: Array, mass: Matrix, floor: Array) -> Array:
    """Which pairs of eigenvalues are equal, as far as the computation can tell."""
    blur = jnp.minimum(epsilon() ** 0.6 * jnp.abs(values[: _spare_modes(mass)]).max(), floor)
    return jnp.abs(values - values[:, None]) <= epsilon() ** 0.6 * (jnp.abs(values) + jnp.abs(values[:, None])) + blur


def _lost_to_rounding(layout: Layout, stiffness: Matrix, values: Array, vectors: Array, k: int, floor: Array) -> Array:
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


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(
    in_trace: bool,
    stiffness: Matrix,
    mass: Matrix,
    ritz: Array,
    vectors: Array,
    layout: Layout,
    system: System,
    floor: Array,
) -> tuple[Array, Array]:
    """Eigenpairs that are already known, as functions of their matrices.

    `ritz` is V K Vᵀ. It is diagonal, but between modes that share an eigenvalue its derivative is not,
    and second derivatives need that.
    """
    return ritz, vectors


@_differentiable.defjvp
@standard_promotion
def _perturbation(in_trace: bool, primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """First-order perturbation theory. Modes that share an eigenvalue do not mix."""
    stiffness, mass, _, _, layout, system, floor = primals
    ritz, vectors = _differentiable(in_trace, *primals)
    values = jnp.diagonal(ritz)
    mass_change = _rows(layout, system.free, tangents[1])(vectors)
    forces = _rows(layout, system.free, tangents[0])(vectors) - matmul(ritz, mass_change)
    work, repeated = matmul(forces, vectors.T), _repeated(values, mass, floor)
    inverse_gaps = jnp.where(repeated, 0, 1 / jnp.where(repeated, 1, values[:, None] - values))
    coupling, mixing = ritz - jnp.diag(values), work * inverse_gaps
    mixing += (matmul(mixing, coupling) - matmul(coupling, mixing)) * inverse_gaps
    change = matmul(mixing - repeated * matmul(mass_change, vectors.T) / 2, vectors)
    if len(vectors) < vectors.shape[1]:
        change -= _among_higher_modes(stiffness, mass, values, vectors, layout, system, forces, in_trace)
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


def _among_higher_modes(
    stiffness: Matrix,
    mass: Matrix,
    values: Array,
    vectors: Array,
    layout: Layout,
    system: System,
    forces: Array,
    in_trace: bool,
) -> Array:
    """Solve (K - λ M) x = force for each mode, away from the modes found, where that operator is definite."""
    duals, free, diagonal = (
        _rows(layout, system.free, mass)(vectors),
        system.free,
        jnp.where(system.free, system.operator.diagonal(), 0).ravel(),
    )
    operators, scale = (
        tuple(Partial(_times, layout, part) for part in (stiffness, mass)),
        lax.stop_gradient(jnp.ptp(values)),
    )
    frozen = tuple(map(layout.operator, lax.stop_gradient((stiffness, mass))))
    preconditioner = lax.stop_gradient(Deflated((system,), (1.0,), duals, vectors, 1 / scale, free))
    # The modes are only so accurate, so a tighter solve would chase their error.
    options = Options(Krylov((CG,), in_trace=in_trace), make_settings(tol=epsilon() ** 0.6))

    def solve_one(value: Array, force: Array) -> Array:
        higher = Deflated(operators, (1.0, -value), vectors, duals, scale, free)
        operator = lax.stop_gradient(replace(higher, maps=frozen))
        deflated = replace(system, operator=operator, preconditioner=preconditioner, diagonal=diagonal, exact=False)
        load = layout.from_solver(force.reshape(free.shape))
        x, _ = solve_system(layout, deflated, lambda x: layout.from_solver(higher(layout.to_solver(x))), load, options)
        return layout.to_solver(x).ravel()

    return jax.vmap(solve_one)(values, forces - matmul(matmul(forces, vectors.T), duals))
