"""What bounds, chosen steps and a storage cost.

python benchmarks/everyday.py [obstacle] [steps] [melting]
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import eigh
from timing import middle_pair

import jaxfem as fem

ERROR = 1e-4


def obstacle() -> None:
    """A loaded membrane of 100,489 nodes, with and without what lies under it. Both are compiled, with the defaults."""
    V, held = fem.lagrange(fem.rectangle((0, 0), (1, 1), (316, 316))), {"boundary": fem.Dirichlet(0.0)}
    obstacles = {
        "a floor": -0.25,
        "a dome": lambda x: 0.2 - 4 * ((x - 0.5) ** 2).sum(),
        "nine bumps": lambda x: 0.2 * jnp.sin(3 * jnp.pi * x).prod() ** 2 - 0.25,
    }
    plain = jax.jit(lambda V, f: fem.solve(V, f=f, bcs=held))
    print("| obstacle | nodes in contact | plain solve | with bounds | ratio |")
    for name, low in obstacles.items():
        bounded = jax.jit(lambda V, f, low=low: fem.solve(V, f=f, bcs=held, bounds=(low, None)))
        tasks = [lambda solve=solve: solve(V, -8.0).block_until_ready() for solve in (plain, bounded)]
        _, u = (task() for task in tasks)
        touching, (without, within) = (u < fem.interpolate(V, low) + 1e-13).mean(), middle_pair(*tasks)
        print(f"| {name} | {touching:.0%} | {without * 1e3:.0f} ms | {within * 1e3:.0f} ms | {within / without:.1f} |")


def steps() -> None:
    """A rod of 200 cells whose end is raised by 1. The error is the largest at the times asked for, beside exact steps.

    An equal step is two solves. A chosen one is two more, for its error, and rejected ones count too.
    """
    V, bcs = fem.lagrange(fem.interval(0, 1, 200)), {"left": fem.Dirichlet(1.0)}
    K, M = (np.asarray(fem.assemble(V, **terms)[0].todense()) for terms in ({}, {"p": 0.0, "q": 1.0}))
    rates, modes = eigh(K[1:, 1:], M[1:, 1:])
    print("| u is wanted at | equal steps | their solves | step_tol | chosen steps | their solves | ratio |")
    for first in (3, 2, 1):
        times = np.logspace(-first, 0, first + 1)
        exact = 1 - (np.exp(-np.outer(times, rates)) * (M[1:].sum(1) @ modes)) @ modes.T

        def error(history: jax.Array, exact: np.ndarray = exact) -> float:
            return np.abs(history[:, 1:] - exact).max()

        # The error falls as the square of the step, and the first time must be the end of one.
        equal, left = 10 ** (first + 1), np.inf
        while left >= ERROR:
            equal = equal if left == np.inf else 10**first * int(np.ceil(equal / 10**first * (left / ERROR) ** 0.5))
            left = error(fem.evolve(V, 0.0, np.linspace(0, 1, equal + 1), bcs=bcs, at=times))
        for step_tol in 10 ** -np.arange(2, 6, 0.25):
            history, info = fem.evolve(V, 0.0, [0, *times], bcs=bcs, step_tol=step_tol, return_info=True)
            if error(history[1:]) < ERROR:
                break
        chosen = int(info.steps)
        cells = (
            f"{times[0]:g} to 1",
            equal,
            2 * equal,
            f"{step_tol:.0e}",
            chosen,
            4 * chosen,
            f"{2 * chosen / equal:.3f}",
        )
        print("|", " | ".join(map(str, cells)), "|")


def melting() -> None:
    """100 steps of Stefan's problem on 200 cells, with a latent heat of width 0.01, beside those without one."""
    V, times, bcs = fem.lagrange(fem.interval(0, 1, 200)), np.linspace(0, 0.25, 101), {"left": fem.Dirichlet(1.0)}

    def enthalpy(u: jax.Array, du: jax.Array, x: jax.Array) -> jax.Array:
        return u + jax.nn.sigmoid(u / 0.01)

    runs = [
        jax.jit(lambda V, own=own: fem.evolve(V, -0.1, times, bcs=bcs, storage=own)[-1]) for own in (None, enthalpy)
    ]
    tasks = [lambda run=run: run(V).block_until_ready() for run in runs]
    for task in tasks:
        task()
    plain, stored = middle_pair(*tasks)
    print(f"| no storage {plain * 1e3:.2f} ms | storage {stored * 1e3:.1f} ms | ratio {stored / plain:.1f} |")


if __name__ == "__main__":
    jobs = {job.__name__: job for job in (obstacle, steps, melting)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", default=list(jobs), help=", ".join(jobs))
    jax.config.update("jax_enable_x64", True)
    for chosen in parser.parse_args().jobs:
        jobs[chosen]()
