"""A Python script that prints the page's numbers. Names from files stand in it only as string literals."""

import re
from argparse import Namespace
from collections.abc import Callable
from typing import Any

from jaxfem.cli.app.solving import Compiled
from jaxfem.cli.app.statement import Statement
from jaxfem.cli.data import reader_arguments
from jaxfem.cli.domain import ON_JOINT
from jaxfem.cli.expressions import parse
from jaxfem.cli.options import parse_arguments
from jaxfem.cli.problem import UNNAMED
from jaxfem.cli.python_source import SourceBuilder, written
from jaxfem.cli.solution import SHORT_STEP
from jaxfem.cli.stepping import growth
from jaxfem.cli.values import read_number, split_list, split_name
from jaxfem.files.measurements import Measurements

HEAD = """from collections import OrderedDict

import jax
import jax.numpy as jnp
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
"""
REST = """# The exact solution gives the flux through the parts that have no condition.
named = {{frozenset(facet) for name in {names!r} for facet in mesh.boundaries[name].tolist()}}
rest = [facet for facet in mesh.boundaries["boundary"].tolist() if frozenset(facet) not in named]
mesh = fem.Mesh(mesh.points, mesh.cells, None, {{**mesh.boundaries, {rest!r}: rest}}, mesh.regions, mesh.point_sets)"""
AT_THE_END = """u, given = history[-1], terms(k, lambda function: function(times[-1]))
# The fluxes at the end are those of a very short implicit step to u, which is a steady problem.
short, before = {share} * (times[-1] - times[-2]), u - {share} * (u - history[-2])
known = {{"c": given.pop("capacity", 1.0), "q": given.get("q", 0.0)}}
step = lambda u, du, x, c, q: {{"q": q + c / short, "f": c * u / short}}
added = fem.at_points(V, before, step, known, given.get("quadrature"))
given |= {{"q": added["q"], "f": [given.get("f"), added["f"]]}}
steady = fem.solve(V, **given{solver})"""
RESULTS = """print(f"u runs from {{u.min():.10g}} to {{u.max():.10g}}")
for name in {parts!r}:
    print(f"flux in through {{name}}: {{fem.flux(V, {state}, name, **given, check=False):.8g}}")"""
ERRORS = """for norm in ("L2", "H1", "max", "mse"):
    print(f"{{norm}} error {{fem.error(V, u, {exact}, norm):.4e}}")"""
STEPS = """# The steps grow, so that enough of them come before the first measurement.
steps = {start!r} + (data.times.max() - {start!r}) * np.linspace(0, 1, {count})[:-1] ** {power!r}
steps = np.unique(np.append(steps, data.times.max()))
moments, moment = np.unique(data.times, return_inverse=True)
places, place = np.unique(data.points, axis=0, return_inverse=True)
sensors = fem.probe(V, places)
model = lambda unknowns: jax.vmap(sensors)(solution(k | unknowns, steps, at=moments))[moment, place.ravel()]"""
ESTIMATES = """for name in {names!r}:
    print(f"{{name}} = {{found.params[name]:.8g}} +/- {{found.std[name]:.2g}}")"""
FIELD = """print(f"{0}: {{{0}.size:,}} values from {{{0}.min():.4g}} to {{{0}.max():.4g}}", end=", ")
print(f"+/- {{{0}_std.min():.2g}} to {{{0}_std.max():.2g}}")"""
# The keys of the fitted fields have a space, so that none is a slider's name.
KEYS = {"p": "log p", "q": "field q", "f": "field f"}


