"""Fits from cold, each in a process of its own.

python benchmarks/inverse.py [steps] [sooner] [small] [--rounds 3]
"""

import argparse
import compileall
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from release import ROOT, checked_out
from run import Rows, parse, print_tables, seconds, verdict
from timing import median_pair

MANUALS_FIT = (
    "fit --interval 1 2 --p 'a + b*x' --f 1 --dirichlet left=0 --neumann right=g --unknown a=1 --unknown b=0 "
    "--unknown g=1 --plot fit.png --no-cache --data"
)


def python(options: argparse.Namespace, package: Path, *arguments: object) -> str:
    command, environment = [sys.executable, *map(str, arguments)], {**os.environ, "PYTHONPATH": str(package)}
    done = subprocess.run(command, cwd=options.folder, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return done.stdout


def job(options: argparse.Namespace, name: str, package: Path = ROOT, **settings: Any) -> dict[str, Any]:
    answer = json.loads(
        python(options, package, Path(__file__).with_name("inverse_worker.py"), name, json.dumps(settings))
    )
    assert Path(answer["package"]).is_relative_to(package)
    return answer


def steps(options: argparse.Namespace) -> Rows:
    yield ["log p from 60 sensors, with deviations", "steps", "aim", "from cold", "peak memory"]
    for side in (24, 99, 316):
        job(options, "prepare", side=side, noise=0.003)
        found = job(options, "least_squares", side=side, noise=0.003, steps=50)
        count = len(found["history"]) - 1
        aim = "≤ 15" + ", missed" * (count > 15 or not found["converged"])
        yield [
            f"{(side + 1) ** 2:,} parameters",
            str(count),
            aim,
            seconds(found["seconds"]),
            f"{found['memory'] / 1e9:.2f} GB",
        ]


def sooner(options: argparse.Namespace) -> Rows:
    yield ["to within 1%, at 4,225 parameters", "`least_squares`", "a42370b's `fit`", "times as soon", "aim"]
    for noise in (0.003, 0.0003):
        problem = {"side": 64, "noise": noise}
        job(options, "prepare", **problem)
        ours = np.array(job(options, "least_squares", **problem, steps=50)["history"])
        theirs = np.array(job(options, "fit", options.old, **problem, steps=3000)["history"])
        assert 0.999 * ours[-1] < theirs.min() <= 1.01 * ours[-1], "the two did not reach the same minimum"
        few, many = (int(np.argmax(history <= 1.01 * ours[-1])) for history in (ours, theirs))
        rounds = [
            (
                job(options, "least_squares", **problem, steps=few, again=True),
                job(options, "least_squares", **problem, steps=few, solver="direct"),
                job(options, "fit", options.old, **problem, steps=many, again=True),
            )
            for _ in range(options.rounds)
        ]
        for label, k, key in (
            ("cold", 0, "seconds"),
            ('cold, with `"direct"`', 1, "seconds"),
            ("called again", 0, "again"),
        ):
            now, before = median_pair([(answers[k][key], answers[2][key]) for answers in rounds])
            judged = verdict(before / now, 10, True) if label == "cold" else [f"{before / now:.2f}", ""]
            yield [
                f"noise {noise:g}, {label}",
                f"{few} steps, {seconds(now)}",
                f"{many} steps, {seconds(before)}",
                *judged,
            ]


def small(options: argparse.Namespace) -> Rows:
    yield ["three parameters, from cold", "now", "beside", "ratio", "aim"]
    pairs = [[job(options, name)["seconds"] for name in ("wall_model", "wall_fit")] for _ in range(options.rounds)]
    model, fit = median_pair([(first, second) for first, second in pairs])
    yield [
        "a fit through `evolve`",
        seconds(fit),
        f"one call of its model {seconds(model)}",
        *verdict(fit / model, 3, False),
    ]

    def command(package: Path) -> float:
        began = time.perf_counter()
        python(options, package, "-m", "jaxfem", *shlex.split(MANUALS_FIT), ROOT / "examples" / "measured.csv")
        return time.perf_counter() - began

    now, before = median_pair([(command(ROOT), command(options.old)) for _ in range(options.rounds)])
    yield ["the manual's `jaxfem fit`", seconds(now), f"a42370b {seconds(before)}", *verdict(now / before, 0.25, False)]


def main() -> None:
    parser, tables = argparse.ArgumentParser(description=__doc__), [steps, sooner, small]
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, tables)
    compileall.compile_dir(ROOT / "jaxfem", quiet=1)
    with checked_out("a42370b") as options.old, tempfile.TemporaryDirectory() as options.folder:
        print_tables(options, options.tables or tables)


if __name__ == "__main__":
    main()
