"""jaxfem converge."""

import io
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from jaxfem.base.atomic import replacing
from jaxfem.cli.compilation import run_once
from jaxfem.cli.domain import mesh_series
from jaxfem.cli.problem import Problem
from jaxfem.cli.report import new_figure, show
from jaxfem.plots.axes import save
from jaxfem.results.errors import exact_mean
from jaxfem.studies.convergence import Study, convergence


def run(options: Namespace) -> None:
    if options.output and Path(options.output).suffix.lower() != ".csv":
        raise ValueError(f"cannot write {options.output}: a table's name must end in .csv.")
    study = study_for(options)
    if options.output:
        with replacing(options.output) as scratch:
            scratch.write_text(table_of(study), encoding="utf-8")
    if options.plot:
        save(draw(study), options.plot)
    show(options, {**_sizes(study), "errors": study.errors, "orders": study.orders, "note": study.note}, [str(study)])


def study_for(options: Namespace) -> Study:
    meshes = mesh_series(options)
    problem = Problem(options, meshes[0])
    meshes = [problem.completed(mesh) for mesh in meshes]
    arguments, exact = problem.arguments({}), problem.exact_function()
    if problem.floats and problem.mean is None:
        finest = problem.space(meshes[-1], options.degree)
        arguments["mean"] = run_once(lambda V: exact_mean(V, exact), finest, unknowns=finest.n_dofs)
    long = sys.stderr.isatty() or not options.json
    spaces = (
        [problem.space(mesh, options.degree) for mesh in meshes] if problem.periodic or problem.axisymmetric else []
    )
    return convergence(
        spaces or meshes, exact, degree=options.degree, norms=("L2", "H1", "max", "mse"), progress=long, **arguments
    )


def table_of(study: Study) -> str:
    columns, text = _sizes(study) | study.errors, io.StringIO()
    np.savetxt(text, np.column_stack(list(columns.values())), "%.15g", ",", header=",".join(columns), comments="")
    return text.getvalue()


def draw(study: Study) -> Any:
    figure, (ax,) = new_figure([1])
    study.plot(ax, ("L2", "H1", "max"))
    return figure


def _sizes(study: Study) -> dict[str, Any]:
    return {"n_cells": study.n_cells, "n_dofs": study.n_dofs, "h": study.h}
