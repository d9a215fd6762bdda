"""How a solve ended, and what to tell the user if it failed."""

import enum
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import any_of
from jaxfem.base.containment import contained
from jaxfem.base.drivers import in_numpy, xp
from jaxfem.base.messages import Message
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import as_real, is_traced, nan_unless
from jaxfem.base.warn import FLOAT64

T = TypeVar("T")


class Status(enum.IntEnum):
    """The values of `info.status`."""

    CONVERGED = 0
    NOT_FINITE = 1
    NOT_HELD = 2
    SINGULAR = 3
    ITERATION_LIMIT = 4
    NOT_POSITIVE_DEFINITE = 5
    INVERTED_CELL = 6
    NEWTON_FAILED = 7
    MODES_FAILED = 8
    OUT_OF_MEMORY = 9
    NOT_SYMMETRIC = 10
    LOST_TO_ROUNDING = 11
    FIELD_NOT_FIXED = 12
    UNSTABLE_PAIR = 13
    BOUNDS_CROSS = 14
    STORAGE_FALLS = 15
    STEP_LIMIT = 16


# The status of an iteration that has no verdict yet.
RUNNING = -1


# The first sentence of each is the cause.
MESSAGES = {
    Status.NOT_FINITE: (
        "the data are not finite: a coefficient, load, boundary value or mesh point is NaN or infinite, or the "
        "solution overflows. Check functions such as log, sqrt and 1/x over the whole domain."
    ),
    Status.NOT_HELD: (
        "the system is singular: nothing holds the piece of the mesh with cell {cell}, so u is fixed there only "
        "up to a constant. Give every piece, and every component, a Dirichlet or Robin condition or a q that is "
        "not zero. On a mesh in one piece, mean=c sets the average instead. In solve_form, a term such as u^4 "
        "holds nothing at u = 0: pass u0."
    ),
    Status.SINGULAR: (
        "the system is singular to working precision, so it has no solution or many. Look for a p that is zero "
        "somewhere, a negative q or Robin alpha at a resonance, or a body that is free to rotate. In solve_form, "
        "the tangent may be singular only at the start: pass u0."
    ),
    Status.ITERATION_LIMIT: (
        "the solver did not converge: its iterations ended at a relative residual of {residual:.1e}. Pass "
        'solver="direct", which solves any regular system. To stay off the host, raise max_iterations, or if the '
        'system is indefinite or unsymmetric (a negative q, p or Robin alpha), try solver="gmres".'
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        "the matrix is not positive definite, so it has no Cholesky factor: it is indefinite or singular. Check "
        'that p is positive. For a negative q or Robin alpha, pass solver="direct" or solver="gmres".'
    ),
    Status.INVERTED_CELL: (
        "cell {cell} is tangled: it is inverted, of zero size, or has a NaN point or a negative radius. Move the mesh "
        "points less far. In float32, very small cells can also collapse."
    ),
    Status.NEWTON_FAILED: (
        "Newton's method did not converge: it ended at a relative correction of {residual:.1e}. The problem may "
        "have no solution. If it has one, start nearer to it with u0, apply the load in steps, or raise max_steps. "
        "In time, take shorter steps or pass step_tol, and spread a latent heat so that the storage is continuous."
    ),
    Status.MODES_FAILED: (
        "the modes did not converge: the iterations ended at a relative residual of {residual:.1e}. Check that "
        'p is symmetric and that p and the weight are positive. Then pass solver="direct", or raise max_iterations.'
    ),
    Status.OUT_OF_MEMORY: (
        'the sparse factors do not fit in memory. Use solver="cg", or solver="gmres" if the system is indefinite or '
        "unsymmetric: their memory grows only with the unknowns."
    ),
    Status.NOT_SYMMETRIC: (
        "the form's tangent is not symmetric, so its modes need not be real. Leave out the terms that do not come "
        "from an energy, such as advection or a pressure that follows the surface."
    ),
    Status.LOST_TO_ROUNDING: (
        "the matrix's entries nearly cancel, so their rounding changes the result. Very stretched cells do that, as "
        "do a slender body, and a p that is strongly anisotropic or has a very high contrast."
    ),
    Status.FIELD_NOT_FIXED: (
        "the system is singular: nothing fixes the field {field!r}, so any constant could be added to it. That is so "
        "for a pressure if the velocity is held on the whole boundary. Pass mean={{{field!r}: 0.0}}, or give it a "
        "Dirichlet condition."
    ),
    Status.UNSTABLE_PAIR: (
        "the system is singular: the field {field!r} has a pattern that no equation sees, as it does if the pair of "
        "spaces is unstable. Give it a degree below that of the field that it constrains, such as 1 beside 2 "
        "(Taylor-Hood), and use more than one cell across. If it has that, look for a body that is free to move."
    ),
    Status.BOUNDS_CROSS: (
        "no u lies within the bounds: somewhere the lower one is above the upper one, or a Dirichlet value lies "
        "outside them. Widen the bounds there."
    ),
    Status.STORAGE_FALLS: (
        "the storage falls as u rises, at a value that u takes, so time would run backwards there. Check its sign, and "
        "that it holds for all such values. It is what is stored, such as an enthalpy, and not a capacity."
    ),
    Status.STEP_LIMIT: (
        "step_tol needs more steps than one call may take. Raise step_tol, or split the run into several calls. If u "
        "grows without bound, end the times before that."
    ),
}
BAD_INPUT = (Status.BOUNDS_CROSS, Status.STORAGE_FALLS)
WHATEVER_THE_PRECISION = (
    Status.NOT_HELD,
    Status.NOT_FINITE,
    Status.OUT_OF_MEMORY,
    Status.NOT_SYMMETRIC,
    Status.FIELD_NOT_FIXED,
    Status.UNSTABLE_PAIR,
    *BAD_INPUT,
)


