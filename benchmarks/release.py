"""Time this checkout beside an earlier commit, each in processes of its own that take turns.

python benchmarks/release.py [compiling] [warm] [--commit a42370b] [--only TEXT] [--rounds 9]
"""

import argparse
import compileall
import contextlib
import io
import json
import os
import pickle
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from run import Rows, parse, print_tables, problem_for, seconds, title, verdict
from timing import SECONDS, median_pair, require_agreement

ROOT = Path(__file__).resolve().parents[1]


def worker(package: Path, *arguments: object, script: str = "release_worker.py") -> Any:
    """An `answering` process that imports jaxfem from a folder."""
    command = [sys.executable, Path(__file__).with_name(script), package, *map(str, arguments)]
    return answering(command, {**os.environ, "PYTHONPATH": str(package)})


@contextlib.contextmanager
def answering(command: list[Any], environment: dict[str, str] | None = None) -> Iterator[Callable[[str], Any]]:
    """A process, as a function from its commands to their answers."""
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment
    ) as process:

        def ask(question: str) -> Any:
            print(question, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield ask


@contextlib.contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """A folder that holds the package as it was at a commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", "--format=zip", commit, "jaxfem"], cwd=ROOT)
        with zipfile.ZipFile(io.BytesIO(archive)) as files:
            files.extractall(folder)
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)


def compiling(options: argparse.Namespace) -> Rows:
    yield ["from cold, 4,225 unknowns", "now", "beside", "ratio", "aim"]
    jobs = [(options.old, "solve"), (ROOT, "solve"), (ROOT, "direct"), (options.old, "lifted"), (ROOT, "lifted")]
    jobs += [(ROOT, "gradient"), (ROOT, "fit"), (options.old, "fit")]
    times: dict[tuple[Path, str], list[float]] = {job: [] for job in jobs}
    for _ in range(options.rounds):
        for package, job in jobs:
            with worker(package) as ask:
                times[package, job].append(ask(job))
    for label, job, other, name, aim in (
        ("compiling the default solve", "solve", (options.old, "solve"), options.commit, 0.7),
        ("the same, with Dirichlet values that are not zero", "lifted", (options.old, "lifted"), options.commit, 0.7),
        ('compiling a `"direct"` solve', "direct", (options.old, "solve"), f"{options.commit}'s default", 0.4),
        ("a whole `fit`", "fit", (ROOT, "gradient"), "`value_and_grad`", 1.6),
        ("the same", "fit", (options.old, "fit"), options.commit, None),
    ):
        ours, theirs = median_pair(list(zip(times[ROOT, job], times[other])))
        judged = [f"{ours / theirs:.2f}", ""] if aim is None else verdict(ours / theirs, aim, False)
        yield [label, seconds(ours), f"{name} {seconds(theirs)}", *judged]


def warm(options: argparse.Namespace) -> Rows:
    yield [f"over {options.commit}", "warm solve", "peak memory", "value and gradient", "peak memory"]
    for case in options.cases:
        row = [title(case, options.size)]
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "problem"
            path.write_bytes(pickle.dumps(problem_for(case, options.size)))
            with worker(ROOT, path) as ours, worker(options.old, path) as theirs:
                for job in ("warm", "warm gradient"):
                    require_agreement({"now": np.array(ours(f"first {job}")), "before": theirs(f"first {job}")}, 1e-6)
                    pairs, began = [], time.perf_counter()
                    while len(pairs) < options.rounds or time.perf_counter() - began < SECONDS / 2:
                        pairs.append((ours(job), theirs(job)))
                    now, before = median_pair(pairs)
                    row += [f"{now / before:.2f}", f"{ours('memory') / theirs('memory'):.2f}"]
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="a42370b")
    parser.add_argument("--rounds", type=int, default=9)
    options = parse(parser, [compiling, warm])
    with checked_out(options.commit) as options.old:
        print_tables(options, options.tables or [compiling, warm])


if __name__ == "__main__":
    main()
