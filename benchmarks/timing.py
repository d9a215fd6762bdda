"""Timing contestants side by side, and in processes of their own."""

import functools
import importlib
import json
import pickle
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from problems import Problem

# Quick tasks get more rounds, up to the most, while there is time left.
SECONDS = 12


def median_times(
    tasks: dict[Any, Callable[[], Any]], least_rounds: int = 3, most_rounds: int = 15, seconds: float = SECONDS
) -> dict[Any, float]:
    """Each task's median time. They take turns, one call each, so that a slow spell of the machine meets them all."""
    rounds, began = [], time.perf_counter()
    while len(rounds) < least_rounds or len(rounds) < most_rounds and time.perf_counter() - began < seconds:
        rounds.append([timeit.timeit(task, number=1) for task in tasks.values()])
    return dict(zip(tasks, np.median(rounds, axis=0).tolist()))


def middle_pair(first: Callable[[], Any], second: Callable[[], Any], seconds: float = SECONDS) -> tuple[float, float]:
    """The times of two calls in a row, from the pair whose ratio is the median. One lucky call cannot sway it."""
    pairs, began = [], time.perf_counter()
    while len(pairs) < 3 or time.perf_counter() - began < seconds:
        pairs.append((timeit.timeit(first, number=1), timeit.timeit(second, number=1)))
    return median_pair(pairs)


def median_pair(pairs: list[tuple[float, float]]) -> tuple[float, float]:
    return sorted(pairs, key=lambda pair: pair[1] / pair[0])[len(pairs) // 2]


def processor_ticks() -> np.ndarray:
    """The time that a virtual machine's host has withheld from it, and all that it asked for. Linux only."""
    user, nice, system, _, _, irq, softirq, stolen = map(int, Path("/proc/stat").read_text().split()[1:9])
    return np.array([stolen, user + nice + system + irq + softirq + stolen])


def peak_memory() -> int:
    """In bytes. getrusage would report the parent's peak, which a child inherits."""
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return 1024 * int(peak.split()[1])


def require_agreement(answers: dict[str, np.ndarray], tolerance: float) -> None:
    (first, reference), *others = answers.items()
    for name, answer in others:
        gap = np.abs(answer - reference).max() / np.abs(reference).max()
        if not gap <= tolerance:
            raise SystemExit(f"{name} and {first} disagree by {gap:.1e}, so their times cannot be compared.")


def in_own_process(contestant: str, problem: Problem, beside: Problem | None = None) -> dict[str, float]:
    """Seconds from the arrays to the first answer (`cold`) and for a `warm` solve, and the peak of `memory` in bytes.

    A second problem is then timed `beside` the first, by turns.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "problems"
        path.write_bytes(pickle.dumps((problem, beside)))
        done = subprocess.run([sys.executable, __file__, contestant, path], stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _measure_this_process(contestant: str, path: str) -> None:
    (problem, beside), module = pickle.loads(Path(path).read_bytes()), importlib.import_module(f"with_{contestant}")
    start = time.perf_counter()
    solve = module.prepare(problem)
    prepared = time.perf_counter()
    solve(problem.inputs)
    solved = time.perf_counter()
    memory = peak_memory()
    tasks = {"warm": functools.partial(solve, problem.inputs)}
    if beside is not None:
        tasks["beside"] = functools.partial(module.prepare(beside), beside.inputs)
        tasks["beside"]()
    # A peer compiles nothing, so its first solve is as good as warm.
    slow_peer = contestant != "jaxfem" and solved - prepared > SECONDS / 4
    times = {"warm": solved - prepared} if slow_peer else median_times(tasks, most_rounds=3 if beside is None else 6)
    print(json.dumps({"cold": solved - start, "memory": memory, **times}))


if __name__ == "__main__":
    _measure_this_process(*sys.argv[1:])
