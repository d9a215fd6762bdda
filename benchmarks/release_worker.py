"""Answers `release.py`'s commands, one a line, with whichever jaxfem is on the path."""

import json
import pickle
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import with_jaxfem
from timing import peak_memory

import jaxfem as fem


def warm_job(path: str, job: str) -> Callable[[], Any]:
    problem = pickle.loads(Path(path).read_bytes())
    V, inputs, (_, both) = with_jaxfem.value_and_gradient(problem)
    if job == "warm":
        solve = with_jaxfem.over_inputs(problem.kind, lambda V, s: with_jaxfem.model(problem.kind, V, s))
        return lambda: jax.block_until_ready(solve(V, problem.inputs))
    return lambda: jax.block_until_ready(both(V, inputs))


def main(package: str, path: str) -> None:
    assert Path(fem.__file__).is_relative_to(package), f"jaxfem came from {fem.__file__}"
    for line in sys.stdin:
        command = line.strip()
        if command.startswith("first "):
            run = warm_job(path, command.removeprefix("first "))
            answer = sum(float(np.linalg.norm(leaf)) for leaf in jax.tree.leaves(run()))
        elif command.startswith("warm"):
            began = time.perf_counter()
            run()
            answer = time.perf_counter() - began
        else:
            answer = peak_memory()
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
