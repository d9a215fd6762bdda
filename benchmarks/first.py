"""Time small jobs from a cold start, beside an earlier commit and the peers. Then repeat them, and watch the memory.

python benchmarks/first.py [first] [repeated] [memory] [--commit c4bdf7b] [--only TEXT] [--rounds 3]
"""

import argparse
import compileall
import functools
import time
from pathlib import Path
from typing import Any

import numpy as np
from first_jobs import JOBS, REPEATED
from first_peers import PEERS
from release import ROOT, checked_out, worker
from run import Rows, parse, print_tables, seconds, verdict
from timing import median_pair, require_agreement

AIMS = dict(zip(JOBS, (0.35, 0.15, 0.25, 0.25, 0.1, 0.6, 0.55, 0.35, 0.45, 0.45, 0.35), strict=True))
process = functools.partial(worker, script="first_worker.py")


def _once(package: Path, *words: str) -> dict[str, Any]:
    with process(package) as ask:
        return ask("|".join(("first", *words)))


def _chosen(options: argparse.Namespace, names: Any) -> list[str]:
    return [name for name in names if any(text in name for text in options.only)]


def first(options: argparse.Namespace) -> Rows:
    yield ["first answer", "now", options.commit, "share", "aim", "kernels", "before", *PEERS]
    for name in _chosen(options, JOBS):
        rounds = [(_once(ROOT, name), _once(options.old, name)) for _ in range(options.rounds)]
        (ours, theirs), cells = rounds[0], []
        require_agreement({"now": np.array(ours["answer"]), "before": np.array(theirs["answer"])}, 1e-6)
        for peer, jobs in PEERS.items():
            runs = [_once(ROOT, name, peer) for _ in range(options.rounds if name in jobs else 0)]
            for run in runs:
                require_agreement({"now": np.array(ours["answer"][0]), peer: np.array(run["answer"][0])}, 1e-4)
            cells.append(seconds(np.median([run["seconds"] for run in runs])) if runs else "")
            cells[-1] += f", {runs[0]['kernels']} kernels" if runs and runs[0]["kernels"] else ""
        now, before = median_pair([(new["seconds"], old["seconds"]) for new, old in rounds])
        counts = str(ours["kernels"]), str(theirs["kernels"])
        yield [name, seconds(now), seconds(before), *verdict(now / before, AIMS[name], False), *counts, *cells]


def repeated(options: argparse.Namespace) -> Rows:
    yield ["a further call, with no transformation", "now", options.commit, "ratio", "aim"]
    with process(ROOT) as ours, process(options.old) as theirs:
        for name in _chosen(options, REPEATED):
            question, pairs = f"again|{name}", []
            ours(question), theirs(question)
            began = time.perf_counter()
            while len(pairs) < 5 or time.perf_counter() - began < 2:
                pairs.append((ours(question), theirs(question)))
            now, before = median_pair(pairs)
            yield [name, seconds(now), seconds(before), *verdict(now / before, 1.1, False)]


def memory(options: argparse.Namespace) -> Rows:
    yield ["different meshes so far", "resident memory", "memory mappings"]
    with process(ROOT) as ask:
        for start, stop in ((0, 100), (100, 500), (500, 1000)):
            resident, mappings = ask(f"meshes|{start}|{stop}")
            yield [f"{stop:,}", f"{resident / 1e6:.0f} MB", f"{mappings:,}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="c4bdf7b")
    parser.add_argument("--rounds", type=int, default=3)
    options = parse(parser, tables := [first, repeated, memory])
    compileall.compile_dir(ROOT / "jaxfem", quiet=1)
    with checked_out(options.commit) as options.old:
        print_tables(options, options.tables or tables)


if __name__ == "__main__":
    main()
