"""One job of `decisions.py`, from cold: JOB SETTINGS_AS_JSON."""

import json
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from inverse_worker import LENGTH, SENSORS, conduction

import jaxfem as fem

Answer = dict[str, Any]


def slab(job: str) -> Answer:
    """That of examples/surface_flux.py. The job "measure" only stores the data that "fit" reads."""
    V, times, noise = fem.lagrange(fem.interval(0, 1, 20), degree=2), np.linspace(0, 1, 61), 0.003
    depths, knots = np.linspace(0.05, 1, 20), {"g": np.linspace(0, 1, 31), "log_k": np.linspace(0, 1.5, 11)}
    prior = {"g": fem.matern(knots["g"], 0.5, 1.5, mean=1.0), "log_k": fem.matern(knots["log_k"], 3.0, 0.5)}
    start, places = {name: own.mean for name, own in prior.items()}, depths if job == "choose" else depths[[0, 1, 19]]

    def records(k: Any) -> Any:
        def form(T: Any, dT: Any, x: Any) -> Any:
            return 0.0, jnp.exp(jnp.interp(T, knots["log_k"], k["log_k"])) * dT

        heated = {"left": fem.Neumann(fem.InTime(lambda t: jnp.interp(t, knots["g"], k["g"])))}
        return jax.vmap(fem.probe(V, places), out_axes=1)(fem.evolve(V, 0.0, times, form=form, bcs=heated))

    began = time.perf_counter()
    if job == "choose":
        assert fem.choose_sensors(records, start, noise, 3, prior=prior).tolist() == [0, 1, 19]
    elif job == "fit":
        assert fem.least_squares(records, start, np.load("slab.npy"), noise, prior=prior, tol=1e-6).converged
    else:
        truth = {"g": 3 * np.exp(-20 * (knots["g"] - 0.4) ** 2), "log_k": np.log(0.7 + 0.6 * knots["log_k"])}
        np.save("slab.npy", records(truth) + np.random.default_rng(0).normal(0, noise, (3, len(times))))
    return {"seconds": time.perf_counter() - began}


def sampled(found: fem.Estimate, draws: int) -> Answer:
    began = time.perf_counter()
    chains = jax.block_until_ready(found.mcmc(jax.random.key(0), draws))
    seconds, samples = time.perf_counter() - began, np.asarray(chains.samples)
    gaps, widths = np.abs(samples.mean(0) - found.params) / samples.std(0), found.std / samples.std(0)
    return {
        "seconds": seconds,
        "r_hat": float(chains.r_hat.max()),
        "ess": np.percentile(chains.ess, [0, 50]).tolist(),
        "evaluations": int(chains.evaluations),
        "gaps": np.percentile(gaps, [50, 100]).tolist(),
        "widths": np.percentile(widths, [0, 100]).tolist(),
    }


def field(side: int, draws: int) -> Answer:
    (V, model), noise = conduction(side), 0.02
    x, y = V.points.T
    data = model(np.sin(2 * np.pi * x) * np.cos(np.pi * y)) + np.random.default_rng(1).normal(0, noise, SENSORS)
    return sampled(fem.least_squares(model, 0 * x, data, noise, prior=fem.matern(V, LENGTH, 0.5)), draws)


def membrane(folder: str, draws: int) -> Answer:
    V = fem.lagrange(fem.rectangle((0, 0), (1, 1), (32, 32), "quadrilateral"))
    read = fem.probe(V, (np.indices((13, 13)).reshape(2, -1).T + 1) / 14)
    blocks = (8 * V.mesh.points[V.mesh.cells].mean(1)).astype(int) @ [1, 8]

    def model(m: Any) -> Any:
        p = fem.PerCell(jnp.exp(m)[blocks])
        return read(fem.solve(V, p=p, f=10.0, bcs={"boundary": fem.Dirichlet(0.0)}))

    data = np.loadtxt(Path(folder) / "membrane" / "measurements.txt").ravel()
    return sampled(fem.least_squares(model, np.zeros(64), data, 0.05, prior=fem.normal(0.0, 2.0), tol=1e-8), draws)


def edges(side: int) -> Answer:
    V, model = conduction(side, f=5.0, solver="direct")
    truth = 1.5 * (np.linalg.norm(V.points - [0.35, 0.6], axis=1) < 0.2)
    data, began = model(truth) + np.random.default_rng(1).normal(0, 0.003, SENSORS), time.perf_counter()
    found = fem.least_squares(model, 0 * truth, data, 0.003, prior=fem.edge_preserving(V, 10.0))
    assert found.converged
    return {"steps": int(found.steps), "seconds": time.perf_counter() - began}


def tank(folder: str, prior: str) -> Answer:
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from tank import RADIUS, readings, score, tank_model

    V, model, in_water = tank_model(files := Path(folder) / "tank")
    chosen = {
        "matern": lambda: fem.matern(V, 0.06, 1.0),
        "even": lambda: fem.edge_preserving(V, 100.0),
        "rising": lambda: fem.edge_preserving(V, 40 + 320 * (np.linalg.norm(V.points, axis=1) / RADIUS) ** 6),
    }[prior]()
    modelled, scores, began = jax.jit(model)(start := np.zeros(V.n_dofs)), [], time.perf_counter()
    for target in (1, 2):
        change, std = readings(files, target, in_water)
        found = fem.least_squares(model, start, modelled + change, std, prior=chosen, tol=3e-3)
        assert found.converged
        scores.append([score(files, target, V, found.params, share) for share in (0.4, 0.5)])
    return {"scores": np.transpose(scores).tolist(), "seconds": (time.perf_counter() - began) / 2}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
