"""Whether u solves the terms that `flux` was given, and whether it holds enough digits for their flux."""

from typing import NamedTuple

from jax import Array

from jaxfem.base.arrays import all_finite
from jaxfem.base.containment import contained
from jaxfem.base.drivers import at, compiled, in_numpy, stop_gradient, xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon, opaque, real, when
from jaxfem.base.warn import warn
from jaxfem.equations.fallback import choose_solver, default_solver
from jaxfem.linear.constraints import Constraints, Unknowns
from jaxfem.linear.scales import couplings, with_coupled
from jaxfem.linear.singularity import rough_pattern
from jaxfem.problem.diffusion import Diffusion
from jaxfem.results.balance import Balance
from jaxfem.solvers.solve import solve_linear
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.layout import diagonal, multiply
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


def complain(check: bool | None) -> None:
    complaint = (
        "u does not solve the terms that flux was given, so the flux may be wrong. Pass the same p, q, f, bcs, "
        "form, coefficients and other terms as to the solve. For a u that is not steady, pass its whole history and "
        "times=, or check=False."
    )
    if check:
        raise ValueError(complaint)
    warn(complaint)


@compiled
def read_flux(balance: Balance, u: Array) -> Reading:
    balance = opaque(balance)
    shares, held = contained(Balance.shares, lambda found: all_finite(found[0].flux))(balance, u)
    frozen, state, seen = stop_gradient((balance, u, shares))
    # The response to a relative change of u, with either sign from node to node.
    noise = frozen.linearised(state).shares(state * (rough_pattern(u.shape) - 0.5))[0]
    balanced = ~held & ~balance.unknown()
    flow, flux, residual = seen.flow(~balanced), seen.flux, seen.residual
    missing = xp.where(balanced, xp.abs(residual) - max(1e-11, 16 * epsilon()) * xp.abs(noise.residual), 0).sum(0)
    rounding = epsilon() / 2 * xp.where(balance.on_part(), xp.abs(noise.residual), 0).sum(0)
    unsolved, no = (missing > IMBALANCE * flow).any(), xp.zeros((), bool)
    # What the solver has left shows in the sum of the residual, even where it is far above the rounding.
    error = rounding + xp.where(unsolved, 0, xp.abs(xp.where(balanced, residual, 0).sum(0)))
    needs_correction = (error > epsilon() ** WANTED_DIGITS * xp.maximum(xp.abs(flux), IMBALANCE * flow.max())).any()
    return Reading(shares.flux, rounding, unsolved, needs_correction, no, no)


@compiled
def corrected_for_rounding(balance: Balance, u: Array, reading: Reading) -> Reading:
    """The reading for the solution that u is the rounding of. Their difference is a solve for u's residual."""
    balance, u, frozen = stop_gradient((opaque(balance), u, reading))
    V, nodes = balance.problem.V, balance.V.cell_nodes
    carried = next(filter(None, (getattr(term, "transport", None) for term in balance.problem.terms)), None)

    def correct() -> tuple[Array, Array, Array, Array]:
        shares, held = balance.shares(u)
        matrix = balance.problem.tangent(u)
        # Without bcs, a boundary is taken as held where its residual is more than the rounding of all that it reads.
        around = at(xp.zeros_like(u))[nodes].max(xp.abs(u)[nodes].max(0))
        rounding = 8 * epsilon() * xp.abs(diagonal(V.layout, matrix)) * around
        held = held | balance.unknown() & (balance.on_part() | (xp.abs(shares.residual) > rounding))
        # Where nothing fixes the level of u, any one node may. What the loads lack in balance is shared by all nodes.
        sums, elemental = matrix.row_sums, isinstance(V.layout, Elemental)
        floating = ~held.any(0) & (True if sums is None else ~sums.reshape(-1, V.width).any(0) & (not V.is_complex))
        constraints, options = (
            Constraints(~held & ~(floating & (xp.arange(len(u)) == 0)[:, None]), 0 * u, xp.zeros(0, xp.int32)),
            choose_solver(V, default_solver(V, "auto" if in_numpy() else "cg", carried)),
        )
        # Diffusion only passes things on, so whatever its flows sum to is the rounding of the residual itself.
        spread = multiply(V.layout, replace(matrix, row_sums=0 * sums if elemental else None), u)
        stray = spread.mean(0) * (isinstance(balance.problem.terms[0], Diffusion) and matrix.symmetric)
        load = xp.where(floating, shares.residual.mean(0), stray) - shares.residual
        step, info = solve_linear(Tangent(V.layout, matrix), constraints, Unknowns(load), 0 * u, options)
        change, sizes = balance.linearised(u).shares(step.u)[0], xp.abs(u).max(0)
        allowed = SMALL[real().name] * with_coupled(sizes, couplings(matrix))
        allowed = allowed + epsilon() ** WANTED_DIGITS * xp.ptp(u, axis=0)
        small = info.converged & (xp.abs(step.u).max(0) <= allowed).all()
        flow = shares.flow(held)
        # What passes from sources to sinks inside is a flow too, beside which a flux may well be zero.
        whole = (flow + xp.where(held, 0, xp.maximum(xp.abs(spread) - rounding, 0)).sum(0)).max()
        doubt = (frozen.noise > LOST * xp.maximum(xp.abs(frozen.flux), IMBALANCE * whole)).any()
        unsolved = info.converged & ~small & (xp.abs(change.flux) > IMBALANCE * flow + frozen.noise).any()
        return xp.where(small, change.flux, 0), unsolved, doubt & ~small, doubt & small & (not balance.complete)

    no = xp.zeros((), bool)
    change, unsolved, lost, guessed = when(frozen.needs_correction, correct, (xp.zeros_like(frozen.flux), no, no, no))
    return reading._replace(
        flux=reading.flux + change, unsolved=reading.unsolved | unsolved, lost=lost, guessed=guessed
    )
