"""The problems in jaxfem. Coefficients are traced arguments, so nothing is folded at compile time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from problems import SENSORS, TOLERANCE, Problem, wavy_load

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
HELD = {"boundary": fem.Dirichlet(0.0)}
# Members of a batch that are solved at a time, so that their arrays stay in the cache.
CHUNKS = {"lines": 256, "membranes": 32}


def space(problem: Problem) -> fem.Space:
    if problem.kind == "membranes":
        return fem.lagrange(fem.rectangle((0, 0), (1, 1), (32, 32), "quadrilateral"))
    if problem.kind in ("line", "wavy", "lines"):
        return fem.lagrange(fem.grid(problem.points), problem.degree)
    mesh = fem.Mesh(problem.points, problem.cells)
    if problem.kind == "block":
        return fem.lagrange(fem.mark(mesh, {"wall": lambda x: x[0] < 1e-9}), components=3)
    return fem.lagrange(mesh, problem.degree)


def model(kind: str, V: fem.Space, s: Any, **options: Any) -> Any:
    """One solve. In place of the formula's parameter, s may be p itself, as `PerCell`."""
    if kind in ("line", "wavy", "lines"):
        bcs = {"left": fem.Dirichlet(0.0), "right": fem.Neumann(2.0)}
        p = s if isinstance(s, fem.PerCell) else lambda x: 1 + s * (x - 1)
        return fem.solve(V, p=p, f=lambda x: wavy_load(jax.numpy, x) if kind == "wavy" else x - 1.5, bcs=bcs)
    options = {"tol": TOLERANCE, **options}
    if kind == "membranes":
        u = fem.solve(
            V, p=lambda x: s[(8 * x[0]).astype(int) + 8 * (8 * x[1]).astype(int)], f=10.0, bcs=HELD, **options
        )
        return fem.evaluate(V, u, SENSORS)
    if kind == "block":
        material, bcs = {"E": s, "nu": 0.3}, {"wall": fem.Dirichlet(0.0)}
        return fem.solve_form(V, fem.linear_elastic, coefficients=material, f=[0, 0, -1], bcs=bcs, **options)
    p = s if isinstance(s, fem.PerCell) else lambda x: 1 + s * x[0] * x[1]
    return fem.solve(V, p=p, f=1.0, bcs=HELD, **options)


def over_inputs(kind: str, one: Callable[[fem.Space, Any], Any]) -> Any:
    """`one`, compiled, and for a batch mapped over its members."""
    if kind not in CHUNKS:
        return jax.jit(one)
    return jax.jit(lambda V, inputs: fem.batch(lambda s: one(V, s), inputs, chunk=CHUNKS[kind]))


def prepare(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    V, run = space(problem), over_inputs(problem.kind, lambda V, s: model(problem.kind, V, s))

    def solve(inputs: np.ndarray) -> np.ndarray:
        u = np.asarray(run(V, inputs))
        if problem.kind == "membranes":
            return u
        return u[..., :: problem.degree] if V.dim == 1 else u[: len(problem.points)]

    return solve


def value_and_gradient(problem: Problem) -> tuple[fem.Space, Any, list[Any]]:
    """A space and inputs, and a loss of them compiled without and with its gradient."""
    V, inputs = space(problem), jax.device_put(problem.inputs)
    if problem.kind in ("line", "wavy", "diffusion"):
        inputs = fem.PerCell(jax.device_put(1 + np.random.default_rng(0).random(V.n_cells) / 10))

    def loss(V: fem.Space, s: Any) -> Any:
        return (model(problem.kind, V, s) ** 2).sum()

    return V, inputs, [over_inputs(problem.kind, one) for one in (loss, jax.value_and_grad(loss, 1))]
