"""Time a compliance and its gradient beside JAX-FEM and torch-fem, each in an environment of its own.

python benchmarks/compliance.py [race] [survey] --jax-fem PYTHON --torch-fem PYTHON [--only TEXT] [--rounds 3]

`survey` tries the peers' solvers, and `race` gives each peer the one that was quickest there.
"""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any

import numpy as np
from release import answering
from run import Rows, parse, print_tables, seconds
from timing import require_agreement

SOLVERS = {
    "jax_fem": ("jax", "cg+jacobi", "cg+ilu", "cg+gamg", "cg+hypre"),
    "torchfem": ("cg+jacobi", "cg+amg", "direct"),
}
BEST = {
    "heat": {"jaxfem": "default", "jax_fem": "cg+gamg", "torchfem": "cg+amg"},
    "cantilever": {"jaxfem": "default", "jax_fem": "cg+ilu", "torchfem": "cg+amg"},
}
NAMES = {"jaxfem": "jaxfem", "jax_fem": "JAX-FEM", "torchfem": "torch-fem"}


def contestant(options: argparse.Namespace, package: str, solver: str, job: str) -> Any:
    python = {"jaxfem": sys.executable, "jax_fem": options.jax_fem, "torchfem": options.torch_fem}[package]
    return answering(
        [python, Path(__file__).with_name("compliance_worker.py"), package, solver, job, str(options.size)]
    )


def race(options: argparse.Namespace) -> Rows:
    """They take turns, in new processes for each round. A round has a cold call and then a warm one."""
    yield ["job", "package", "solver", "cold", "over ours", "warm", "over ours", "peak memory"]
    for job in options.jobs:
        rounds = [_round(options, job, seed) for seed in range(options.rounds)]
        medians = dict(zip(BEST[job], np.median(rounds, axis=0)))
        for package, (cold, warm, memory) in medians.items():
            ratios = [f"{ratio:.2f}" for ratio in medians[package] / medians["jaxfem"]]
            cells = seconds(cold), ratios[0], seconds(warm), ratios[1], f"{memory / 1e9:.2f} GB"
            yield [job, NAMES[package], BEST[job][package], *cells]


def _round(options: argparse.Namespace, job: str, seed: int) -> list[tuple[float, float, float]]:
    with contextlib.ExitStack() as stack:
        asks, colds = {}, {}
        for package, solver in BEST[job].items():
            asks[package] = stack.enter_context(contestant(options, package, solver, job))
            colds[package] = asks[package](str(2 * seed))
        warms = {package: ask(str(2 * seed + 1)) for package, ask in asks.items()}
    for name in "value", "gradient":
        require_agreement({package: np.array(found[name]) for package, found in warms.items()}, 1e-5)
    return [(colds[package]["seconds"], found["seconds"], found["memory"]) for package, found in warms.items()]


def survey(options: argparse.Namespace) -> Rows:
    yield ["job", "package", "solver", "cold", "warm", "compliance"]
    for job in options.jobs:
        for package, solvers in SOLVERS.items():
            for solver in solvers:
                with contestant(options, package, solver, job) as ask:
                    cold, warm = ask("0"), ask("1")
                times = seconds(cold["seconds"]), seconds(warm["seconds"])
                yield [job, NAMES[package], solver, *times, f"{warm['value']:.8g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jax-fem", required=True, help="the Python of JAX-FEM's environment")
    parser.add_argument("--torch-fem", required=True, help="the Python of torch-fem's environment")
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, [race, survey])
    options.jobs = [job for job in BEST if any(text in job for text in options.only)]
    print_tables(options, options.tables or [race])


if __name__ == "__main__":
    main()
