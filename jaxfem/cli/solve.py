"""jaxfem solve."""

import functools
from argparse import Namespace
from typing import Any

import numpy as np

from jaxfem.cli.compilation import run_once
from jaxfem.cli.domain import one_mesh
from jaxfem.cli.problem import Problem
from jaxfem.cli.report import load_matplotlib, new_figure, show
from jaxfem.equations.fallback import with_fallback
from jaxfem.equations.mean import warn_if_unbalanced
from jaxfem.equations.projection import interpolate
from jaxfem.equations.steady import solve
from jaxfem.files.write import write
from jaxfem.linear.verdict import Info, Status, check
from jaxfem.plots.axes import save
from jaxfem.plots.fields import plot
from jaxfem.results.errors import error_norms, exact_mean
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.space import Space, lagrange

NORMS = {"L2": "L2 error", "H1": "H1 error", "max": "largest nodal error", "mse": "mean square error"}


def run(options: Namespace) -> None:
    mesh = one_mesh(options)
    problem = Problem(options, mesh)
    V = lagrange(problem.completed(mesh), options.degree)

    def compute(V: Space, **overrides: Any) -> tuple[Any, ...]:
        arguments, exact = problem.arguments({}) | overrides, problem.exact_function()
        if problem.floats and problem.mean is None:
            arguments["mean"] = exact_mean(V, exact)
        u, info = solve(V, **arguments, return_info=True)
        if problem.exact is None:
            return {"u": u}, info, {}
        return {"u": u, "exact": interpolate(V, exact)}, info, error_norms(V, u, exact, [*NORMS, "H1-semi"])

    def attempt(solver: SolverChoice) -> tuple[Any, Info]:
        # In 1D one step with exact factors nearly always converges, and it compiles in half the time.
        hurried = V.dim == 1 and options.max_iterations is None and solver != "direct"
        meanwhile = load_matplotlib if options.plot else None
        for limit in [1, None] if hurried else [options.max_iterations]:
            limited = functools.partial(compute, solver=solver, max_iterations=limit)
            computed, info, errors = run_once(limited, V, unknowns=V.n_dofs, meanwhile=meanwhile)
            if info.status != Status.ITERATION_LIMIT:
                break
        return (computed, errors), info

    (computed, errors), info = with_fallback(attempt, options.solver, "cg", options.max_iterations)
    check(info)
    warn_if_unbalanced(info)
    u, fields = computed["u"], {"u": computed["u"]}
    result = {"n_dofs": V.n_dofs, "n_cells": V.n_cells, "min": u.min(), "max": u.max(), "residual": info.residual}
    lines = [
        f"{V.n_dofs} nodes: {V.n_cells} {mesh.cell_type} cells of degree {V.degree}",
        f"u runs from {u.min():.10g} to {u.max():.10g}",
    ]
    if problem.floats:
        result["multiplier"] = info.multiplier
        lines.append(f"multiplier {info.multiplier:.6g}")
    if errors:
        result["errors"] = errors
        fields |= {"exact": computed["exact"], "error": u - computed["exact"]}
        lines += [f"{label:<20}{errors[norm]:.4e}" for norm, label in NORMS.items()]
    if options.output:
        write(options.output, V, **fields)
    if options.plot:
        _draw(options.plot, V, fields)
    show(options, result, lines)


def _draw(path: str, V: Space, fields: dict[str, np.ndarray]) -> None:
    figure, (ax,) = new_figure([V.dim])
    plot(V, fields["u"], ax, label="u")
    if V.dim == 1:
        ax.set_ylabel("u")
    if V.dim == 1 and "exact" in fields:
        shown = np.argsort(V.points)[:: max(1, V.n_dofs // 30)]
        ax.plot(V.points[shown], fields["exact"][shown], "k.", label="exact")
        ax.legend()
    save(figure, path)
