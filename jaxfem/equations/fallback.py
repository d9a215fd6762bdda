"""Choosing a call's solver, and going on to sparse factors where the default one fails."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax

from jaxfem.base.drivers import driver, in_numpy
from jaxfem.base.limits import TooLarge
from jaxfem.base.messages import Message
from jaxfem.base.tracing import under_transformation
from jaxfem.base.warn import warn
from jaxfem.linear.verdict import Info, Status
from jaxfem.solvers.presets import Default, SolverChoice, make_options
from jaxfem.solvers.solve import Options
from jaxfem.spaces.fields import Solved
from jaxfem.sparsity.elemental import Elemental

T = TypeVar("T")

# The verdicts that may be the solver's fault. Factors inside the trace pivot too little to be sure of a singularity.
DOUBTFUL = (Status.ITERATION_LIMIT, Status.SINGULAR, Status.MODES_FAILED)
# An iteration that was cut short below this residual was on course to converge within its whole limit.
PROMISING = 1e-3


def choose_solver(
    V: Solved, solver: SolverChoice, tol: Any = None, max_iterations: Any = None, definite: bool = False
) -> Options:
    return make_options(solver, V.layout, V.width, V.dim, tol, max_iterations, definite, V.is_complex)


def default_solver(V: Solved, usual: SolverChoice, velocity: Any = None) -> SolverChoice:
    """Multigrid knows only real Lagrange fields, one at a time and at rest. A line has exact factors of its own."""
    if isinstance(V.layout, Elemental) or V.is_complex or velocity is not None and V.dim > 1:
        return "direct"
    return usual if velocity is None else "auto"


def with_fallback(
    run: Callable[[SolverChoice], tuple[T, Info]],
    solver: SolverChoice | None,
    default: SolverChoice,
    max_iterations: Any,
) -> tuple[T, Info]:
    """`run` with the named solver, or with the default and then, on concrete values, with "direct"."""
    if isinstance(solver, Default):
        # A caller does not know this problem's own default.
        solver = None if default == "direct" else solver._replace(name=default)
    named = solver is not None or max_iterations is not None or default == "direct"
    if named or under_transformation():
        choice = Default(default) if not named else default if solver is None else solver
        with _attempt(choice == "direct"):
            return run(choice)
    if in_numpy():
        with _attempt(True):
            result, info = run(default)
        if int(info.status) not in DOUBTFUL:
            return result, info
    with _attempt(False):
        result, info = run(Default(default, impatient=True))
    if int(info.status) not in DOUBTFUL:
        return result, info
    cut_short, refusal = int(info.status) == Status.ITERATION_LIMIT, None
    try:
        with _attempt(True):
            second, verdict = run("direct")
    except TooLarge as error:
        refusal = error
    if refusal is None and int(verdict.status) != Status.OUT_OF_MEMORY:
        if verdict.converged and not (cut_short and float(info.residual) < PROMISING):
            remedy = (
                'Pass solver="direct" to go straight to them. Under jit, vmap or grad you must ask for them, or the '
                "result may be NaN."
            )
            warn(
                Message("the default solver did not converge, so sparse factors solved this problem.", "solver", remedy)
            )
        if verdict.converged or not cut_short or float(info.residual) >= PROMISING:
            return second, verdict
    if cut_short:
        with _attempt(False):
            result, info = run(default)
    if refusal is not None and not info.converged:
        warn(Message("the default solver failed,", "solver", f'and solver="direct" cannot be tried: {refusal}'))
    return result, info


@contextlib.contextmanager
def _attempt(by_factors: bool) -> Iterator[None]:
    """NumPy can drive only factors. A failure is NaN until it is reported or mended, so JAX must not stop at it."""
    with jax.debug_nans(False), driver(numpy=in_numpy() and by_factors):
        yield
