"""Answers `first.py`'s commands, one a line, with whichever jaxfem is on the path."""

import functools
import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import first_jobs
import jax
import numpy as np
from jax._src import compiler

import jaxfem as fem


def first(name: str, peer: str = "") -> dict[str, Any]:
    """The job's time and answer, and the kernels of all that it compiled."""
    if peer:
        from first_peers import PEERS
    job, programs = (PEERS[peer] if peer else first_jobs.JOBS)[name](), []
    next(job)

    def noted(*arguments: Any, compile_: Any = compiler.backend_compile_and_load, **options: Any) -> Any:
        programs.append(compile_(*arguments, **options))
        return programs[-1]

    with mock.patch.object(compiler, "backend_compile_and_load", noted):
        began = time.perf_counter()
        answer = np.ravel(next(job)).tolist()
        seconds = time.perf_counter() - began
    kernels = sum(program.hlo_modules()[0].to_string().count(" fusion(") for program in programs)
    return {"seconds": seconds, "answer": answer, "kernels": kernels}


@functools.cache
def _warmed(name: str) -> Callable[[], Any]:
    call = first_jobs.REPEATED[name]()
    jax.block_until_ready(call())
    return call


def again(name: str) -> float:
    call, began = _warmed(name), time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def meshes(start: str, stop: str) -> list[int]:
    """Solve on these of a series of different meshes. The result is the resident bytes and the memory mappings."""
    for number in range(int(start), int(stop)):
        rows, columns = divmod(number * 387 % 1000, 40)
        V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (20 + rows, 12 + columns)))
        fem.evaluate(V, fem.solve(V, p=first_jobs.conductivity, f=1.0, bcs=first_jobs.HELD), (0.3, 0.4))
    resident = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmRSS"))
    return [1024 * int(resident.split()[1]), Path("/proc/self/maps").read_text().count("\n")]


if __name__ == "__main__":
    assert Path(fem.__file__).is_relative_to(sys.argv[1]), f"jaxfem came from {fem.__file__}"
    for line in sys.stdin:
        command, *arguments = line.rstrip("\n").split("|")
        print(json.dumps({"first": first, "again": again, "meshes": meshes}[command](*arguments)), flush=True)
