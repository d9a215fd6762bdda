"""Time this checkout beside an earlier commit, each in processes of its own that take turns.

python benchmarks/release.py --commit COMMIT [--only TEXT] [--rounds 9]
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
from run import Rows, parse, print_tables, problem_for, title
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
    parser.add_argument("--commit", required=True)
    parser.add_argument("--rounds", type=int, default=9)
    options = parse(parser, [warm])
    with checked_out(options.commit) as options.old:
        print_tables(options, [warm])


if __name__ == "__main__":
    main()
