"""Choosing a call's solver, and going on to sparse factors where the default one fails."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxfem.base.limits import TooLarge
from jaxfem.base.tracing import is_traced
from jaxfem.base.warn import warn
from jaxfem.linear.verdict import Info, Status
from jaxfem.solvers.presets import SolverChoice, make_options
from jaxfem.solvers.solve import Options
from jaxfem.spaces.space import Space

T = TypeVar("T")

# The verdicts that may be the solver's fault. Factors inside the trace pivot too little to be sure of a singularity.
DOUBTFUL = (Status.ITERATION_LIMIT, Status.SINGULAR, Status.MODES_FAILED)


def choose_solver(V: Space, solver: SolverChoice, tol: Any = None, max_iterations: Any = None) -> Options:
    return make_options(solver, V.layout, V.width, V.dim, tol, max_iterations)


def with_fallback(
    run: Callable[[SolverChoice], tuple[T, Info]],
    solver: SolverChoice | None,
    default: SolverChoice,
    max_iterations: Any,
) -> tuple[T, Info]:
    """`run` with the named solver, or with the default and then, on concrete values, with "direct"."""
    # A failure is NaN until it is reported or mended here, so JAX must not stop at it first.
    with jax.debug_nans(False):
        result, info = run(default if solver is None else solver)
    named = solver is not None or max_iterations is not None or default == "direct"
    if named or is_traced((result, info)) or int(info.status) not in DOUBTFUL:
        return result, info
    try:
        with jax.debug_nans(False):
            second, verdict = run("direct")
    except TooLarge as refusal:
        warn(f'the default solver failed, and solver="direct" cannot be tried: {refusal}')
        return result, info
    if verdict.converged:
        warn(
            'the default solver did not converge, so sparse factors solved this problem. Pass solver="direct" to go '
            "straight to them. Under jit, vmap or grad you must ask for them, or the result is NaN."
        )
    return (result, info) if verdict.status == Status.OUT_OF_MEMORY else (second, verdict)
