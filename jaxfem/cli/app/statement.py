"""The problem that the page states, as the command line's words."""

from collections.abc import Iterator
from typing import Any

from jaxfem.cli.app.form import MAX_NODES, Form, count_in, flag, mistake, number_in, spelt, text_of
from jaxfem.cli.app.sliders import slider_names
from jaxfem.cli.options import parse_arguments
from jaxfem.cli.problem import Problem
from jaxfem.cli.stepping import DEFAULT_STEPS
from jaxfem.cli.values import read_formula
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.topology import find_both_sides

# Sparse factors compile soonest, so they take the problems up to this many nodes, by dimension.
FACTORED = {1: 0, 2: MAX_NODES, 3: 20_000}
# The page keeps u at every step.
MAX_STEPS, MAX_HISTORY = 100_000, 2 * 10**7
# The boxes of each kind of condition. An exact solution gives the one named "value".
BOXES = {
    "dirichlet": ["value"],
    "neumann": ["value"],
    "convection": ["h", "value"],
    "robin": ["h", "value"],
    "contact": ["h"],
}


def inner_parts(mesh: Mesh) -> list[str]:
    sides = {name: find_both_sides(mesh.cell, mesh.cells, facets) for name, facets in mesh.boundaries.items()}
    return [name for name, (front, back) in sides.items() if (front != back).all()]


class Statement:
    """`names` are those of the sliders, `numbers` their values, and `floats` says whether a mean fixes u.

    `inner` has a mesh file's `inner_parts`, which take too long to find at each move of a slider.
    """

    def __init__(self, form: Form, mesh: Mesh, inner: list[str], answer: dict[str, Any]) -> None:
        self.form, self.mesh, self.inner, self.in_time = form, mesh, inner, bool(form.values.get("in_time"))
        self.variables = "xyz"[: mesh.dim] + "t" * self.in_time
        terms = ["exact", "p", "q", "f", *["capacity", "initial"] * self.in_time]
        self.terms = {name: form.text(name) for name in terms if form.text(name)}
        answer["names"] = self.names = slider_names([*self.terms.items(), *self._boxes()], self.variables)
        # A mean is in force only while the page shows it, which is while nothing else fixes u.
        self.mean = [] if self.in_time else ["--mean", "0"]
        answer["floats"] = floats = bool(self.mean) and self._problem().floats
        self.mean = flag("mean", form.text("mean") or "0") if floats else []
        if floats and form.text("mean"):
            self.names += [name for name in slider_names([("mean", form.text("mean"))], "x") if name not in self.names]
        elif "exact" in self.terms:
            self.mean = []
        self.problem = self._problem()
        answer["floats"] = self.floats = self.problem.floats and not self.in_time
        sliders = form.values.get("sliders", {})
        self.numbers = {name: number_in(sliders.get(name, {}).get("value", 1), f"set {name}") for name in self.names}
        self.ticked = [name for name in self.names if sliders.get(name, {}).get("fit")]
        answer["numbers"] = self.numbers

    def words(self, copied: bool = False, cells: bool = True) -> list[str]:
        """What the three commands share. That leaves out the sliders' values and the times."""
        form, mesh = self.form, self.mesh
        words = [*form.domain_words(copied, cells), "--degree", str(form.degree())]
        words += ["--axisymmetric"] * (bool(form.values.get("axisymmetric")) and mesh.dim < 3)
        words += [word for name, text in self.terms.items() for word in flag(name, text)]
        words += [word for name, given in self._conditions().items() for word in self._condition_words(name, given)]
        if form.text("rule"):
            points = count_in(form.text("points"), "quadrature", "the number of points", 20)
            words += ["--quadrature", form.text("rule").lstrip("-"), str(points)]
        words += ["--steps", str(self._steps())] if self.in_time else []
        return words + self.mean + ["--solver", "direct"] * (self._nodes() <= FACTORED[mesh.dim])

    def solve_words(self, copied: bool = False) -> list[str]:
        span = [self.start(), number_in(self.form.text("end"), "time")] if self.in_time else []
        return ["solve", *self.words(copied), *["--time", *map(spelt, span)] * self.in_time]

    def number_words(self, unknown: list[str] | None = None) -> list[str]:
        flags = {name: "--unknown" if name in (unknown or ()) else "--set" for name in self.names}
        return [word for name, value in self.numbers.items() for word in (flags[name], f"{name}={spelt(value)}")]

    def start(self) -> float:
        return number_in(self.form.text("start"), "time", 0.0)

    def _problem(self) -> Problem:
        return Problem(parse_arguments(self.solve_words()), self.mesh, self.names)

    def _nodes(self) -> int:
        mesh = self.mesh
        return self.form.require_size(len(mesh.points) // mesh.geometry.degree**mesh.dim, mesh.dim, "degree")

    def _steps(self) -> int:
        most = min(MAX_STEPS, MAX_HISTORY // self._nodes())
        return count_in(self.form.text("steps") or min(DEFAULT_STEPS, most), "time", "the number of steps", most)

    def _conditions(self) -> dict[str, dict[str, Any]]:
        """Later conditions win, so the larger parts come first."""
        given = self.form.values.get("conditions", {})
        given = given | {name: joint | {"kind": "contact"} for name, joint in self.form.joints().items()}
        names = sorted(self.mesh.boundaries, key=lambda name: -len(self.mesh.boundaries[name]))
        return {name: given[name] for name in names if given.get(name, {}).get("kind") in BOXES}

    def _field(self, name: str) -> str:
        return f"jump {name}" if name in self.form.joints() else f"bcs {name}"

    def _boxes(self) -> Iterator[tuple[str, str]]:
        for name, given in self._conditions().items():
            yield from ((self._field(name), text_of(given.get(box))) for box in BOXES[given["kind"]])

    def _condition_words(self, name: str, given: dict[str, Any]) -> list[str]:
        kind, texts = given["kind"], []
        if kind == "contact" and name not in self.form.joints() and name not in self.inner:
            raise mistake(self._field(name), "a contact needs a part inside the mesh. Choose another condition.")
        for box in BOXES[kind]:
            if text := text_of(given.get(box)):
                # Each is read alone, since a comma in it would pass for the start of the next.
                read_formula(text, self._field(name), [*self.variables, *self.names])
                texts.append(text)
            elif box != "value" or "exact" not in self.terms:
                raise mistake(self._field(name), "a box is empty. Type a number or a formula in it.")
        if kind == "convection":
            kind, texts = "robin", [texts[0], *(f"({texts[0]})*({air})" for air in texts[1:])]
        return flag(kind, f"{name}={','.join(texts)}" if texts else name)
