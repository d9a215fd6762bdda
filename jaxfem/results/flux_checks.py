"""Whether u solves the terms that `flux` was given, and whether it holds enough digits for their flux."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import all_finite, block_diagonals
from jaxfem.base.containment import contained
from jaxfem.base.tracing import epsilon, opaque, when
from jaxfem.equations.fallback import choose_solver
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.scales import couplings, with_coupled
from jaxfem.linear.singularity import rough_pattern
from jaxfem.results.balance import Balance
from jaxfem.solvers.solve import solve_linear
from jaxfem.sparsity.layout import diagonal_blocks
from jaxfem.sparsity.tangent import Tangent

# u does not solve the terms if this share of all the flow goes missing at nodes that nothing holds.
IMBALANCE = 0.01
# We correct for the rounding of u if it leaves the flux less than this share of the digits.
WANTED_DIGITS = 0.55
# If that fails, the flux is refused where the rounding is more than this share of it.
LOST = 0.02
# A correction of up to this share of u is for rounding and a solver's tolerance, and not for other terms.
SMALL = {"float32": 1e-5, "float64": 1e-8}


class Reading(NamedTuple):
    """A flux, and the doubts about it.

    Attributes:
        noise: what the rounding of u can do to the flux.
        unsolved: whether u fails to solve the terms that were given.
        needs_correction: whether the error of u leaves the flux too few digits.
        lost: whether the flux is too uncertain, and could not be corrected.
        guessed: whether a correction had to guess the bcs.
    """

    flux: Array
    noise: Array
    unsolved: Array
    needs_correction: Array
    lost: Array
    guessed: Array


@jax.jit
def read_flux(balance: Balance, u: Array) -> Reading:
    balance = opaque(balance)
    shares, held = contained(Balance.shares, lambda found: all_finite(found[0].flux), balance, u)
    frozen, at, seen = lax.stop_gradient((balance, u, shares))
    # The response to a relative change of u, with either sign from node to node.
    noise = jax.jvp(lambda u: frozen.shares(u)[0], (at,), (at * (rough_pattern(u.shape) - 0.5),))[1]
    balanced = ~held & ~balance.unknown()
    flow, flux, residual = seen.flow(~balanced), seen.flux, seen.residual
    missing = jnp.where(balanced, jnp.abs(residual) - max(1e-11, 16 * epsilon()) * jnp.abs(noise.residual), 0).sum(0)
    rounding = epsilon() / 2 * jnp.where(balance.on_part(), jnp.abs(noise.residual), 0).sum(0)
    unsolved, no = (missing > IMBALANCE * flow).any(), jnp.zeros((), bool)
    # What the solver has left shows in the sum of the residual, even where it is far above the rounding.
    error = rounding + jnp.where(unsolved, 0, jnp.abs(jnp.where(balanced, residual, 0).sum(0)))
    needs_correction = (error > epsilon() ** WANTED_DIGITS * jnp.maximum(jnp.abs(flux), IMBALANCE * flow.max())).any()
    return Reading(shares.flux, rounding, unsolved, needs_correction, no, no)


@jax.jit
def corrected_for_rounding(balance: Balance, u: Array, reading: Reading) -> Reading:
    """The reading for the solution that u is the rounding of. Their difference is a solve for u's residual."""
    balance, u, frozen = lax.stop_gradient((opaque(balance), u, reading))
    V = balance.problem.V

    def correct() -> tuple[Array, Array, Array, Array]:
        shares, respond, held = jax.linearize(balance.shares, u, has_aux=True)
        matrix = balance.problem.tangent(u)
        # Without bcs, a boundary is taken as held where its residual is more than rounding.
        rounding = 8 * epsilon() * jnp.abs(block_diagonals(diagonal_blocks(V.layout, matrix)) * u)
        held |= balance.unknown() & (balance.on_part() | (jnp.abs(shares.residual) > rounding))
        constraints, options = Constraints(~held, 0 * u, jnp.zeros(0, jnp.int32)), choose_solver(V, "cg")
        step, info = solve_linear(Tangent(V.layout, matrix), constraints, -shares.residual, 0 * u, None, options)
        change, sizes = respond(step.u), jnp.abs(u).max(0)
        allowed = SMALL[u.dtype.name] * with_coupled(sizes, couplings(matrix))
        allowed += epsilon() ** WANTED_DIGITS * jnp.ptp(u, axis=0)
        small = info.converged & (jnp.abs(step.u).max(0) <= allowed).all()
        flow = shares.flow(held)
        doubt = (frozen.noise > LOST * jnp.maximum(jnp.abs(frozen.flux), IMBALANCE * flow.max())).any()
        unsolved = info.converged & ~small & (jnp.abs(change.flux) > IMBALANCE * flow + frozen.noise).any()
        return jnp.where(small, change.flux, 0), unsolved, doubt & ~small, doubt & small & (not balance.complete)

    no = jnp.zeros((), bool)
    change, unsolved, lost, guessed = when(frozen.needs_correction, correct, (jnp.zeros_like(frozen.flux), no, no, no))
    return reading._replace(
        flux=reading.flux + change, unsolved=reading.unsolved | unsolved, lost=lost, guessed=guessed
    )
