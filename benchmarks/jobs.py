"""Time whole jobs beside peers that reuse their factors, and print the tables.

python benchmarks/jobs.py [warm] [gradients] [cold] [scaling] [mapped] [nonlinear] [cholmod] [--only TEXT]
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
from job_problems import CONTESTANTS, IN_NGSOLVE, NODES, Job, jaxfem_model, make_job
from timing import median_times, middle_pair, peak_memory, require_agreement

SOLVERS = ("default", "direct")


def on_new_values(job: Job, run: Callable[[Any], Any], seed: int = 1) -> Callable[[], Any]:
    """Each call has a new p, so that it finds no factors from the last. Two tasks on one solver need two seeds."""
    random = np.random.default_rng(seed)
    p = job.draw(random)
    return lambda: run(p * random.uniform(1, 1.1))


def solvers_for(name: str) -> tuple[str, ...]:
    """The default does not converge on the waves."""
    return ("direct",) if name == "helmholtz" else SOLVERS


def warm(options: argparse.Namespace) -> Any:
    yield ["warm job", "scikit-fem", "NGSolve", "default solver", "times as fast", '`"direct"`', "times as fast"]
    for name in options.jobs:
        job, peers = make_job(name, options.size), ("skfem", "ngsolve") if name in IN_NGSOLVE else ("skfem",)
        runs = {who: CONTESTANTS[who](job) for who in (*peers, *solvers_for(name))}
        require_agreement({who: run(job.draw(np.random.default_rng(0))) for who, run in runs.items()}, 1e-6)
        times = median_times({who: on_new_values(job, run) for who, run in runs.items()}, seconds=8)
        row = [name, seconds(times["skfem"]), seconds(times["ngsolve"]) if "ngsolve" in times else ""]
        for who in SOLVERS:
            row += [seconds(times[who]), f"{times['skfem'] / times[who]:.2f}"] if who in times else ["fails", ""]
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

    yield ["value and gradient, in runs of the job", "default solver", '`"direct"`']
    for name in options.jobs:
        job = make_job(name, options.size)
        yield [name, *(f"{pair(job, solver):.2f}" if solver in solvers_for(name) else "" for solver in SOLVERS)]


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
            # For a data set, factors are already far behind at the usual size.
            if solver not in solvers_for(name) or solver == "direct" and name.startswith("fields"):
                row.append("")
                continue
            tasks = [on_new_values(job, CONTESTANTS[solver](job)) for job in jobs]
            if not all(np.isfinite(task()).all() for task in tasks):
                raise SystemExit(f"{name} failed with the {solver} solver.")
            times = median_times(dict(enumerate(tasks)), seconds=2)
            row.append(f"{times[1] / times[0] / 10:.2f}")
        yield row


def mapped(_: argparse.Namespace) -> Any:
    import jax
    import problems
    import with_jaxfem

    yield ["members", "`batch`", "`jax.vmap`", "times as long"]
    for problem in (problems.membranes(512), problems.lines(4096)):
        V, one = with_jaxfem.space(problem), functools.partial(with_jaxfem.model, problem.kind)
        runs = with_jaxfem.over_inputs(problem.kind, one), jax.jit(jax.vmap(one, (None, 0)))
        tasks = [functools.partial(lambda run, *given: np.asarray(run(*given)), run, V, problem.inputs) for run in runs]
        require_agreement({"batch": tasks[0](), "vmap": tasks[1]()}, 1e-6)
        chunked, whole = middle_pair(*tasks, seconds=4)
        yield [f"{len(problem.inputs):,} {problem.kind}", seconds(chunked), seconds(whole), f"{whole / chunked:.2f}"]


def nonlinear(_: argparse.Namespace) -> Any:
    """120 steps of du/dt - div((1 + u²) grad u) = 10, from zero to t = 0.1."""
    import jax

    import jaxfem as fem

    jax.config.update("jax_enable_x64", True)

    def form(u: Any, du: Any, x: Any) -> Any:
        return 0.0, (1 + u**2) * du

    def last(solver: str | None, V: fem.Space, f: Any) -> Any:
        terms = {"form": form, "f": f, "bcs": {"boundary": fem.Dirichlet(0.0)}, "solver": solver}
        return fem.evolve(V, 0.0, np.linspace(0, 0.1, 121), at=0.1, **terms)

    def task(solver: str | None, V: fem.Space) -> Callable[[], Any]:
        run = jax.jit(functools.partial(last, solver))
        return lambda: np.asarray(run(V, 10.0))

    yield ["120 nonlinear steps, by unknowns", "default solver", '`"direct"`', "times as long"]
    for mesh in (fem.interval(0, 1, 32), *(fem.rectangle((0, 0), (1, 1), side) for side in (20, 40, 56))):
        V = fem.lagrange(mesh)
        tasks = {solver: task(solver, V) for solver in (None, "direct")}
        require_agreement({str(solver): run() for solver, run in tasks.items()}, 1e-6)
        default, direct = median_times(tasks, seconds=2).values()
        yield [f"{V.n_dofs:,} in {V.dim}D", seconds(default), seconds(direct), f"{direct / default:.2f}"]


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
    yield [f"{len(job.points):,} nodes", "with assembly", "CHOLMOD's factor and solve", "times as long"]
    for solver in SOLVERS:
        yield [solver, seconds(times[solver]), seconds(times["cholmod"]), f"{times[solver] / times['cholmod']:.2f}"]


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
    from run import parse, print_tables, seconds

    usual = [warm, gradients, cold, mapped]
    chosen = parse(argparse.ArgumentParser(description=__doc__), [*usual, scaling, nonlinear, cholmod])
    chosen.jobs = [name for name in NODES if any(text in name for text in chosen.only)]
    print_tables(chosen, chosen.tables or usual)
