"""jaxfem solve."""

import itertools
import sys
from argparse import Namespace
from typing import Any

import numpy as np

from jaxfem.base.checks import require_name
from jaxfem.cli.compilation import solve_once
from jaxfem.cli.domain import one_mesh
from jaxfem.cli.problem import Problem
from jaxfem.cli.report import load_matplotlib, new_figure, show
from jaxfem.cli.solution import NORMS, fluxes, solution
from jaxfem.cli.stepping import even_times
from jaxfem.cli.values import read_number
from jaxfem.equations.mean import warn_if_unbalanced
from jaxfem.files.write import write
from jaxfem.linear.verdict import Info
from jaxfem.mesh.mesh import Mesh
from jaxfem.plots.axes import save
from jaxfem.plots.fields import plot
from jaxfem.spaces.space import Space
from jaxfem.studies.adaptation import Adapted, run_rounds

# Without --at, a series has at most this many steps before its last, and a picture in 1D this many earlier curves.
MAX_FRAMES, DRAWN = 100, 5


def run(options: Namespace) -> None:
    mesh = one_mesh(options)
    problem = Problem(options, mesh)
    V, adapted = _space(options, problem, problem.completed(mesh))
    times = even_times(options) if problem.in_time else None
    work = V.n_dofs * (1 if times is None else len(times))
    moments = [] if times is None else _moments(options, times, V.dim)

    parts = [require_name(name, [*mesh.boundaries, *problem.conditions], "boundary") for name in options.flux]

    def compute(V: Space, **overrides: Any) -> tuple[Any, Info]:
        at = None if times is None else [*moments, *times[-2 if parts else -1 :]]
        return solution(problem, V, {}, times, at, **overrides)

    meanwhile = load_matplotlib if options.plot else None
    (computed, errors), info = solve_once(compute, V, options, V.dim, unknowns=work, meanwhile=meanwhile)
    warn_if_unbalanced(info)
    u, fields = computed["u"], {"u": computed["u"]}
    result = {"n_dofs": V.n_dofs, "n_cells": V.n_cells, "min": u.min(), "max": u.max(), "residual": info.residual}
    lines = [
        f"{V.n_dofs} nodes: {V.n_cells} {mesh.cell_type} cells of degree {V.degree}",
        f"u runs from {u.min():.10g} to {u.max():.10g}",
    ]
    if adapted is not None:
        result |= {"estimate": adapted.estimate, "rounds": adapted.rounds}
        lines.append(f"estimated energy error {adapted.estimate:.3e}, after {adapted.rounds} rounds")
    earlier = {f"u at t={t:.12g}": values for t, values in zip(moments, computed.get("history", ()))}
    if times is not None:
        result |= {"time": times[-1], "steps": len(times) - 1 if info.steps is None else int(info.steps)}
        lines[-1] = f"at t = {times[-1]:g}, after {result['steps']} steps, {lines[-1]}"
    elif problem.floats:
        result["multiplier"] = info.multiplier
        lines.append(f"multiplier {info.multiplier:.6g}")
    if errors:
        result["errors"] = errors
        fields |= {"exact": computed["exact"], "error": u - computed["exact"]}
        lines += [f"{label:<20}{errors[norm]:.4e}" for norm, label in NORMS.items()]
    if parts:
        result["fluxes"] = found = fluxes(problem, V, computed, parts, {}, times)
        lines += [f"flux in through {name}: {value:.8g}" for name, value in found.items()]
    if times is not None and _wants_series(options):
        steps = dict(zip([*moments, times[-1]], [*computed["history"][: len(moments)], u]))
        write(options.output, V, u=np.array(list(steps.values())), times=np.array(list(steps)))
    elif options.output:
        write(options.output, V, **fields, **(earlier if options.at else {}))
    if options.plot:
        every = 1 if options.at else -(-len(earlier) // DRAWN) or 1
        _draw(options.plot, V, fields, dict(list(earlier.items())[::every]) if options.at or V.dim == 1 else {})
    show(options, result, lines)


def _space(options: Namespace, problem: Problem, mesh: Mesh) -> tuple[Space, Adapted | None]:
    if options.adapt is None and options.max_dofs is not None:
        raise ValueError("--max-dofs goes with --adapt.")
    if options.adapt is None:
        return problem.space(mesh, options.degree), None
    if problem.in_time:
        raise ValueError("--adapt is for a steady problem. In time, use --refine.")
    if problem.axisymmetric or problem.jumps or problem.velocity:
        raise ValueError("--adapt cannot go with --axisymmetric, --velocity, --jump or --contact. Use --refine.")
    tol, others = read_number(options.adapt, "adapt"), problem.arguments({})
    if tol <= 0:
        raise ValueError(f"--adapt is the energy error to reach, so it must be positive, but it is {tol:g}.")
    terms = {name: others.pop(name) for name in ("p", "q", "f", "bcs")}
    del others["velocity"]
    if problem.floats and problem.mean is None:
        # The estimate does not depend on the level of u.
        others["mean"] = 0.0
    adapted = run_rounds(
        mesh, options.degree, tol, options.max_dofs, terms, others, problem.periodic, sys.stderr.isatty()
    )
    return adapted.V, adapted


def _wants_series(options: Namespace) -> bool:
    return (options.output or "").lower().endswith(".pvd")


def _moments(options: Namespace, times: np.ndarray, dim: int) -> list[float]:
    """The times before the end at which u is kept: those asked for, those of a series, or a few for a curve."""
    if options.at is None and _wants_series(options):
        return times[: -1 : -(-(len(times) - 1) // MAX_FRAMES)].tolist()
    if options.at is None:
        return np.linspace(times[0], times[-1], DRAWN, endpoint=False).tolist() if options.plot and dim == 1 else []
    moments = sorted({read_number(text, "at") for text in options.at})
    if moments[0] < times[0] or moments[-1] > times[-1]:
        raise ValueError(f"every time in --at must lie within --time, from {times[0]:g} to {times[-1]:g}.")
    return moments


def _draw(path: str, V: Space, fields: dict[str, np.ndarray], earlier: dict[str, np.ndarray]) -> None:
    shown = earlier | {"u at the end" if earlier else "u": fields["u"]}
    figure, axes = new_figure([V.dim] * (1 if V.dim == 1 else len(shown)))
    for ax, (label, values) in zip(itertools.cycle(axes), shown.items()):
        plot(V, values, ax, label=label)
    if V.dim == 1:
        ax.set_ylabel("u")
        if "exact" in fields:
            some = np.argsort(V.points)[:: max(1, V.n_dofs // 30)]
            ax.plot(V.points[some], fields["exact"][some], "k.", label="exact")
        if earlier or "exact" in fields:
            ax.legend()
    save(figure, path)
