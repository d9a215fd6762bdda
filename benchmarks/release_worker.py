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


def cold(job: str) -> float:
    """Seconds for a job in a process that has built its space and started XLA, and nothing more."""
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (64, 64)))
    p, start = jax.jit(lambda p: p + 1)(np.zeros(V.n_cells)), {"a": 1.0, "b": 0.5}
    bcs = {"boundary": fem.Dirichlet(1.0 if job == "lifted" else 0.0)}
    options = {"solver": "direct"} if job == "direct" else {}

    def loss(k: dict[str, Any]) -> Any:
        u = fem.solve(V, p=lambda x: k["a"] + k["b"] * x[0], f=1.0, bcs=bcs)
        return ((u[np.array([1000, 2000, 2112, 3000])] - np.array([0.02, 0.04, 0.045, 0.02])) ** 2).sum()

    began = time.perf_counter()
    if job == "fit":
        assert fem.fit(loss, start).converged
    elif job == "gradient":
        jax.block_until_ready(jax.jit(jax.value_and_grad(loss))(start))
    else:
        jax.jit(lambda V, p: fem.solve(V, p=fem.PerCell(p), f=1.0, bcs=bcs, **options)).lower(V, p).compile()
    return time.perf_counter() - began


def warm_job(path: str, job: str) -> Callable[[], Any]:
    problem = pickle.loads(Path(path).read_bytes())
    V, inputs, (_, both) = with_jaxfem.value_and_gradient(problem)
    if job == "warm":
        solve = with_jaxfem.over_inputs(problem.kind, lambda V, s: with_jaxfem.model(problem.kind, V, s))
        return lambda: jax.block_until_ready(solve(V, problem.inputs))
    return lambda: jax.block_until_ready(both(V, inputs))


def main(package: str, path: str = "") -> None:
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
            answer = peak_memory() if command == "memory" else cold(command)
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
