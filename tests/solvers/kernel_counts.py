"""Print the kernels of the programs that are named, under XLA's default options."""

import json
import sys

import jax
import numpy as np

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
HELD = {"boundary": fem.Dirichlet(0.0)}


def square(n, *degree, **options):
    return fem.lagrange(fem.rectangle((0, 0), (1, 1), (n, n)), *degree, **options)


def solve(V, p, **options):
    return fem.solve(V, p=fem.PerCell(p), f=1.0, bcs=HELD, **options).sum()


def nonlinear(V, p):
    return fem.solve_form(V, lambda u, du, x: (-p[0], (1 + u**2) * du), bcs=HELD)


def elastic(V, p):
    return fem.solve_form(V, fem.plane_stress, coefficients={"E": fem.PerCell(p), "nu": 0.3}, f=[0, -1], bcs=HELD)


PROGRAMS = {
    "solve": (solve, lambda: square(64)),
    "direct": (lambda V, p: solve(V, p, solver="direct"), lambda: square(64)),
    "gradient": (jax.grad(solve, 1), lambda: square(64)),
    "nonlinear": (nonlinear, lambda: square(16)),
    "elastic": (elastic, lambda: square(48, 2, components=2)),
}


def kernels(name):
    program, make = PROGRAMS[name]
    V = make()
    return jax.jit(program).lower(V, np.ones(V.n_cells)).compile().as_text().count(" fusion(")


if __name__ == "__main__":
    print(json.dumps({name: kernels(name) for name in sys.argv[1:]}))
