"""A Navier-Stokes solve beside scikit-fem, and an adaptive run beside one solve. Each has a process of its own."""

import argparse
import importlib
import json
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from timing import median_pair, peak_memory, require_agreement

# 50,027 unknowns, at a Reynolds number of 100.
CELLS, VISCOSITY = 74, 0.01
TOLERANCE = 1e-8


def import_jaxfem() -> tuple[Any, Any]:
    import jax

    import jaxfem

    jax.config.update("jax_enable_x64", True)
    return jax, jaxfem


def cavity_by_jaxfem() -> Callable[[], np.ndarray]:
    jax, fem = import_jaxfem()
    mesh, jnp = fem.rectangle((0, 0), (1, 1), (CELLS, CELLS)), jax.numpy
    spaces = {"v": fem.lagrange(mesh, 2, components=2), "p": fem.lagrange(mesh, 1)}
    walls = {"boundary": fem.Dirichlet(0.0), "top": fem.Dirichlet(lambda x: jnp.array([4 * x[0] * (1 - x[0]), 0.0]))}

    def form(u: Any, du: Any, x: Any, viscosity: Any) -> Any:
        return {"v": du["v"] @ u["v"], "p": jnp.trace(du["v"])}, {"v": viscosity * du["v"] - u["p"] * jnp.eye(2)}

    @jax.jit
    def flow(spaces: Any, viscosity: float) -> Any:
        terms = {"coefficients": {"viscosity": viscosity}, "bcs": {"v": walls}, "mean": {"p": 0.0}}
        return fem.solve_form(spaces, form, **terms, tol=TOLERANCE)["v"][: len(mesh.points)]

    # Each call has a viscosity of its own, or it would find the last call's factors.
    calls, compiled = iter(range(1000)), flow.lower(spaces, VISCOSITY).compile()
    return lambda: np.asarray(compiled(spaces, VISCOSITY * (1 + 1e-12 * next(calls))))


def cavity_by_skfem() -> Callable[[], np.ndarray]:
    """The parts of the matrix that do not change are assembled once a solve, and one pressure is pinned."""
    import skfem
    from scipy import sparse
    from scipy.sparse.linalg import splu
    from skfem.helpers import ddot, div, dot, grad, mul

    count = np.arange((CELLS + 1) ** 2).reshape(CELLS + 1, -1)
    a, b, c, d = (part.ravel() for part in (count[:-1, :-1], count[:-1, 1:], count[1:, 1:], count[1:, :-1]))
    points = np.array(np.meshgrid(*[np.linspace(0, 1, CELLS + 1)] * 2)).reshape(2, -1)
    mesh = skfem.MeshTri(points, np.hstack([[a, b, c], [a, c, d]]))
    V = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()), intorder=4)
    Q = V.with_element(skfem.ElementTriP1())
    lid, held = V.get_dofs(lambda x: x[1] == 1).all("u^1"), np.append(V.get_dofs().all(), V.N)
    free = np.setdiff1d(np.arange(V.N + Q.N), held)
    convection = skfem.BilinearForm(lambda v, w, at: dot(mul(grad(v), at.v) + mul(grad(at.v), v), w))

    def flow() -> np.ndarray:
        viscous = skfem.BilinearForm(lambda v, w, _: VISCOSITY * ddot(grad(v), grad(w))).assemble(V)
        B, u = skfem.BilinearForm(lambda v, q, _: -div(v) * q).assemble(V, Q), np.zeros(V.N + Q.N)
        u[lid] = 4 * V.doflocs[0, lid] * (1 - V.doflocs[0, lid])
        while True:
            moving = convection.assemble(V, v=V.interpolate(u[: V.N]))
            tangent = sparse.block_array([[viscous + moving, B.T], [B, None]], format="csr")
            residual = tangent @ u - np.append(moving @ u[: V.N] / 2, np.zeros(Q.N))
            step = splu(tangent[free][:, free].tocsc()).solve(residual[free])
            u[free] -= step
            # Newton's method leaves about the square of its last step.
            if np.abs(step).max() ** 2 <= TOLERANCE:
                return u[V.nodal_dofs].T

    return flow


