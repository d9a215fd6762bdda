"""Small jobs, as a user would write them. Each is timed from after the imports to its answer, in a new process.

A job is a generator. What it does before its first `yield` is not timed, and what it yields next is its answer.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from job_problems import NU, make_job

import jaxfem as fem

jax.config.update("jax_enable_x64", True)
HELD = {"boundary": fem.Dirichlet(0.0)}
FURTHER = 30, 31, 33, 34, 35


def square(n: int) -> fem.Space:
    return fem.lagrange(fem.rectangle((0, 0), (1, 1), (n, n)))


def conductivity(x: Any) -> Any:
    return 1 + x[0] * x[1]


def solve() -> Iterator[Any]:
    yield
    V, terms = square(32), {"p": conductivity, "f": 1.0, "bcs": HELD}
    u = fem.solve(V, **terms)
    yield np.array([fem.evaluate(V, u, (0.3, 0.4)), fem.flux(V, u, "left", **terms)])


def meshes() -> Iterator[Any]:
    yield np.asarray(fem.solve(square(32), p=conductivity, f=1.0, bcs=HELD))
    yield np.array([np.max(np.asarray(fem.solve(square(n), p=conductivity, f=1.0, bcs=HELD))) for n in FURTHER])


def nonlinear(transform: Callable[[Any], Any] = lambda function: function) -> Iterator[Any]:
    yield
    V = square(16)
    run = transform(lambda f: fem.solve_form(V, lambda u, du, x: (-f, (1 + u**2) * du), bcs=HELD))
    yield np.asarray(run(10.0)).max()


def beam(transform: Callable[[Any], Any] = lambda function: function) -> Iterator[Any]:
    job = make_job("beam")
    yield
    mesh = fem.mark(fem.Mesh(job.points, job.cells), {"wall": lambda x: x[0] < 1e-9})
    V, terms = fem.lagrange(mesh, 2, components=2), {"f": [0, -1], "bcs": {"wall": fem.Dirichlet(0.0)}}

    def bend(V: fem.Space, E: Any) -> Any:
        return fem.solve_form(V, fem.plane_stress, coefficients={"E": fem.PerCell(E), "nu": NU}, **terms)

    yield np.asarray(transform(bend)(V, job.draw(np.random.default_rng(0)))).min()


def batch() -> Iterator[Any]:
    V, inputs = square(16), np.linspace(1, 2, 64)

    def peak(a: Any) -> Any:
        return fem.solve(V, p=lambda x: 1 + a * x[0], f=1.0, bcs=HELD).max()

    yield fem.batch(peak, inputs)
    yield fem.batch(peak, inputs + 1).sum()


def compiled(transform: Callable[[Any], Any] = lambda function: function) -> Iterator[Any]:
    yield
    V = square(64)
    run = jax.jit(transform(lambda p: fem.solve(V, p=fem.PerCell(p), f=1.0, bcs=HELD).sum()))
    yield np.asarray(run(np.ones(V.n_cells))).sum()


def field() -> Iterator[Any]:
    places = np.random.default_rng(0).uniform(0.05, 0.95, (60, 2))
    data = 0.7 * np.prod(np.sin(np.pi * places), axis=1) ** 0.75 * (1 + 0.2 * places[:, 0])
    yield
    V = square(24)
    sensors = fem.probe(V, places)

    def model(m: Any) -> Any:
        return sensors(fem.solve(V, p=fem.Nodal(jnp.exp(m)), f=10.0, bcs=HELD))

    found = fem.least_squares(model, np.zeros(V.n_dofs), data, 0.01, prior=fem.matern(V, 0.4, 0.5))
    yield np.array([found.chi_square, np.asarray(found.std).mean()])


def history() -> Iterator[Any]:
    times, knots = np.linspace(0, 1, 101), np.linspace(0, 1, 6)
    places = np.array([0.1, 0.3, 0.6])
    data = times[1:, None] ** 1.5 * (1 - places) ** 1.3 / 2
    yield
    V = fem.lagrange(fem.interval(0, 1, 32))
    sensors = fem.probe(V, places)

    def model(k: dict[str, Any]) -> Any:
        bcs = {"left": fem.Neumann(fem.InTime(lambda t: jnp.interp(t, knots, k["g"]))), "right": fem.Dirichlet(0.0)}
        u = fem.evolve(V, 0.0, times, form=lambda u, du, x: (0.0, (1 + k["slope"] * u) * du), bcs=bcs)
        return jax.vmap(sensors)(u[1:])

    found = fem.least_squares(model, {"g": np.full(6, 0.5), "slope": 0.1}, data, 0.01)
    yield np.array([found.chi_square, found.params["slope"], found.std["slope"]])


JOBS = {
    "solve": solve,
    "meshes": meshes,
    "nonlinear": nonlinear,
    "beam": beam,
    "batch": batch,
    "jit solve": compiled,
    "jit gradient": functools.partial(compiled, jax.grad),
    "jit nonlinear": functools.partial(nonlinear, jax.jit),
    "jit beam": functools.partial(beam, jax.jit),
    "field": field,
    "history": history,
}


def again_solve(V: fem.Space) -> Callable[[], Any]:
    return lambda: fem.solve(V, p=conductivity, f=1.0, bcs=HELD)


def again_flux(V: fem.Space) -> Callable[[], Any]:
    u = again_solve(V)()
    return lambda: (fem.evaluate(V, u, (0.3, 0.4)), fem.flux(V, u, "left", p=conductivity, f=1.0, bcs=HELD))


def again_nonlinear(V: fem.Space) -> Callable[[], Any]:
    return lambda: fem.solve_form(V, lambda u, du, x: (-10.0, (1 + u**2) * du), bcs=HELD)


def again_whole(job: Callable[[], Iterator[Any]]) -> Callable[[], Any]:
    return lambda: list(job())


# Each entry does its set-up, and gives the call that is repeated.
REPEATED: dict[str, Callable[[], Callable[[], Any]]] = {
    "solve, 100 cubic cells": lambda: functools.partial(
        fem.solve, fem.lagrange(fem.interval(0, 1, 100), 3), p=lambda x: 1 + x, f=1.0, bcs=HELD
    ),
    **{f"solve, {(n + 1) ** 2:,} nodes": lambda n=n: again_solve(square(n)) for n in (16, 32, 64, 96)},
    "evaluate and flux, 1,089 nodes": lambda: again_flux(square(32)),
    **{f"nonlinear, {(n + 1) ** 2:,} nodes": lambda n=n: again_nonlinear(square(n)) for n in (16, 32, 64)},
    **{f"the whole job: {job.__name__}": functools.partial(again_whole, job) for job in (beam, field, history)},
}
