"""Time small jobs from a cold start, beside the peers. Then repeat them, and watch the memory.

python benchmarks/first.py [first] [repeated] [memory] [--only TEXT] [--rounds 3]
"""

import argparse
import compileall
import functools
import time
from typing import Any

import numpy as np
from first_jobs import JOBS, REPEATED
from first_peers import PEERS
from release import ROOT, worker
from run import Rows, parse, print_tables, seconds
from timing import require_agreement

process = functools.partial(worker, ROOT, script="first_worker.py")


def _once(*words: str) -> dict[str, Any]:
    with process() as ask:
        return ask("|".join(("first", *words)))


def _chosen(options: argparse.Namespace, names: Any) -> list[str]:
    return [name for name in names if any(text in name for text in options.only)]


def first(options: argparse.Namespace) -> Rows:
    yield ["first answer", "jaxfem", *PEERS]
    for name in _chosen(options, JOBS):
        names = {"jaxfem": (name,)} | {peer: (name, peer) for peer, jobs in PEERS.items() if name in jobs}
        rounds = [{who: _once(*words) for who, words in names.items()} for _ in range(options.rounds)]
        require_agreement({who: np.array(run["answer"][0]) for who, run in rounds[0].items()}, 1e-4)
        cells = {who: seconds(np.median([runs[who]["seconds"] for runs in rounds])) for who in names}
        kernels = {who: f", {run['kernels']} kernels" for who, run in rounds[0].items() if run["kernels"]}
        yield [name, *(cells.get(who, "") + kernels.get(who, "") for who in ("jaxfem", *PEERS))]


def repeated(options: argparse.Namespace) -> Rows:
    yield ["a further call, with no transformation", "time"]
    with process() as ask:
        for name in _chosen(options, REPEATED):
            ask(question := f"again|{name}")
            began, times = time.perf_counter(), []
            while len(times) < 5 or time.perf_counter() - began < 2:
                times.append(ask(question))
            yield [name, seconds(np.median(times))]


def memory(options: argparse.Namespace) -> Rows:
    yield ["different meshes so far", "resident memory", "memory mappings"]
    with process() as ask:
        for start, stop in ((0, 100), (100, 500), (500, 1000)):
            resident, mappings = ask(f"meshes|{start}|{stop}")
            yield [f"{stop:,}", f"{resident / 1e6:.0f} MB", f"{mappings:,}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, tables := [first, repeated, memory])
    compileall.compile_dir(ROOT / "jaxfem", quiet=1)
    print_tables(options, options.tables or tables)


if __name__ == "__main__":
    main()