def time_cavity(contestant: str) -> dict[str, Any]:
    """Memory is beyond the imports, and for jaxfem also beyond its spaces and what XLA's compiler has taken."""
    if contestant == "jaxfem with SuperLU":
        sys.modules["rslab"] = None
    importlib.import_module(contestant.split()[0])
    imports, start = peak_memory(), time.perf_counter()
    flow = (cavity_by_skfem if contestant == "skfem" else cavity_by_jaxfem)()
    before = imports if contestant == "skfem" else peak_memory()
    flow()
    warm = time.perf_counter()
    answer = flow()
    times = {"cold": warm - start, "seconds": time.perf_counter() - warm}
    return times | {"memory": peak_memory() - before, "all memory": peak_memory() - imports, "answer": answer.tolist()}


def time_corner(job: str) -> dict[str, Any]:
    """To an energy error of 1e-4 at degree 2. The single solve is on the mesh that it is sent."""
    jax, fem = import_jaxfem()
    jnp = jax.numpy

    def exact(x: Any) -> Any:
        return (x @ x) ** (1 / 3) * jnp.sin(2 / 3 * (jnp.mod(jnp.arctan2(x[1], x[0]) + 1, 2 * np.pi) - 1))

    square, bcs = fem.rectangle((-1, -1), (1, 1), (4, 4)), {"boundary": fem.Dirichlet(exact)}
    kept = (square.points[square.cells].mean(1) * [1, -1]).min(1) < 0
    used, cells = np.unique(square.cells[kept], return_inverse=True)
    arrays = json.load(sys.stdin) if job == "solve" else (square.points[used], cells.reshape(-1, 3))
    start = time.perf_counter()
    if job == "solve":
        jax.block_until_ready(fem.solve(fem.lagrange(fem.Mesh(*arrays), 2), bcs=bcs))
        return {"seconds": time.perf_counter() - start}
    V, u = fem.adapt(fem.Mesh(*arrays), 2, 1e-4, bcs=bcs)
    found = {"seconds": time.perf_counter() - start, "nodes": V.n_dofs}
    found["error"] = float(fem.error(V, u, exact, "H1-semi", fem.gauss(8)))
    return found | {"mesh": [V.mesh.points.tolist(), V.mesh.cells.tolist()]}


def apart(job: str, given: Any = None) -> dict[str, Any]:
    command = [sys.executable, __file__, "--job", job]
    return json.loads(
        subprocess.run(command, input=json.dumps(given).encode(), stdout=subprocess.PIPE, check=True).stdout
    )


def compare_cavity(rounds: int) -> None:
    names = ["skfem", "jaxfem", "jaxfem with SuperLU"]
    runs = [{name: apart(name) for name in names} for _ in range(rounds)]
    require_agreement({name: np.array(run["answer"]) for name, run in runs[0].items()}, 1e-6)
    for name in names[1:]:
        for key, scale in (("seconds", 1), ("cold", 1), ("memory", 1e-6), ("all memory", 1e-6)):
            ours, theirs = median_pair([(run[name][key] * scale, run["skfem"][key] * scale) for run in runs])
            print(f"cavity, {key}: {name} {ours:.4g}; scikit-fem {theirs:.4g}, or {theirs / ours:.2f} times that")


def compare_corner(rounds: int) -> None:
    runs = [(apart("solve", (adapted := apart("adapt"))["mesh"]), adapted) for _ in range(rounds)]
    single, whole = median_pair([(first["seconds"], second["seconds"]) for first, second in runs])
    print(f"corner: {whole:.1f} s for an error of {adapted['error']:.1e} on {adapted['nodes']:,} nodes")
    print(f"corner: one solve there takes {single:.1f} s, so that is {whole / single:.2f} solves")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["cavity", "corner"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--job", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        print(json.dumps((time_corner if options.job in ("adapt", "solve") else time_cavity)(options.job)))
    for name, compare in (("cavity", compare_cavity), ("corner", compare_corner)):
        if not options.job and options.only in (None, name):
            compare(options.rounds)
