"""One job of `inverse.py`, from cold, with whichever jaxfem is on the path: JOB SETTINGS_AS_JSON."""

import functools
import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from timing import peak_memory

import jaxfem as fem

SENSORS, LENGTH = 60, 0.3


def conduction(side: int, **options: Any) -> tuple[Any, Callable[[Any], Any]]:
    """Temperatures at random sensors in a square that is held at 0 on the left and 1 on the right, from log p."""
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (side, side)))
    sensors = fem.probe(V, np.random.default_rng(0).uniform(0.05, 0.95, (SENSORS, 2)))
    bcs = {"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(1.0)}
    return V, lambda m: sensors(fem.solve(V, p=fem.Nodal(jnp.exp(m)), bcs=bcs, **options))


def prepare(side: int, noise: float) -> dict[str, Any]:
    """The data, and the prior's penalty as a sparse matrix, for a release that has no `matern`."""
    V, model = conduction(side)
    (x, y), root = V.points.T, fem.matern(V, LENGTH, 1.0).root
    truth = np.sin(2 * np.pi * x) * np.cos(np.pi * y) + np.exp(-30 * ((x - 0.6) ** 2 + (y - 0.4) ** 2))
    data = model(truth) + np.random.default_rng(1).normal(0, noise, SENSORS)
    nodes = np.arange(V.n_dofs)
    rows, columns = np.concatenate([root.rows, nodes]), np.concatenate([root.columns, nodes])
    entries = np.concatenate([root.entries, root.diagonal]) / root.noise[rows] / root.scale[columns]
    np.savez("field.npz", data=data, rows=rows, columns=columns, entries=entries)
    return {}


def timed(run: Callable[[], Any], again: bool) -> dict[str, Any]:
    began = time.perf_counter()
    found = jax.block_until_ready(run())
    answer = {
        "seconds": time.perf_counter() - began,
        "history": found.history.tolist(),
        "converged": bool(found.converged),
    }
    return answer | {"again": timed(run, False)["seconds"]} if again else answer


def least_squares(side: int, noise: float, steps: int, again: bool = False, **options: Any) -> dict[str, Any]:
    (V, model), data = conduction(side, **options), np.load("field.npz")["data"]
    prior = functools.cache(lambda: fem.matern(V, LENGTH, 1.0))
    return timed(
        lambda: fem.least_squares(model, np.zeros(V.n_dofs), data, noise, prior=prior(), max_steps=steps), again
    )


def fit(side: int, noise: float, steps: int, again: bool = False) -> dict[str, Any]:
    (V, model), stored = conduction(side), dict(np.load("field.npz"))

    def loss(m: Any) -> Any:
        white = jax.ops.segment_sum(stored["entries"] * m[stored["columns"]], stored["rows"], V.n_dofs)
        return ((((model(m) - stored["data"]) / noise) ** 2).sum() + (white**2).sum()) / 2

    return timed(lambda: fem.fit(loss, jnp.zeros(V.n_dofs), max_steps=steps), again)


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
    warnings.filterwarnings("ignore", "the fit did not converge")
    answer = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    print(json.dumps({**answer, "memory": peak_memory(), "package": fem.__file__}))
