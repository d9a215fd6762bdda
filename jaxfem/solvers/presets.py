"""From the `solver=` argument to a solver."""

from collections.abc import Callable
from typing import Any, Literal

from jaxfem.base.checks import require_choice
from jaxfem.linear.settings import make_settings
from jaxfem.solvers.auto import Auto
from jaxfem.solvers.cg import ConjugateGradients
from jaxfem.solvers.cholesky import Cholesky
from jaxfem.solvers.condensed import Condensed
from jaxfem.solvers.custom import custom_solver
from jaxfem.solvers.direct import direct_solver
from jaxfem.solvers.gmres import Gmres
from jaxfem.solvers.solve import Options
from jaxfem.solvers.solver import Solver
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.layout import Layout

SolverChoice = Literal["cg", "cholesky", "gmres", "auto", "direct"] | Callable[[Any], Callable[[Any], Any]]

IN_TRACE: dict[str, type[Solver]] = {"cg": ConjugateGradients, "cholesky": Cholesky, "gmres": Gmres, "auto": Auto}
SOLVERS = (*IN_TRACE, "direct")


def make_options(
    choice: SolverChoice, layout: Layout, components: int, dim: int, tol: Any, max_iterations: Any
) -> Options:
    solver: Solver
    if callable(choice):
        solver = custom_solver(choice, layout, components)
    elif require_choice(choice, SOLVERS, "solver, unless it is a function,") == "direct":
        solver = direct_solver(layout, components, dim)
    else:
        solver = IN_TRACE[choice]()
    settings = make_settings(tol, max_iterations, solver.restarted)
    return Options(Condensed(solver) if solver.in_trace and isinstance(layout, Chain) else solver, settings)
