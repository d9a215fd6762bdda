"""Time jaxfem beside its peers, after checking that the answers agree, and print the tables.

python benchmarks/run.py [warm] [gradients] [cold] [limits] [iterations] [scaling] [--only TEXT] [--size 0.1]
"""

import argparse
import functools
import importlib
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from importlib.metadata import distributions
from typing import Any

import jax
import numpy as np
import problems
import with_jaxfem
from timing import in_own_process, median_times, middle_pair, processor_ticks, require_agreement

import jaxfem as fem
from jaxfem.problem.statement import state_problem
from jaxfem.spaces.quadrature_points import default_rule

# Each case: how to make it, its size, and the groups of peers, of each of which the faster counts.
CASES: dict[str, tuple[Any, int, list[tuple[str, ...]]]] = {
    "1D, cubic cells": (problems.line, 100_000, [("numpy",), ("skfem",)]),
    "1D, cubic cells, a wavy load": (functools.partial(problems.line, kind="wavy"), 100_000, [("numpy",)]),
    "1D, batch of 100 cubic cells": (problems.lines, 4096, [("numpy",)]),
    "2D, P1": (problems.square, 240_000, [("skfem", "ngsolve")]),
    "2D, P2": (functools.partial(problems.square, degree=2), 240_000, [("skfem", "ngsolve")]),
    "3D, P1": (problems.cube, 130_000, [("skfem", "ngsolve")]),
    "membranes, batch": (problems.membranes, 256, [("skfem",)]),
    "3D elasticity": (problems.block, 100_000, [("skfem",)]),
}
A1 = "solve --interval 1 2 --cells 100 --degree 3 --p x --f x-3/2 --dirichlet left=0 --neumann right=2"
A1_IN_FULL = A1 + " --exact 3*x/2-x^2/4+log(x)-5/4 --plot u.png --output u.csv"
A2 = "converge --interval 1 2 --degree 3 --p x --exact exp(1-x)*sin(5*pi*x) --dirichlet left --neumann right"
Rows = Iterator[list[str]]


@functools.cache
def problem_for(case: str, size: float) -> problems.Problem:
    make, count, _ = CASES[case]
    return make(round(count * size))


def title(case: str, size: float) -> str:
    return f"{case}: {round(CASES[case][1] * size):,}"


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{value * 1000:.3g} ms"


def warm(options: argparse.Namespace) -> Rows:
    yield ["warm solve", "jaxfem", "peers", "times as fast"]
    for case in options.cases:
        problem, groups = problem_for(case, options.size), CASES[case][2]
        names = ["jaxfem", *(name for group in groups for name in group)]
        solvers = {name: importlib.import_module(f"with_{name}").prepare(problem) for name in names}
        # In 1D the peers' own round-off grows with the square of the number of cells.
        allowed = 1e-6 * max(1, (len(problem.points) / 3e4) ** 2 * (problem.kind in ("line", "wavy")))
        require_agreement({name: solve(problem.inputs) for name, solve in solvers.items()}, allowed)
        times = median_times({name: functools.partial(solve, 1.1 * problem.inputs) for name, solve in solvers.items()})
        for group in groups:
            peers = ", ".join(f"{name} {seconds(times[name])}" for name in group)
            ratio = min(times[name] for name in group) / times["jaxfem"]
            yield [title(case, options.size), seconds(times["jaxfem"]), peers, f"{ratio:.2f}"]


def gradients(options: argparse.Namespace) -> Rows:
    yield ["value and gradient", "solve", "with gradient", "solves"]
    for case in options.cases:
        V, inputs, runs = with_jaxfem.value_and_gradient(problem_for(case, options.size))
        require_agreement({"solve": runs[0](V, inputs), "gradient": runs[1](V, inputs)[0]}, 1e-6)
        plain, both = middle_pair(*(_waiting(run, V, inputs) for run in runs))
        yield [title(case, options.size), seconds(plain), seconds(both), f"{both / plain:.2f}"]


