"""From the `solver=` argument to a solver."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxfem.base.checks import require_choice
from jaxfem.base.drivers import can_retry, in_numpy
from jaxfem.base.tracing import real
from jaxfem.linear.banded import band_operations
from jaxfem.linear.settings import make_settings
from jaxfem.solvers.auto import BAND_BUDGET, Auto, Definite, FactorsAlone
from jaxfem.solvers.cg import ConjugateGradients
from jaxfem.solvers.cholesky import Cholesky
from jaxfem.solvers.condensed import Condensed
from jaxfem.solvers.custom import custom_solver
from jaxfem.solvers.direct import direct_solver, small_solver
from jaxfem.solvers.gmres import Gmres
from jaxfem.solvers.solve import Options
from jaxfem.solvers.solver import Solver
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.layout import Layout

# In 2D, sparse factors cost less than so many iterations. In 3D they cost about one for so many unknowns.
PATIENCE, UNKNOWNS_AN_ITERATION = 200, 250
# Up to so many operations, banded factors run as fast as CG with multigrid.
FEW_OPERATIONS = 1.5e8


class Default(NamedTuple):
    """A solver that the user has not named. An `impatient` one stops once it has cost as much as sparse factors."""

    name: Any
    impatient: bool = False


SolverChoice = Literal["cg", "cholesky", "gmres", "auto", "direct"] | Callable[[Any], Callable[[Any], Any]] | Default

IN_TRACE: dict[str, type[Solver]] = {"cg": ConjugateGradients, "cholesky": Cholesky, "gmres": Gmres, "auto": Auto}
SOLVERS = (*IN_TRACE, "direct")


def make_options(
    choice: SolverChoice,
    layout: Layout,
    components: int,
    dim: int,
    tol: Any,
    max_iterations: Any,
    definite: bool = False,
) -> Options:
    """`definite` says that the matrix is known to be symmetric and definite."""
    solver: Solver
    patience, lean = None, False
    if isinstance(choice, Default):
        if choice.impatient:
            patience = max(PATIENCE, layout.n_nodes * components // UNKNOWNS_AN_ITERATION * (dim == 3))
        choice, lean = choice.name, can_retry.value
    if callable(choice):
        solver = custom_solver(choice, layout, components)
    elif require_choice(choice, SOLVERS, "solver, unless it is a function,") == "direct":
        solver = direct_solver(layout, components, dim)
    elif in_numpy():
        # CG is for definite matrices, so that others get the same warning and remedy at every size.
        solver = small_solver(layout, components, dim, only_definite=choice == "cg" and dim > 1)
    elif lean and _factors_suffice(layout, components, FEW_OPERATIONS if choice == "cg" else BAND_BUDGET):
        solver = FactorsAlone(cholesky=choice == "cg")
    else:
        solver = Definite() if definite and choice == "auto" else IN_TRACE[choice]()
    settings = make_settings(tol, max_iterations, solver.restarted, patience)
    return Options(Condensed(solver) if solver.in_trace and isinstance(layout, Chain) else solver, settings)


def _factors_suffice(layout: Layout, components: int, budget: float) -> bool:
    return real() == np.float64 and (isinstance(layout, Chain) or band_operations(layout, components) <= budget)
