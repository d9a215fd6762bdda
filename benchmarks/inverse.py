"""Fits from cold, each in a process of its own.

python benchmarks/inverse.py [steps] [small] [--rounds 3]
"""

import argparse
import compileall
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from release import ROOT
from run import Rows, parse, print_tables, seconds
from timing import median_pair


def job(options: argparse.Namespace, name: str, **settings: Any) -> dict[str, Any]:
    command = [sys.executable, Path(__file__).with_name("inverse_worker.py"), name, json.dumps(settings)]
    return json.loads(subprocess.check_output(command, cwd=options.folder, env={**os.environ, "PYTHONPATH": str(ROOT)}))


def steps(options: argparse.Namespace) -> Rows:
    yield ["log p from 60 sensors, with deviations", "steps", "from cold", "peak memory"]
    for side in (24, 99, 316):
        job(options, "prepare", side=side)
        found = job(options, "least_squares", side=side)
        memory = f"{found['memory'] / 1e9:.2f} GB"
        yield [f"{(side + 1) ** 2:,} parameters", str(found["steps"]), seconds(found["seconds"]), memory]


def small(options: argparse.Namespace) -> Rows:
    yield ["three parameters, from cold", "time", "one call of its model", "ratio"]
    pairs = [[job(options, name)["seconds"] for name in ("wall_model", "wall_fit")] for _ in range(options.rounds)]
    model, fit = median_pair([(first, second) for first, second in pairs])
    yield ["a fit through `evolve`", seconds(fit), seconds(model), f"{fit / model:.2f}"]


def main() -> None:
    parser, tables = argparse.ArgumentParser(description=__doc__), [steps, small]
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, tables)
    compileall.compile_dir(ROOT / "jaxfem", quiet=1)
    with tempfile.TemporaryDirectory() as options.folder:
        print_tables(options, options.tables or tables)


if __name__ == "__main__":
    main()
