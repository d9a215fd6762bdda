"""What the page can ask for. Each task takes the form, and fills in an answer as far as it gets."""

import io
import json
import shlex
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxfem.base.messages import Message, about, messages_in
from jaxfem.base.warn import warn
from jaxfem.cli import converge, fit
from jaxfem.cli.app.fitting import fit_table, fit_words, read_columns
from jaxfem.cli.app.form import Form, flag, mistake
from jaxfem.cli.app.pictures import encoded, mesh_picture
from jaxfem.cli.app.script import Script
from jaxfem.cli.app.solving import Compiled, Solved
from jaxfem.cli.app.statement import Statement, inner_parts
from jaxfem.cli.app.uploads import store
from jaxfem.cli.app.view import View
from jaxfem.cli.fit_report import draw, summarise
from jaxfem.cli.options import parse_arguments
from jaxfem.cli.solve import MAX_FRAMES
from jaxfem.files.write import write
from jaxfem.mesh.mesh import Mesh

Answer = dict[str, Any]
MAX_PARTS = 200


class Tasks:
    """It keeps the last mesh, compiled problem and solution, so that a slider costs only a solve and a picture."""

    def __init__(self, uploads: Path, report: Callable[[str], None]) -> None:
        self.uploads, self.report = uploads, report
        self.kept: dict[str, tuple[str, Any, list[Message]]] = {}

    def solve(self, form: Form, answer: Answer) -> None:
        compiled, view, solved = self._solved(self._statement(form, answer))
        answer["figures"] = compiled.figures(solved)
        view.show(solved, form.values.get("view", {}), answer)

    def details(self, form: Form, answer: Answer) -> None:
        """The fluxes, and the problem as a command and as a script."""
        compiled, _, solved = self._solved(statement := self._statement(form, answer))
        words = [*statement.solve_words(copied=True), *statement.number_words()]
        words += [word for name in compiled.crossed for word in flag("flux", name)]
        script = Script(statement, compiled, solved.fields.get("mean"))
        answer |= {"command": shlex.join(["jaxfem", *words]), "script": script.solving()}
        self.report("finding the fluxes")
        answer["fluxes"] = [
            [name, f"{value:.8g}"] for name, value in compiled.fluxes(solved, statement.numbers).items()
        ]

    def download(self, form: Form, answer: Answer) -> None:
        compiled, _, solved = self._solved(self._statement(form, answer))
        fields: dict[str, Any] = {name: solved.fields[name] for name in ("u", "exact") if name in solved.fields}
        if compiled.times is not None:
            every = slice(0, -1, -(-(len(compiled.times) - 1) // MAX_FRAMES))
            fields |= {f"u at t={t:.12g}": u for t, u in zip(compiled.times[every], solved.fields["history"][every])}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / ("u.vtu" if form.text("format") == "vtu" else "u.csv")
            write(path, compiled.V, **fields)
            answer["file"] = path.name, path.read_bytes()

    def converge(self, form: Form, answer: Answer) -> None:
        statement = self._statement(form, answer)
        if not form.text("exact"):
            raise mistake("exact", "a study of convergence needs the exact solution.")
        if statement.in_time:
            raise mistake("", "a study of convergence is for a steady problem. Clear the box “in time”.")
        words = [*statement.words(cells=False), *statement.number_words(), *form.series_words(statement.mesh)]
        with about("series"):
            study = converge.study_for(parse_arguments(["converge", *words]))
        answer |= {"text": str(study), "picture": encoded(converge.draw(study)), "table": converge.table_of(study)}

    def columns(self, form: Form, answer: Answer) -> None:
        read_columns(form, form.dim or self._mesh(form).dim, answer)

    def fit(self, form: Form, answer: Answer) -> None:
        statement = self._statement(form, answer)
        if form.text("exact"):
            raise mistake("exact", "a fit has no exact solution. Clear this box, and give f and the conditions.")
        read: Answer = {}
        with warnings.catch_warnings(action="ignore"):  # The fit reads the file again.
            read_columns(form, statement.mesh.dim, read)
        options, copied = parse_arguments(fit_words(statement, read)), fit_words(statement, read, copied=True)
        self.report("fitting")
        model, data, found = fitted = fit.fitted(options, statement.mesh)
        u: Any = model.last(found.params, options) if data.times is None else None
        result, lines = summarise(found, model.unknowns, data)
        script = Script(statement, Compiled(statement, {}), None).fitting(parse_arguments(copied), data)
        answer |= {"text": "\n".join(lines), "picture": encoded(draw(model.V, u, found, model.unknowns, data))}
        answer |= {"command": shlex.join(["jaxfem", *copied]), "script": script, "table": fit_table(fitted)}
        answer["estimates"] = {name: f"{value:.10g}" for name, value in result["params"].items()}
        for name, (values, _) in model.unknowns.fields(found).items():
            np.save(stored := io.BytesIO(), values)
            answer["fitted"] = store(self.uploads, {f"{name}.npy": stored.getvalue()})

    def _recall(self, slot: str, key: Any, make: Callable[[], Any]) -> Any:
        """What is kept also keeps its warnings, which stand at the slot's field unless they name another."""
        if slot in self.kept and self.kept[slot][0] == json.dumps(key):
            _, made, said = self.kept[slot]
            for message in said:
                warn(message)
            return made
        self.kept.pop(slot, None)
        try:
            with warnings.catch_warnings(record=True) as caught:
                made = make()
        finally:
            said = [Message(own.cause, own.field or slot, own.remedy) for own in messages_in(caught)]
            for message in said:
                warn(message)
        self.kept[slot] = json.dumps(key), made, said
        return made

    def _mesh(self, form: Form) -> Mesh:
        return self._recall("mesh", form.domain_words(), form.mesh)

    def _statement(self, form: Form, answer: Answer) -> Statement:
        mesh = self._mesh(form)
        if len(mesh.boundaries) > MAX_PARTS:
            raise mistake("mesh", f"the page shows at most {MAX_PARTS} named parts, and this mesh has more.")
        parts = [name for name in mesh.boundaries if name not in form.joints()]
        answer |= {"dim": mesh.dim, "parts": parts, "regions": list(mesh.regions), "inner": []}
        if form.dim is None:
            picture, answer["inner"] = self._recall(
                "drawn", form.domain_words(), lambda: (mesh_picture(mesh), inner_parts(mesh))
            )
            answer["mesh_picture"] = picture
        return Statement(form, mesh, answer["inner"], answer)

    def _solved(self, statement: Statement) -> tuple[Compiled, View, Solved]:
        form = statement.form
        files = [Path(form.file("fitted"))] if form.values.get("fitted") else []

        def make() -> tuple[Compiled, View]:
            self.report("compiling")
            compiled = Compiled(statement, {file.stem: np.load(file) for file in files if file.stem in ("p", "q", "f")})
            return compiled, View(compiled)

        key = [*statement.solve_words(), *map(str, files)]
        compiled, view = self._recall("compiled", key, make)
        solved = self._recall("solved", [key, statement.numbers], lambda: compiled.solve(statement.numbers))
        return compiled, view, solved
