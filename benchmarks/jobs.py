"""Time whole jobs beside peers that reuse their factors, and print the tables.

python benchmarks/jobs.py [warm] [gradients] [cold] [scaling] [mapped] [cholmod] [--only TEXT]
"""

import argparse
import functools
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from job_problems import CONTESTANTS, NODES, Job, jaxfem_model, make_job
from timing import median_times, middle_pair, peak_memory, require_agreement

# Times as fast as scikit-fem, with the default solver and with "direct".
AIMS = {
    "loads": (1, 2),
    "steps": (1, 1.2),
    "modes": (0.5, 1.5),
    "contrast": (1, 3),
    "helmholtz": (None, 3),
    "beam": (2, 3),
}
SOLVERS = ("default", "direct")


def on_new_values(job: Job, run: Callable[[Any], Any], seed: int = 1) -> Callable[[], Any]:
    """Each call has a new p, so that it finds no factors from the last. Two tasks on one solver need two seeds."""
    random = np.random.default_rng(seed)
    return lambda: run(job.draw(random))


def solvers_for(name: str) -> list[str]:
    return [solver for solver, aim in zip(SOLVERS, AIMS[name]) if aim is not None]


def warm(options: argparse.Namespace) -> Any:
    yield [
        "warm job",
        "scikit-fem",
        "NGSolve",
        "default solver",
        "times as fast",
        "aim",
        '`"direct"`',
        "times as fast",
        "aim",
    ]
    for name in options.jobs:
        job = make_job(name, options.size)
        runs = {who: CONTESTANTS[who](job) for who in ("skfem", "ngsolve", *solvers_for(name))}
        require_agreement({who: run(job.draw(np.random.default_rng(0))) for who, run in runs.items()}, 1e-6)
        times = median_times({who: on_new_values(job, run) for who, run in runs.items()}, least_rounds=3, seconds=6)
        row = [name, seconds(times["skfem"]), seconds(times["ngsolve"])]
        for solver, aim in zip(SOLVERS, AIMS[name]):
            row += (
                [seconds(times[solver]), *verdict(times["skfem"] / times[solver], aim, True)]
                if aim
                else ["fails", "", ""]
            )
        yield row


def gradients(options: argparse.Namespace) -> Any:
    import jax

    def pair(job: Job, solver: str) -> float:
        V, model = jaxfem_model(job, None if solver == "default" else solver)

        def loss(p: Any, V: Any) -> Any:
            return (model(V, p) ** 2).sum()

        def task(function: Any, seed: int) -> Any:
            call = on_new_values(job, lambda p: jax.block_until_ready(function(p, V)), seed)
            if not all(np.isfinite(part).all() for part in jax.tree.leaves(call())):
                raise SystemExit(f"{job.name} failed with the {solver} solver.")
            return call

        plain, both = middle_pair(task(jax.jit(loss), 1), task(jax.jit(jax.value_and_grad(loss)), 2), seconds=2)
        return both / plain

    yield ["value and gradient, in runs of the job", "default solver", "aim", '`"direct"`']
    for name in options.jobs:
        found = {solver: pair(make_job(name, options.size), solver) for solver in solvers_for(name)}
        default = verdict(found["default"], 4 if name == "steps" else 2.5, False) if "default" in found else ["", ""]
        yield [name, *default, f"{found['direct']:.2f}"]


def cold(options: argparse.Namespace) -> Any:
    """From the mesh's arrays, after the imports."""
    yield ["first run, and peak memory", "scikit-fem", "default solver", "runs to pay", '`"direct"`', "runs to pay"]
    for name in options.jobs:
        found = {who: _apart(name, who, options.size) for who in ("skfem", *solvers_for(name))}
        cells = {who: f"{seconds(run['cold'])}, {run['memory'] / 1e9:.2f} GB" for who, run in found.items()}
        row, peer = [name, cells["skfem"]], found["skfem"]
        for solver in SOLVERS:
            gain = peer["warm"] - found[solver]["warm"] if solver in found else 0
            runs = f"{1 + np.ceil(max(found[solver]['cold'] - peer['cold'], 0) / gain):.0f}" if gain > 0 else "never"
            row += [cells[solver], runs] if solver in found else ["", ""]
        yield row