def cold(options: argparse.Namespace) -> Rows:
    yield ["from cold", "jaxfem", "beside", "times as long"]
    problem = problem_for("2D, P1", options.size)
    rounds = [[in_own_process(name, problem)["cold"] for name in ("jaxfem", "skfem")] for _ in range(2)]
    ours, theirs = np.min(rounds, axis=0)
    yield [title("2D, P1", options.size), seconds(ours), f"skfem {seconds(theirs)}", f"{ours / theirs:.2f}"]
    with tempfile.TemporaryDirectory() as folder:
        # Without cached bytecode, importing JAX would be slow and flatter the ratios.
        environment = {"PYTHONPYCACHEPREFIX": f"{folder}/bytecode", **os.environ, "XDG_CACHE_HOME": f"{folder}/cache"}
        environment.pop("PYTHONDONTWRITEBYTECODE", None)

        def process(*words: str) -> Any:
            return lambda: subprocess.run(
                [sys.executable, *words], cwd=folder, env=environment, capture_output=True, check=True
            )

        commands = {
            "bare": A1 + " --no-cache",
            "full": A1_IN_FULL + " --no-cache",
            "cached": A1_IN_FULL,
            "study": A2 + " --no-cache",
        }
        tasks = {name: process("-m", "jaxfem", *command.split()) for name, command in commands.items()}
        times = median_times({"import": process("-c", "import jax; jax.numpy.ones(3) + 1"), **tasks}, least_rounds=3)
    for label, name in (
        ("alone", "bare"),
        ("with errors, plot and CSV", "full"),
        ("the same, from the cache", "cached"),
    ):
        beside = f"importing JAX {seconds(times['import'])}"
        yield [f"`jaxfem solve`, {label}", seconds(times[name]), beside, f"{times[name] / times['import']:.2f}"]
    beside = f"`jaxfem solve` alone {seconds(times['bare'])}"
    yield ["`jaxfem converge`, 31 meshes", seconds(times["study"]), beside, f"{times['study'] / times['bare']:.2f}"]


def scaling(options: argparse.Namespace) -> Rows:
    yield ["size", "jaxfem: warm, peak memory", "peers", "time an unknown, over that at a tenth"]
    curves: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for case in (case for case in options.cases if "elasticity" not in case):
        peers = [name for group in CASES[case][2] for name in group]
        for factor in (10,) if options.no_peers else (0.1, 1, 10):
            size, largest = options.size * factor, factor == 10
            problem = problem_for(case, size)
            runs = {"jaxfem": in_own_process("jaxfem", problem, problem_for(case, options.size) if largest else None)}
            # NGSolve first tries both of its solvers, which at ten times the size takes too long.
            for name in () if options.no_peers else [name for name in peers if not (largest and name == "ngsolve")]:
                runs[name] = in_own_process(name, problem)
            for name, run in runs.items():
                curves.setdefault(case, {}).setdefault(name, []).append((CASES[case][1] * size, run["warm"]))
            cells = [f"{name} {seconds(run['warm'])}, {run['memory'] / 1e9:.2f} GB" for name, run in runs.items()]
            ours = runs["jaxfem"]
            growth = f"{ours['warm'] / ours['beside'] / 10:.2f}" if largest else ""
            if factor >= 1:
                yield [title(case, size), cells[0].removeprefix("jaxfem "), "; ".join(cells[1:]), growth]
        problem_for.cache_clear()
    if options.plot:
        _draw(curves, options.plot)


