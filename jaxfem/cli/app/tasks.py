"""What the page can ask for. Each task takes the form, and fills in an answer as far as it gets."""

import contextlib
import io
import json
import shlex
import tempfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxfem.cli import converge, fit
from jaxfem.cli.app.form import DOMAINS, FieldError, Form, blaming, set_words
from jaxfem.cli.app.pictures import Picture, as_address
from jaxfem.cli.app.script import script_for
from jaxfem.cli.data import columns_taken, read_data
from jaxfem.cli.domain import DEFAULT_CELLS
from jaxfem.cli.options import parse_arguments
from jaxfem.cli.problem import Problem
from jaxfem.cli.solve import NORMS, steady_solution
from jaxfem.cli.unknowns import Unknowns, read_starts
from jaxfem.equations.fallback import with_fallback
from jaxfem.equations.mean import warn_if_unbalanced
from jaxfem.files.write import write
from jaxfem.linear.verdict import Status, check
from jaxfem.mesh.mesh import Mesh
from jaxfem.results.errors import exact_mean
from jaxfem.results.flux import flux
from jaxfem.spaces.lagrange import lagrange

Answer = dict[str, Any]
MAX_PARTS, MAX_FLUXES, SHOWN_ROWS = 200, 12, 5


class Compiled:
    """One problem, as a compiled function of its sliders."""

    def __init__(self, options: Namespace, problem: Problem, mesh: Mesh) -> None:
        self.options, self.problem = options, problem
        self.V = lagrange(problem.completed(mesh), options.degree)
        self.picture = Picture(self.V)
        self.run = jax.jit(
            lambda V, numbers, solver: steady_solution(problem, V, numbers, solver=solver), static_argnums=2
        )

    def solve(self, numbers: dict[str, float]) -> tuple[dict[str, Any], dict[str, Any]]:
        def attempt(solver: Any) -> Any:
            return jax.device_get(self.run(self.V, numbers, solver))

        with blaming("mean" if self.options.mean else "conditions"):
            found, info = with_fallback(attempt, self.options.solver, "cg", None)
        if info.status == Status.NOT_FINITE:
            self._blame_not_finite(numbers)
        check(info)
        warn_if_unbalanced(info)
        return found

    def _blame_not_finite(self, numbers: dict[str, float]) -> None:
        inside = np.asarray(self.V.mesh.points)[self.V.mesh.cells].mean(1)
        for name in "pqf":
            term = self.problem.bound(name, numbers)
            if callable(term) and not np.isfinite(jax.vmap(term)(inside[:, 0] if self.V.dim == 1 else inside)).all():
                raise FieldError(name, f"{name} is not finite everywhere. Check functions such as log, sqrt and 1/x.")