def scaling(options: argparse.Namespace) -> Any:
    yield ["time an unknown at ten times the size, over that above", "default solver", '`"direct"`']
    for name in options.jobs:
        jobs, row = [make_job(name, options.size * factor) for factor in (1, 10)], [name]
        for solver in SOLVERS:
            if solver not in solvers_for(name):
                row.append("")
                continue
            tasks = [on_new_values(job, CONTESTANTS[solver](job)) for job in jobs]
            if not all(np.isfinite(task()).all() for task in tasks):
                raise SystemExit(f"{name} failed with the {solver} solver.")
            times = median_times(dict(enumerate(tasks)), least_rounds=1, seconds=2)
            row.append(f"{times[1] / times[0] / 10:.2f}")
        yield row


def mapped(_: argparse.Namespace) -> Any:
    import jax
    import problems
    import with_jaxfem

    yield ["members", "`batch`", "`jax.vmap`", "times as long", "aim"]
    for problem in (problems.membranes(512), problems.lines(4096)):
        V, one = with_jaxfem.space(problem), functools.partial(with_jaxfem.model, problem.kind)
        runs = with_jaxfem.over_inputs(problem.kind, one), jax.jit(jax.vmap(one, (None, 0)))
        tasks = [functools.partial(lambda run, *given: np.asarray(run(*given)), run, V, problem.inputs) for run in runs]
        require_agreement({"batch": tasks[0](), "vmap": tasks[1]()}, 1e-6)
        chunked, whole = middle_pair(*tasks, seconds=4)
        yield [
            f"{len(problem.inputs):,} {problem.kind}",
            seconds(chunked),
            seconds(whole),
            *verdict(whole / chunked, 1.5, False),
        ]


def cholmod(options: argparse.Namespace) -> Any:
    """It needs sparsax. CHOLMOD is given the matrix, and reuses its analysis."""
    from factors import with_sparsax
    from scipy import sparse

    import jaxfem as fem

    job = make_job("helmholtz", 2.4 * options.size)._replace(name="plain")
    p, runs = job.draw(np.random.default_rng(0)), {solver: CONTESTANTS[solver](job) for solver in SOLVERS}
    A, b = fem.assemble(jaxfem_model(job, None)[0], p=fem.PerCell(p), f=1.0, bcs={"boundary": fem.Dirichlet(0.0)})
    A, b = sparse.csc_array((np.asarray(A.data), np.asarray(A.indices).T)), np.array(b)
    A.eliminate_zeros()
    factor = with_sparsax(A)
    require_agreement({"cholmod": factor(A)(b)} | {solver: run(p) for solver, run in runs.items()}, 1e-6)
    runs["cholmod"] = lambda p: factor(A * p[0])(b)
    times = median_times({who: on_new_values(job, run) for who, run in runs.items()}, least_rounds=3, seconds=6)
    yield [f"{len(job.points):,} nodes", "with assembly", "CHOLMOD's factor and solve", "times as long", "aim"]
    for solver in SOLVERS:
        yield [
            solver,
            seconds(times[solver]),
            seconds(times["cholmod"]),
            *verdict(times[solver] / times["cholmod"], 0.5, False),
        ]


def _apart(name: str, who: str, size: float) -> dict[str, float]:
    command = [sys.executable, __file__, "--alone", name, who, str(size)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def _alone(name: str, who: str, size: str) -> None:
    __import__("skfem" if who == "skfem" else "jaxfem")
    job, start = make_job(name, float(size)), time.perf_counter()
    task = on_new_values(job, CONTESTANTS[who](job))
    task()
    first = {"cold": time.perf_counter() - start, "memory": peak_memory()}
    print(json.dumps(first | median_times({"warm": task}, least_rounds=1, seconds=1)))


if __name__ == "__main__" and sys.argv[1:2] == ["--alone"]:
    _alone(*sys.argv[2:])
elif __name__ == "__main__":
    # A peer's process must not import JAX, as this does.
    from run import parse, print_tables, seconds, verdict

    usual = [warm, gradients, cold, mapped]
    chosen = parse(argparse.ArgumentParser(description=__doc__), [*usual, scaling, cholmod])
    chosen.jobs = [name for name in NODES if any(text in name for text in chosen.only)]
    print_tables(chosen, chosen.tables or usual)
