"""One job of `inverse.py`, from cold: JOB SETTINGS_AS_JSON."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import peak_memory

import jaxfem as fem

SENSORS, LENGTH, NOISE = 60, 0.3, 0.003


def conduction(side: int) -> tuple[Any, Callable[[Any], Any]]:
    """Temperatures at random sensors in a square that is held at 0 on the left and 1 on the right, from log p."""
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (side, side)))
    sensors = fem.probe(V, np.random.default_rng(0).uniform(0.05, 0.95, (SENSORS, 2)))
    bcs = {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)}
    return V, lambda m: sensors(fem.solve(V, p=fem.Nodal(jnp.exp(m)), bcs=bcs))


def prepare(side: int) -> dict[str, Any]:
    V, model = conduction(side)
    x, y = V.points.T
    truth = np.sin(2 * np.pi * x) * np.cos(np.pi * y) + np.exp(-30 * ((x - 0.6) ** 2 + (y - 0.4) ** 2))
    np.save("field.npy", model(truth) + np.random.default_rng(1).normal(0, NOISE, SENSORS))
    return {}


def least_squares(side: int) -> dict[str, Any]:
    (V, model), data, began = conduction(side), np.load("field.npy"), time.perf_counter()
    found = fem.least_squares(model, np.zeros(V.n_dofs), data, NOISE, prior=fem.matern(V, LENGTH, 1.0))
    assert jax.block_until_ready(found).converged
    return {"seconds": time.perf_counter() - began, "steps": int(found.steps)}


def wall() -> Callable[[Any], Any]:
    """Three thermometers' records in a wall that is heated on one face, from p, q and that flux."""
    V = fem.lagrange(fem.interval(0, 1, 40), 2)
    sensors, times = jax.vmap(fem.probe(V, [0.2, 0.5, 0.8])), np.linspace(0, 1, 41)
    return lambda k: sensors(fem.evolve(V, 0.0, times, p=k["p"], q=k["q"], bcs={"left": fem.Neumann(k["g"])}))


def wall_model() -> dict[str, Any]:
    model, began = wall(), time.perf_counter()
    records = np.asarray(model({"p": 0.5, "q": 2.0, "g": 3.0}))
    elapsed = time.perf_counter() - began
    np.save("wall.npy", records + np.random.default_rng(0).normal(0, 0.01, records.shape))
    return {"seconds": elapsed}


def wall_fit() -> dict[str, Any]:
    model, data, began = wall(), np.load("wall.npy"), time.perf_counter()
    found = fem.least_squares(model, {"p": 1.0, "q": 1.0, "g": 1.0}, data, 0.01)
    assert found.converged and abs(found.params["q"] - 2) < 4 * found.std["q"]
    return {"seconds": time.perf_counter() - began}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    answer = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps({**answer, "memory": peak_memory()}))
