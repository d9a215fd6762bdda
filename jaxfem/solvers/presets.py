"""From the `solver=` argument to a solver.

Multigrid serves small meshes too, though it is half of a program's kernels. Jacobi's preconditioner compiles sooner,
but it makes every later call slower, and where p jumps it passes the limit on iterations. Banded factors are slower
still, and compile no sooner.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxfem.base.checks import require_choice
from jaxfem.base.drivers import can_retry, in_numpy
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import real
from jaxfem.linear.banded import band_operations
from jaxfem.linear.settings import make_settings
from jaxfem.solvers.cg import CG
from jaxfem.solvers.condensed import Condensed
from jaxfem.solvers.custom import custom_solver
from jaxfem.solvers.direct import direct_solver, small_solver
from jaxfem.solvers.gmres import GMRES
from jaxfem.solvers.solve import Options
from jaxfem.solvers.solver import Krylov, Solver
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.layout import Layout

# In 2D, sparse factors cost less than so many iterations. In 3D they cost about one for so many unknowns.
PATIENCE, UNKNOWNS_AN_ITERATION = 200, 250
# Up to so many operations, banded factors run as fast as CG with multigrid.
FEW_OPERATIONS = 1.5e8
# From so many stages in time on, a line's factors and banded ones repay their compiling within the first run.
LINE_STAGES, BAND_STAGES = 64, 128


class Default(NamedTuple):
    """A solver that the user has not named. An `impatient` one stops once it has cost as much as sparse factors."""

    name: Any
    impatient: bool = False


SolverChoice = Literal["cg", "cholesky", "gmres", "auto", "direct"] | Callable[[Any], Callable[[Any], Any]] | Default

IN_TRACE = {
    "cg": Krylov((CG,)),
    "cholesky": Krylov((CG,), np.inf, cholesky=True),
    # Multigrid knows nothing of waves or wind, so exact factors are worth up to about a second.
    "gmres": Krylov((GMRES,), 5e10),
    # Less, since most of these systems are ones on which multigrid does well.
    "auto": Krylov((CG, GMRES), 1e10),
}
SOLVERS = (*IN_TRACE, "direct")
FACTORS = Krylov((), np.inf)


def make_options(
    choice: SolverChoice,
    layout: Layout,
    components: int,
    dim: int,
    tol: Any,
    max_iterations: Any,
    definite: bool = False,
    paired: bool = False,
) -> Options:
    """`definite` says that the matrix is known to be symmetric and definite, and `paired` that u is complex."""
    solver: Solver
    patience, lean = None, False
    if isinstance(choice, Default):
        if choice.impatient:
            patience = max(PATIENCE, layout.n_nodes * components // UNKNOWNS_AN_ITERATION * (dim == 3))
        choice, lean = choice.name, can_retry.value
    if callable(choice):
        solver = custom_solver(choice, layout, components)
    elif require_choice(choice, SOLVERS, "solver, unless it is a function,") == "direct":
        solver = direct_solver(layout, components, dim, paired)
    elif in_numpy():
        # CG is for definite matrices, so that others get the same warning and remedy at every size.
        solver = small_solver(layout, components, dim, choice == "cg" and dim > 1, paired)
    else:
        solver = replace(_in_trace(choice, layout, components, lean, definite), paired=paired)
    settings = make_settings(tol, max_iterations, solver.restarted, patience)
    return Options(
        Condensed(solver) if isinstance(solver, Krylov) and isinstance(layout, Chain) else solver, settings, paired
    )


def quicker_than_host(layout: Layout, components: int, stages: int, linear: bool) -> Solver | None:
    """Factors inside the trace, for the steps in time of a problem so small that calls to the host would be its cost.

    A step's mass keeps the pivots of one field away from zero. In float32, only a line's factors lose too little.
    Beyond a line they take so long to compile that only Newton's many calls repay it.
    """
    if isinstance(layout, Chain):
        return Condensed(FACTORS) if stages >= LINE_STAGES else None
    small = isinstance(layout, Graph) and band_operations(layout, components) <= FEW_OPERATIONS
    return FACTORS if small and stages >= BAND_STAGES and not linear and real() == np.float64 else None


def _in_trace(name: str, layout: Layout, components: int, lean: bool, definite: bool) -> Krylov:
    solver = IN_TRACE[name]
    cheap = isinstance(layout, Chain) or band_operations(layout, components) <= max(solver.budget, FEW_OPERATIONS)
    if lean and cheap and real() == np.float64:
        # Factors alone, for a caller who can try again if they fall short.
        return replace(FACTORS, cholesky=name == "cg" and not isinstance(layout, Chain))
    return replace(solver, methods=(CG,)) if definite and name == "auto" else solver
