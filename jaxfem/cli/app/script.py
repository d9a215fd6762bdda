"""The command line's options as a Python script. Names from files stand in it only as string literals."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from jaxfem.cli.data import named_columns
from jaxfem.cli.expressions import parse
from jaxfem.cli.problem import UNNAMED, Problem
from jaxfem.cli.python_source import SourceBuilder, written
from jaxfem.cli.values import read_number, split_list, split_name
from jaxfem.mesh.mesh import Mesh

HEAD = """from collections import OrderedDict

import jax
import jax.numpy as jnp

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
"""
REST = """# The exact solution gives the flux through the parts that have no condition.
named = {{frozenset(facet) for name in {names!r} for facet in mesh.boundaries[name].tolist()}}
rest = [facet for facet in mesh.boundaries["boundary"].tolist() if frozenset(facet) not in named]
mesh = fem.Mesh(mesh.points, mesh.cells, None, {{**mesh.boundaries, {rest!r}: rest}}, mesh.regions, mesh.point_sets)"""


def script_for(options: Namespace, problem: Problem, mesh: Mesh, numbers: dict[str, float], mean: float | None) -> str:
    """For `solve`, or for `fit`, whose unknowns are among the numbers. `mean` is one that the exact solution gives."""
    axes = {"x": "x"} if mesh.dim == 1 else {axis: f"x[{k}]" for k, axis in enumerate("xyz"[: mesh.dim])}
    builder = SourceBuilder(axes | {name: f"k[{name!r}]" for name in numbers})

    def source(text: str) -> str:
        return written(parse(text.strip(), builder.spellings, builder))

    lines = [HEAD, f"mesh = {_mesh(options, mesh.dim)}"]
    if UNNAMED in problem.conditions:
        lines.append(
            REST.format(
                names=[name for name in problem.conditions if name in mesh.boundaries and name != UNNAMED], rest=UNNAMED
            )
        )
    lines += [f"V = fem.lagrange(mesh, degree={options.degree})", f"k = {numbers!r}"]
    if options.exact is not None:
        lines.append(f"exact = lambda x: jnp.asarray({source(options.exact)})")
    fields = [split_name(text)[0] for text in getattr(options, "field", ())]
    terms = _terms(options, problem, source, mean)
    body = [
        f"    {name}={f'fem.Nodal({_field(name)}, W)' if name in fields else terms[name]},"
        for name in {**terms, **dict.fromkeys(fields)}
    ]
    lines += ["solution = lambda k: fem.solve(", "    V,", *body, ")"]
    if options.command == "fit":
        return "\n".join([*lines, *_fit(options, mesh.dim, terms), ""])
    lines += ["u = solution(k)", 'print("u runs from", u.min(), "to", u.max())']
    if options.exact is not None:
        lines.append('print({norm: float(fem.error(V, u, exact, norm)) for norm in ("L2", "H1", "max", "mse")})')
    return "\n".join([*lines, 'fem.plot(V, u, label="u").figure.savefig("u.png")', ""])


def _mesh(options: Namespace, dim: int) -> str:
    if options.mesh is not None:
        return f"fem.read_mesh({options.mesh!r})"
    name = ("interval", "rectangle", "box")[dim - 1]
    ends, cells = [read_number(text, name) for text in getattr(options, name)], options.cells
    if dim == 1:
        return f"fem.interval({ends[0]!r}, {ends[1]!r}, {cells[0]})"
    return f"fem.{name}({ends[:dim]!r}, {ends[dim:]!r}, {cells * (dim // len(cells))!r})"


def _terms(options: Namespace, problem: Problem, source: Callable[[str], str], mean: float | None) -> dict[str, str]:
    """The arguments of `solve`, with what the exact solution gives, as `Problem.arguments` has them."""

    def function(text: str) -> str:
        return f"lambda x: {source(text)}"

    def by_region(term: str, derive: Callable[[str], str] = str) -> str:
        parts = [split_name(part) for part in split_list((getattr(options, term) or ["1"])[0])]
        if parts[0][1] is None:
            return derive(function(parts[0][0]))
        return f"OrderedDict([{', '.join(f'({name!r}, {derive(function(value or name))})' for name, value in parts)}])"

    def inflow(alpha: str | None) -> str:
        extra = "" if alpha is None else f" + ({source(alpha)}) * exact(x)"
        flow = "fem.WithNormal(lambda x, n: ({}) * jnp.sum(jax.grad(exact)(x) * n){})"
        return by_region("p", lambda p: flow.format(p.removeprefix("lambda x: "), extra))

    terms: dict[str, Any] = {name: by_region(name) for name in "pqf" if getattr(options, name)}
    if "f" not in terms and options.exact is not None:
        parts = [by_region("p", "fem.manufacture(exact, {})".format)]
        parts += [by_region("q", "fem.manufacture(exact, 0.0, {})".format)] if options.q else []
        terms["f"] = f"[{', '.join(parts)}]"
    texts = dict(split_name(text) for text in (*options.dirichlet, *options.neumann, *options.robin))
    conditions = []
    for name, (kind, _) in problem.conditions.items():
        given = [] if (text := texts.get(name)) is None else split_list(text) if kind == "robin" else [text]
        derived = "exact" if kind == "dirichlet" else inflow(given[0] if kind == "robin" else None)
        arguments = [*map(function, given), derived][: 2 if kind == "robin" else 1]
        conditions.append(f"\n        ({name!r}, fem.{kind.title()}({', '.join(arguments)})),")
    terms["bcs"] = f"OrderedDict([{''.join(conditions)}\n    ])" if conditions else None
    terms["mean"] = mean if options.mean is None else source(options.mean)
    terms["quadrature"] = problem.options.get("quadrature") and f"fem.{problem.options['quadrature']!r}"
    terms["solver"] = options.solver and repr(options.solver)
    return {name: str(value) for name, value in terms.items() if value is not None}


def _field(name: str) -> str:
    return 'jnp.exp(k["p"])' if name == "p" else f"k[{name!r}]"


def _fit(options: Namespace, dim: int, terms: dict[str, str]) -> list[str]:
    sheet = "" if options.sheet is None else f", sheet={options.sheet!r}"
    lines = [
        f"data = fem.read_measurements({options.data!r}, {dim}, {named_columns(options.columns)!r}{sheet})",
        "sensors = fem.probe(V, data.points)",
        f"start, prior = {{name: k[name] for name in {[split_name(text)[0] for text in options.unknown]!r}}}, {{}}",
    ]
    for name, sizes in map(split_name, options.field):
        length, spread = (read_number(text, "--field") for text in split_list(sizes or ""))
        mean = f"fem.interpolate(W, {terms.get(name, float(name == 'p'))})"
        lines += ["W = fem.lagrange(mesh)", f"start[{name!r}] = {f'jnp.log({mean})' if name == 'p' else mean}"]
        lines.append(f"prior[{name!r}] = fem.matern(W, {length!r}, {spread!r}, start[{name!r}])")
    std = "data.std" if options.noise is None else repr(read_number(options.noise, "--noise"))
    model = "lambda unknowns: sensors(solution(k | unknowns))"
    return [
        *lines,
        f"found = fem.least_squares({model}, start, data.values, {std}, prior=prior or None)",
        "print(found)",
    ]