class Script:
    """`mean` is the one that the solve had, which an exact solution may have given."""

    def __init__(self, statement: Statement, compiled: Compiled, mean: Any) -> None:
        self.statement, self.compiled, self.problem, self.mean = statement, compiled, compiled.problem, mean
        self.options = parse_arguments(statement.solve_words(copied=True))
        self.in_time, dim = statement.in_time, compiled.V.dim
        self.axes = {"x": "x"} if dim == 1 else {axis: f"x[{k}]" for k, axis in enumerate("xyz"[:dim])}
        names = {name: f"k[{name!r}]" for name in statement.names}
        self.builder = SourceBuilder(self.axes | names | ({"t": "t"} if self.in_time else {}))
        self.solver = f", solver={self.options.solver!r}" * bool(self.options.solver)
        self.exact = "exact(t)" if self.in_time else "exact"

    def solving(self) -> str:
        return "\n".join([*self._problem([]), *self._results(), ""])

    def fitting(self, options: Namespace, data: Measurements) -> str:
        """It ends with the solution at the estimates."""
        names, fields = [split_name(text)[0] for text in options.unknown], dict(map(split_name, options.field))
        reading = "".join(
            f", {name}={value!r}" for name, value in reader_arguments(options).items() if value not in (None, {})
        )
        lines = [
            *self._problem(list(fields)),
            f"data = fem.read_measurements({options.data!r}, {len(self.axes)}{reading})",
        ]
        if data.times is None:
            lines += ["sensors = fem.probe(V, data.points)", "model = lambda unknowns: sensors(solution(k | unknowns))"]
        else:
            start = self.statement.start()
            lines.append(STEPS.format(start=start, count=options.steps + 1, power=growth(start, data.times)))
        lines.append(f"start, prior = {{name: k[name] for name in {names!r}}}, {{}}")
        for name, sizes in fields.items():
            length, spread = (read_number(text, "field") for text in split_list(sizes or ""))
            formula = self._by_region(name) if getattr(options, name) else float(name == "p")
            mean, key = f"fem.interpolate(W, {formula})", KEYS[name]
            lines.append(f"start[{key!r}] = {f'jnp.log({mean})' if name == 'p' else mean}")
            lines.append(f"prior[{key!r}] = fem.matern(W, {length!r}, {spread!r}, start[{key!r}])")
        std = "data.std" if options.noise is None else repr(read_number(options.noise, "noise"))
        lines.append(
            f"found = fem.least_squares(model, start, data.values, {std}, prior=prior or None, max_steps=1000)"
        )
        lines += [ESTIMATES.format(names=names)] * bool(names)
        for name in fields:
            lines.append(f"{name} = {_field(name, 'found.params')}")
            lines += [f"{name}_std = {'p * ' * (name == 'p')}found.std[{KEYS[name]!r}]", FIELD.format(name)]
        quality = "noise {found.noise:.3g}" if data.std is None else "chi-square {found.chi_square:.4g}"
        return "\n".join([*lines, f'print(f"{quality}")', "", "k |= found.params", *self._results(), ""])

    def _problem(self, fields: list[str]) -> list[str]:
        """As far as `solution(k)`, where k has the sliders and the fitted fields."""
        options, problem = self.options, self.problem
        space = "".join(
            [", axisymmetric=True" * options.axisymmetric, f", jumps={problem.jumps!r}" * bool(problem.jumps)]
        )
        lines = [HEAD, *self._mesh(), f"V = fem.lagrange(mesh, degree={options.degree}{space})"]
        lines += [*["W = fem.lagrange(mesh)"] * bool(fields), f"k = {self.statement.numbers!r}"]
        if options.exact is not None:
            lines.append(
                f"exact = {'lambda t: ' * self.in_time}lambda x: jnp.asarray({self._source(options.exact)}, float)"
            )
        terms = self._terms() | {name: f"fem.Nodal({_field(name, 'k')}, W)" for name in fields}
        lines += ["", "", f"def terms(k{', changing=fem.InTime' * self.in_time}):", "    return dict("]
        lines += [*(f"        {name}={text}," for name, text in terms.items()), "    )", "", ""]
        if not self.in_time:
            mean = self._source(options.mean) if options.mean else self.mean is not None and repr(float(self.mean))
            return [
                *lines,
                "def solution(k):",
                f"    return fem.solve(V, **terms(k){f', mean={mean}' * bool(mean)}{self.solver})",
                "",
                "",
            ]
        initial = self._by_region("initial") if options.initial else "0.0" if options.exact is None else self.exact
        lines += ["def solution(k, times, at=None):", *["    t = times[0]"] * _changes(initial)]
        return [*lines, f"    return fem.evolve(V, {initial}, times, at=at, **terms(k){self.solver})", "", ""]

    def _results(self) -> list[str]:
        lines, times = ["u, given = solution(k), terms(k)"], self.compiled.times
        if times is not None:
            lines = [
                f"times = np.linspace({float(times[0])!r}, {float(times[-1])!r}, {len(times)})",
                "history = solution(k, times)",
            ]
            lines.append(AT_THE_END.format(share=SHORT_STEP, solver=self.solver))
        insulated = self.problem.insulated(self.compiled.V.mesh, self.compiled.crossed)
        parts = [name for name in self.compiled.crossed if name not in insulated]
        lines.append(RESULTS.format(parts=parts, state="u" if times is None else "steady"))
        lines += [f"print({f'flux in through {name}: 0'!r})  # It has no condition." for name in insulated]
        lines += [ERRORS.format(exact=self.exact.replace("(t)", "(times[-1])"))] * bool(self.options.exact)
        return [*lines, 'fem.plot(V, u, label="u").figure.savefig("u.png")']

    def _mesh(self) -> list[str]:
        options, mesh, dim = self.options, self.statement.mesh, len(self.axes)
        lines = [f"mesh = fem.read_mesh({options.mesh!r}{f', tags={options.tags!r}' * bool(options.tags)})"]
        if options.mesh is None:
            shape, cells = ("interval", "rectangle", "box")[dim - 1], options.cells
            ends = [read_number(text, shape) for text in getattr(options, shape)]
            arguments = [*ends, *cells] if dim == 1 else [ends[:dim], ends[dim:], cells]
            lines = [f"mesh = fem.{shape}({', '.join(map(repr, arguments))})"]
        for name, (axis, at) in self.statement.form.planes().items():
            k = "xyz".index(axis)
            near = f"abs({self.axes[axis]} - {at!r}) < {2 * ON_JOINT * (ends[dim + k] - ends[k]) / cells[k]:.2g}"
            lines.append(f"mesh = fem.mark(mesh, {{{name!r}: lambda x: {near}}})")
        named = [name for name in self.problem.conditions if name in mesh.boundaries and name != UNNAMED]
        return lines + [REST.format(names=named, rest=UNNAMED)] * (UNNAMED in self.problem.conditions)

    def _terms(self) -> dict[str, str]:
        """With what the exact solution gives, as `Problem.arguments` has them."""
        options, exact = self.options, self.exact
        terms = {name: self._by_region(name) for name in ("p", "q", "f", "capacity") if getattr(options, name)}
        if "f" not in terms and options.exact is not None:
            about_axis = ", axisymmetric=True" * options.axisymmetric
            rate = "lambda x: jax.grad(lambda t: exact(t)(x))(t)"
            parts = [self._by_region("p", f"fem.manufacture({exact}, {{}}{about_axis})".format)]
            parts += [self._by_region("q", f"fem.manufacture({exact}, 0.0, {{}})".format)] * bool(options.q)
            parts += [self._by_region("capacity", f"fem.manufacture({rate}, 0.0, {{}})".format)] * self.in_time
            terms["f"] = f"[{', '.join(parts)}]"
        terms = {name: self._timed(text) for name, text in terms.items()}
        conditions = {name: self._condition(name, kind) for name, (kind, _) in self.problem.conditions.items()}
        listed = "".join(f"            ({name!r}, {text}),\n" for name, text in conditions.items())
        rule = self.problem.options.get("quadrature")
        return terms | {"bcs": f"OrderedDict([\n{listed}        ])"} | ({"quadrature": f"fem.{rule!r}"} if rule else {})

    def _condition(self, name: str, kind: str) -> str:
        text = dict(map(split_name, getattr(self.options, kind))).get(name)
        given = [] if text is None else split_list(text)
        extra = f" + ({self._source(given[0])}) * {self.exact}(x)" if kind == "robin" else ""
        inflow = f"fem.WithNormal(lambda x, n: ({{}}) * jnp.sum(jax.grad({self.exact})(x) * n){extra})"
        derived = (
            self.exact
            if kind == "dirichlet"
            else self._by_region("p", lambda p: inflow.format(p.removeprefix("lambda x: ")))
        )
        arguments = [*map(self._function, given), derived][: 2 if kind == "robin" else 1]
        return f"fem.{kind.title()}({', '.join(map(self._timed, arguments))})"

    def _by_region(self, term: str, derive: Callable[[str], str] = str) -> str:
        parts = [split_name(part) for part in split_list((getattr(self.options, term) or ["1"])[0])]
        if parts[0][1] is None:
            return derive(self._function(parts[0][0]))
        pairs = (f"({name!r}, {derive(self._function(value or ''))})" for name, value in parts)
        return f"OrderedDict([{', '.join(pairs)}])"

    def _timed(self, text: str) -> str:
        return f"changing(lambda t: {text})" if self.in_time and _changes(text) else text

    def _function(self, text: str) -> str:
        source = self._source(text)
        return f"lambda x: {source}" if re.search(r"\bx\b", source) else source

    def _source(self, text: str) -> str:
        return written(parse(text.strip(), self.builder.spellings, self.builder))


def _changes(source: str) -> bool:
    return re.search(r"\bt\b", source) is not None


def _field(name: str, values: str) -> str:
    return f"jnp.exp({values}['log p'])" if name == "p" else f"{values}[{KEYS[name]!r}]"