class SolveError(RuntimeError):
    """A solve failed. The message names the cause and the remedy."""


class BadInput(SolveError, ValueError):
    """A fault in the arguments that only the solve could show."""


@pytree
class Info:
    """How a solve ended, as arrays.

    Attributes:
        status: a `Status`.
        residual: the residual's norm over the right-hand side's. The compiled solvers in 1D take it at the vertices.
        multiplier: the Lagrange multiplier that goes with `mean`, and else zero.
        imbalance: the share of the load that the multiplier has taken.
        cell: the cell at fault, or -1. If a field is at fault, its place in `fields`.
        iterations: the products with the matrix, over all of the call's linear solves.
        fields: with a dict of spaces, the field of each component.
        steps: with `step_tol`, the steps in time that were tried, the rejected ones too.
    """

    status: Array
    residual: Array
    multiplier: Array
    imbalance: Array
    cell: Array
    iterations: Array | int = 0
    fields: tuple[str, ...] = static(default=())
    steps: Array | None = None

    @property
    def converged(self) -> Array:
        return self.status == int(Status.CONVERGED)

    def overruled(self, condition: Array, status: Status, cell: Any = -1) -> "Info":
        """This verdict, or where the condition holds, another."""
        return replace(
            self, status=xp.where(condition, int(status), self.status), cell=xp.where(condition, cell, self.cell)
        )

    def unless_finite(self, result: Array) -> "Info":
        """This verdict, unless data that bypassed the solver, such as a Dirichlet value, left the result NaN."""
        return self.overruled(self.converged & any_of(~xp.isfinite(result)), Status.NOT_FINITE)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.status) > 0:
            return f"Info(status={self.status}, residual={self.residual})"
        name = Status(int(self.status)).name
        return f"Info({name}, residual={float(self.residual):.1e}, iterations={self.iterations})"


def verdict(status: Any, residual: Array, cell: Any = -1, iterations: Any = 0) -> Info:
    status, cell, iterations = (xp.asarray(number, xp.int32) for number in (status, cell, iterations))
    residual = as_real(residual)
    return Info(status, residual, xp.zeros_like(residual), xp.zeros_like(residual), cell, iterations)


def first_that_holds(*cases: tuple[Any, Any], otherwise: Any = Status.CONVERGED) -> Array:
    if in_numpy():
        return xp.asarray(next((value for condition, value in cases if condition), otherwise), np.int32)
    status = xp.asarray(otherwise, xp.int32)
    for condition, value in reversed(cases):
        status = lax.select(condition, value if isinstance(value, Array) else np.int32(value), status)
    return status


def check(info: Info) -> None:
    """Raise `SolveError` if the solve failed, or any member of a batch of them.

    Example:
        >>> u, info = fem.solve(fem.lagrange(fem.interval(0, 1, 4)), q=0.0, f=1.0, return_info=True)
        >>> fem.check(info)  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        jaxfem.linear.verdict.SolveError: the system is singular: nothing holds ...
    """
    if is_traced(info.status):
        raise TypeError(
            "check needs concrete values. Return the info from the transformed function, and check it there."
        )
    status = np.asarray(info.status)
    failed = np.argwhere(status != Status.CONVERGED)
    if len(failed) == 0:
        return
    first = tuple(failed[0].tolist())
    cell = np.asarray(info.cell)[first]
    field = info.fields[cell] if cell < len(info.fields) and info.fields else ""
    text = MESSAGES[Status(status[first])].format(cell=cell, field=field, residual=np.asarray(info.residual)[first])
    cause, _, remedy = text.partition(". ")
    message = Message(f"{cause}." if remedy else cause, Status(status[first]).name, remedy)
    if info.residual.dtype == np.float32 and status[first] not in WHATEVER_THE_PRECISION:
        message = message.after(f"the precision, float32, may be too low for this problem: {FLOAT64}. In float32, ")
    if first:
        member = first[0] if len(first) == 1 else first
        message = message.after(f"{len(failed)} of {status.size} solves failed. In member {member}, ")
    raise (BadInput if status[first] in BAD_INPUT else SolveError)(message)


def nan_unless_converged(result: Array, info: Info) -> Array:
    """The result, or NaN with NaN derivatives if the solve failed."""
    return nan_unless(info.converged, result)


def result_or_raise(result: Any, info: Info, return_info: bool) -> Any:
    """What a public solve returns: it raises on failure unless it is traced or asked for the info."""
    if return_info:
        return result, info
    if not is_traced((result, info)):
        check(info)
    return result


def contained_solve(solve: Callable[..., tuple[T, Info]]) -> Callable[..., tuple[T, Info]]:
    """A solve whose failure spoils only the gradients that use it."""
    return contained(solve, lambda end: end[1].converged, constant=lambda end: (end[1].residual, end[1].imbalance))