def limits(options: argparse.Namespace) -> Rows:
    yield ["2D, P1", "measured", "beside", "ratio"]
    V = with_jaxfem.space(problem_for("2D, P1", options.size))

    def solve(V: fem.Space, s: Any, **settings: Any) -> Any:
        return with_jaxfem.model("diffusion", V, s, **settings)

    passed, closed = median_times(
        {"passed": _waiting(jax.jit(solve), V, 1.0), "closed": _waiting(jax.jit(functools.partial(solve, V)), 1.0)}
    ).values()
    yield ["space closed over", seconds(closed), f"passed as an argument {seconds(passed)}", f"{closed / passed:.2f}"]

    def gradient_bytes(**settings: Any) -> int:
        gradient = jax.jit(jax.grad(lambda V, p: solve(V, p, **settings).sum(), 1))
        return gradient.lower(V, fem.PerCell(np.ones(V.n_cells))).compile().memory_analysis().temp_size_in_bytes

    few, many = gradient_bytes(tol=1e-2, max_iterations=10), gradient_bytes(tol=1e-12, max_iterations=10_000)
    yield [
        "gradient's memory, 10,000 iterations allowed",
        f"{many / 1e6:.0f} MB",
        f"10 allowed {few / 1e6:.0f} MB",
        f"{many / few:.2f}",
    ]

    operator = V.layout.operator(state_problem(V, default_rule(V), p=0.1).tangent(np.zeros((V.n_dofs, 1))))
    x = jax.device_put(np.random.default_rng(0).random((V.n_dofs, 1)))
    moved = sum(leaf.nbytes for leaf in jax.tree.leaves(operator)) + 2 * x.nbytes
    source, target = np.ones((2, moved // 16))
    products = jax.jit(lambda operator, x: jax.lax.fori_loop(0, 50, lambda _, x: operator(x), x))
    product, copy = median_times(
        {"product": _waiting(products, operator, x), "copy": lambda: np.copyto(target, source)}
    ).values()
    rates = 50 * moved / product, moved / copy
    yield [
        "sparse product",
        f"{rates[0] / 1e9:.1f} GB/s",
        f"NumPy copy, one core {rates[1] / 1e9:.1f} GB/s",
        f"{rates[0] / rates[1]:.2f}",
    ]


def iterations(options: argparse.Namespace) -> Rows:
    yield ["products with the matrix to 1e-8, in 2D", "10,000 unknowns", "100,000", "1,000,000"]
    random = np.random.default_rng(0)
    variants: dict[str, tuple[int, float, Any]] = {
        "degree 1": (1, 1, np.ones),
        "degree 2": (2, 1, np.ones),
        "degree 3": (3, 1, np.ones),
        "cells stretched 100 to 1, on a grid": (1, 100, np.ones),
        "log-normal p in each cell, σ = 1": (1, 1, lambda n: np.exp(random.normal(size=n))),
        "p = 1 or 1e6, at random in each cell": (1, 1, lambda n: 1e6 ** random.integers(2, size=n)),
    }
    for label, (degree, stretch, draw) in variants.items():
        counts = []
        for unknowns in np.array([1e4, 1e5, 1e6]) * options.size:
            if stretch == 1:
                V = with_jaxfem.space(problems.square(unknowns, degree))
            else:
                V = fem.lagrange(fem.rectangle((0, 0), (stretch, 1), round(unknowns**0.5)))
            _, info = with_jaxfem.model("diffusion", V, fem.PerCell(draw(V.n_cells)), solver="cg", return_info=True)
            counts.append(str(info.iterations) if info.converged else "fails")
        yield [label, *counts]


def _waiting(function: Any, *arguments: Any) -> Any:
    """A compiled call that waits for its result."""
    jax.block_until_ready(function(*arguments))
    return lambda: jax.block_until_ready(function(*arguments))


def _draw(curves: dict[str, dict[str, list[tuple[float, float]]]], path: str) -> None:
    from matplotlib.figure import Figure

    rows, columns = -(-len(curves) // 3), min(len(curves), 3)
    figure = Figure(figsize=(4.5 * columns, 3.5 * rows), layout="constrained")
    colours = {"jaxfem": "C0", "skfem": "C1", "ngsolve": "C2", "numpy": "C3"}
    for k, (case, by_name) in enumerate(curves.items(), 1):
        ax = figure.add_subplot(rows, columns, k)
        for name, points in by_name.items():
            ax.loglog(*zip(*points), "o-", color=colours[name], label=name)
        ax.set(
            title=case,
            xlabel="problems" if "batch" in case else "cells" if "1D" in case else "unknowns",
            ylabel="warm solve, s",
        )
        ax.legend()
    figure.savefig(path, dpi=80)


def parse(parser: argparse.ArgumentParser, tables: list[Any]) -> argparse.Namespace:
    """The options, with those that choose tables and cases."""
    by_name = {table.__name__: table for table in tables}
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(by_name)}")
    parser.add_argument("--size", type=float, default=1.0, help="a factor on every problem's size")
    parser.add_argument("--only", nargs="+", default=[""], help="only the cases whose name holds one of these texts")
    options = parser.parse_args()
    if unknown := set(options.tables) - set(by_name):
        parser.error(f"there is no table {unknown.pop()}")
    options.tables = [by_name[name] for name in options.tables]
    options.cases = [case for case in CASES if any(text in case for text in options.only)]
    return options


def print_tables(options: argparse.Namespace, tables: list[Any]) -> None:
    wanted = "jax", "numpy", "scipy", "scikit-fem", "pyamg", "ngsolve", "rslab", "qdldl", "pypardiso", "sparsax"
    versions = ", ".join(
        f"{found.name} {found.version}" for name in wanted for found in [*distributions(name=name)][:1]
    )
    print(f"Python {platform.python_version()}, {versions}; {os.cpu_count()} cores, {jax.devices()[0].device_kind}")
    for table in tables:
        print()
        before = processor_ticks()
        for k, row in enumerate(table(options)):
            print("| " + " | ".join(row) + " |" + ("\n" + "| --- " * len(row) + "|" if k == 0 else ""), flush=True)
        stolen, asked = processor_ticks() - before
        print(f"\nOther guests of the host took {stolen / max(asked, 1):.0%} of the processor time.")


def main() -> None:
    parser, usual = argparse.ArgumentParser(description=__doc__), [warm, gradients, cold, limits]
    parser.add_argument("--no-peers", action="store_true", help="scaling times only jaxfem, at ten times the size")
    parser.add_argument("--plot", help="where scaling draws time against size")
    options = parse(parser, [*usual, iterations, scaling])
    print_tables(options, options.tables or usual)


if __name__ == "__main__":
    main()
