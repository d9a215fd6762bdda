"""Mixed Darcy flow, an interior penalty solve and a complex Helmholtz solve, beside scikit-fem with SuperLU.

Each has about 100,000 unknowns, on the same triangles. Every contestant has a process of its own. A timed call
assembles and solves, with a coefficient that no earlier call had; meshes, spaces and bases are built before.
"""

import argparse
import importlib
import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import median_pair, peak_memory, require_agreement

# The squares along a side, and how well the two programs must agree. Their penalties differ.
JOBS = {"darcy": (141, 1e-8), "penalty": (129, 1e-3), "helmholtz": (316, 1e-8)}
WAVENUMBER, CALLS = 30.0, 5
Solve = Callable[[float], np.ndarray]


def triangles(n: int) -> tuple[np.ndarray, np.ndarray]:
    count = np.arange((n + 1) ** 2).reshape(n + 1, -1)
    a, b, c, d = (part.ravel() for part in (count[:-1, :-1], count[:-1, 1:], count[1:, 1:], count[1:, :-1]))
    return np.array(np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2)).reshape(2, -1), np.hstack([[a, b, c], [a, c, d]])


def by_jaxfem(job: str) -> Solve:
    import jax
    import jax.numpy as jnp

    import jaxfem as fem

    jax.config.update("jax_enable_x64", True)
    mesh = fem.Mesh(*(part.T for part in triangles(JOBS[job][0])))

    def darcy(V: Any, t: Any) -> Any:
        def form(u: Any, du: Any, x: Any) -> Any:
            return {"v": u["v"] / (t + x[0] * x[1]), "p": jnp.trace(du["v"])}, {"v": -u["p"] * jnp.eye(2)}

        return fem.solve_form(V, form, f={"p": 1.0})["p"]

    def penalty(V: Any, t: Any) -> Any:
        u = fem.solve(V, p=lambda x: t + x[0] * x[1], f=1.0, bcs={"boundary": fem.Dirichlet(0.0)})
        return u.reshape(-1, 3).mean(1)

    def helmholtz(V: Any, t: Any) -> Any:
        return fem.solve(V, q=-((t * WAVENUMBER) ** 2), f=1.0, bcs={"boundary": fem.Robin(-1j * t * WAVENUMBER, 0.0)})

    V = {
        "darcy": lambda: {"v": fem.raviart_thomas(mesh), "p": fem.discontinuous(mesh)},
        "penalty": lambda: fem.discontinuous(mesh, 1),
        "helmholtz": lambda: fem.lagrange(mesh),
    }[job]()
    compiled = jax.jit({"darcy": darcy, "penalty": penalty, "helmholtz": helmholtz}[job]).lower(V, 1.0).compile()
    return lambda t: np.asarray(compiled(V, t))


def by_skfem(job: str) -> Solve:
    import skfem
    from scipy import sparse
    from scipy.sparse.linalg import splu
    from skfem.helpers import div, dot, grad, jump

    mesh, form = skfem.MeshTri(*triangles(JOBS[job][0])), skfem.BilinearForm
    element = {
        "darcy": skfem.ElementTriRT1(),
        "penalty": skfem.ElementDG(skfem.ElementTriP1()),
        "helmholtz": skfem.ElementTriP1(),
    }[job]
    V, load = skfem.Basis(mesh, element, intorder=2), skfem.LinearForm(lambda v, _: v)
    Q = V.with_element(skfem.ElementTriP0()) if job == "darcy" else V.boundary(intorder=2)
    sides = [skfem.InteriorFacetBasis(mesh, element, side=k, intorder=2) for k in range(2 * (job == "penalty"))]

    def darcy(t: float) -> np.ndarray:
        M, B = (
            form(lambda v, w, at: dot(v, w) / (t + at.x.prod(0))).assemble(V),
            form(lambda v, q, _: div(v) * q).assemble(V, Q),
        )
        A = sparse.block_array([[M, -B.T], [B, None]], format="csc")
        return splu(A).solve(np.append(np.zeros(V.N), load.assemble(Q)))[V.N :]

    def penalty(t: float) -> np.ndarray:
        def between(u: Any, v: Any, at: Any) -> Any:
            ju, jv = jump(at, u, v)
            return (t + at.x.prod(0)) * (20 * ju * jv / at.h - (dot(grad(u), at.n) * jv + dot(grad(v), at.n) * ju) / 2)

        def outside(u: Any, v: Any, at: Any) -> Any:
            return (t + at.x.prod(0)) * (40 * u * v / at.h - dot(grad(u), at.n) * v - dot(grad(v), at.n) * u)

        A = form(lambda u, v, at: (t + at.x.prod(0)) * dot(grad(u), grad(v))).assemble(V) + form(outside).assemble(Q)
        return (
            splu((A + skfem.asm(form(between), sides, sides)).tocsc()).solve(load.assemble(V))[V.element_dofs].mean(0)
        )

    def helmholtz(t: float) -> np.ndarray:
        k = t * WAVENUMBER
        A = form(lambda u, v, _: dot(grad(u), grad(v)) - k**2 * u * v).assemble(V) - 1j * k * form(
            lambda u, v, _: u * v
        ).assemble(Q)
        return splu(A.tocsc()).solve(load.assemble(V).astype(complex))

    return {"darcy": darcy, "penalty": penalty, "helmholtz": helmholtz}[job]


def measure(job: str, contestant: str) -> dict[str, Any]:
    """Memory is beyond the imports, and for jaxfem also beyond its spaces and what XLA's compiler has taken."""
    if contestant == "jaxfem with SuperLU":
        sys.modules["rslab"] = None
    importlib.import_module(contestant.split()[0])
    imports, start = peak_memory(), time.perf_counter()
    solve = (by_skfem if contestant == "skfem" else by_jaxfem)(job)
    before = imports if contestant == "skfem" else peak_memory()
    answer, times = solve(1.0), [time.perf_counter()]
    for call in range(CALLS):
        solve(1 + 1e-3 * (call + 1))
        times.append(time.perf_counter())
    found = {"seconds": statistics.median(np.diff(times)), "cold": times[0] - start, "memory": peak_memory() - before}
    return found | {"all memory": peak_memory() - imports, "answer": [answer.real.tolist(), answer.imag.tolist()]}


def compare(job: str, rounds: int) -> None:
    def apart(name: str) -> dict[str, Any]:
        command = [sys.executable, __file__, "--only", job, "--contestant", name]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    names = ["skfem", "jaxfem", "jaxfem with SuperLU"]
    runs = [{name: apart(name) for name in names} for _ in range(rounds)]
    require_agreement({name: np.array(run["answer"]) for name, run in runs[0].items()}, JOBS[job][1])
    for name in names[1:]:
        for key, scale in (("seconds", 1), ("cold", 1), ("memory", 1e-6), ("all memory", 1e-6)):
            ours, theirs = median_pair([(run[name][key] * scale, run["skfem"][key] * scale) for run in runs])
            print(f"{job}, {key}: {name} {ours:.4g}; scikit-fem {theirs:.4g}, or {theirs / ours:.2f} times that")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=JOBS)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--contestant", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.contestant:
        print(json.dumps(measure(options.only, options.contestant)))
    for job in JOBS:
        if not options.contestant and options.only in (None, job):
            compare(job, options.rounds)