class Tasks:
    """It keeps the last mesh and the last compiled problem, so that a slider costs only a solve and a picture."""

    def __init__(self, uploads: Path, report: Callable[[str], None]) -> None:
        self.uploads, self.report = uploads, report
        self.kept: dict[str, tuple[str, Any]] = {}

    def solve(self, form: Form, answer: Answer) -> None:
        compiled, numbers = self._compiled(form, answer)
        (fields, errors), V = compiled.solve(numbers), compiled.V
        u = fields["u"]
        answer["picture"] = compiled.picture.of_solution(u, fields.get("exact"))
        answer["figures"] = [
            ["nodes", f"{V.n_dofs:,}"],
            ["least u", f"{u.min():.10g}"],
            ["greatest u", f"{u.max():.10g}"],
        ]
        answer["figures"] += [[label, f"{errors[norm]:.4e}"] for norm, label in NORMS.items() if errors]

    def details(self, form: Form, answer: Answer) -> None:
        """The fluxes, and the problem as a command and as a script."""
        (compiled, numbers), mesh = self._compiled(form, answer), self._mesh(form)
        problem, u = compiled.problem, compiled.solve(numbers)[0]["u"]
        words = ["solve", *form.words(mesh, where=False), *set_words(numbers)]
        derived = problem.floats and problem.mean is None
        mean = float(exact_mean(compiled.V, problem.exact_function(numbers=numbers))) if derived else None
        answer |= _copies(words, problem, mesh, numbers, mean)
        terms = {
            name: value
            for name, value in problem.arguments(numbers).items()
            if name in ("p", "q", "f", "bcs", "quadrature")
        }
        names = [name for name in mesh.boundaries if name != "boundary"][:MAX_FLUXES] or ["boundary"]
        self.report("finding the fluxes")
        answer["fluxes"] = [[name, f"{float(flux(compiled.V, u, name, **terms, check=False)):.8g}"] for name in names]

    def download(self, form: Form, answer: Answer) -> None:
        compiled, numbers = self._compiled(form, answer)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / ("u.vtu" if form.text("format") == "vtu" else "u.csv")
            write(path, compiled.V, **compiled.solve(numbers)[0])
            answer["file"] = path.name, path.read_bytes()

    def converge(self, form: Form, answer: Answer) -> None:
        mesh, _, numbers = self._checked(form, answer)
        words = ["converge", *form.words(mesh, cells=False), *set_words(numbers), *form.series_words(mesh)]
        with blaming("series"):
            answer |= _run_command(converge.run, words)

    def columns(self, form: Form, answer: Answer) -> None:
        with blaming("data"):
            options = parse_arguments(["fit", "--interval", "0", "1", *form.data_words()])
        with blaming("noise" if options.noise and not options.noise.strip()[0].isdigit() else "columns"):
            data = read_data(options, self._mesh(form).dim, in_time=False, count=0)
        columns = [data.points, data.values] + ([] if data.std is None else [data.std])
        answer["taken"] = f"{len(data.values)} measurements; {columns_taken(data)}"
        answer["rows"] = [[f"{value:.6g}" for value in row] for row in np.column_stack(columns)[:SHOWN_ROWS]]

    def fit(self, form: Form, answer: Answer) -> None:
        mesh, _, numbers = self._checked(form, answer)
        if form.text("exact"):
            raise FieldError("exact", "a fit has no exact solution. Clear this field, and give f and the conditions.")
        self.columns(form, answer)
        words = [
            ["fit", *form.words(mesh, where), *form.data_words(where), *form.unknown_words(numbers)]
            for where in (True, False)
        ]
        with blaming("prior" if form.text("field") else "field"):
            options = parse_arguments(words[0])
            problem = Problem(options, mesh, read_starts(options))
            Unknowns(options, mesh, problem, read_starts(options))
        self.report("fitting")
        with blaming("data"):
            answer |= _run_command(fit.run, words[0]) | _copies(words[1], problem, mesh, numbers, None)

    def _recall(self, slot: str, key: Any, make: Callable[[], Any]) -> Any:
        if self.kept.get(slot, ("", None))[0] != json.dumps(key):
            self.kept[slot] = json.dumps(key), make()
        return self.kept[slot][1]

    def _mesh(self, form: Form) -> Mesh:
        return self._recall("mesh", form.domain_words(), form.mesh)

    def _checked(self, form: Form, answer: Answer) -> tuple[Mesh, tuple[Namespace, Problem], dict[str, float]]:
        mesh = self._mesh(form)
        if len(mesh.boundaries) > MAX_PARTS:
            raise FieldError("mesh", f"the page shows at most {MAX_PARTS} named parts. Use the command line.")
        answer |= {"parts": list(mesh.boundaries), "regions": list(mesh.regions)}
        if form.text("domain") not in DOMAINS and not form.values.get("mesh_shown"):
            answer["mesh_picture"] = self._recall(
                "drawn", form.domain_words(), lambda: Picture(lagrange(mesh)).of_mesh()
            )
        answer["names"] = names = form.names(mesh)
        return mesh, self._recall("problem", form.words(mesh), lambda: form.problem(mesh, names)), form.numbers(names)

    def _compiled(self, form: Form, answer: Answer) -> tuple[Compiled, dict[str, float]]:
        mesh, (options, problem), numbers = self._checked(form, answer)

        def make() -> Compiled:
            self.report("compiling")
            with blaming("degree"):
                return Compiled(options, problem, mesh)

        return self._recall("compiled", form.words(mesh), make), numbers


def _copies(words: list[str], problem: Problem, mesh: Mesh, numbers: dict[str, float], mean: float | None) -> Answer:
    options = parse_arguments(words)
    options.cells = options.cells or [DEFAULT_CELLS[mesh.dim]]
    return {"command": shlex.join(["jaxfem", *words]), "script": script_for(options, problem, mesh, numbers, mean)}


def _run_command(run: Callable[[Namespace], None], words: list[str]) -> Answer:
    """What a command prints, draws and writes."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as printed:
        picture, table = Path(folder) / "picture.png", Path(folder) / f"{words[0]}.csv"
        run(parse_arguments([*words, "--plot", str(picture), "--output", str(table)]))
        text = printed.getvalue().rpartition("\nwrote ")[0]
        return {"text": text, "picture": as_address(picture.read_bytes()), "table": table.read_text(encoding="utf-8")}
