"""100 steps of Stefan's problem on 200 cells, in a process that imports jaxfem from a given folder."""

import json
import sys
import timeit
from typing import Any

import jax
import numpy as np

import jaxfem as fem

TIMES, WIDTH = np.linspace(0, 0.25, 101), 0.01


def enthalpy(u: Any, du: Any, x: Any, latent: Any) -> Any:
    return u + latent * jax.nn.sigmoid(u / WIDTH)


def with_storage(V: Any, latent: Any) -> Any:
    bcs = {"left": fem.Dirichlet(1.0)}
    return fem.evolve(V, -10 * WIDTH, TIMES, storage=enthalpy, coefficients={"latent": latent}, bcs=bcs)[-1]


def with_two_fields(V: Any, latent: Any) -> Any:
    """The enthalpy is a field of its own, whose rate stands in the temperature's equation."""

    def form(u: Any, du: Any, x: Any) -> Any:
        return {"h": u["h"] - enthalpy(u["u"], du["u"], x, latent)}, {"u": du["u"]}

    start = {"u": -10 * WIDTH, "h": enthalpy(-10 * WIDTH, 0.0, 0.0, latent)}
    terms = {"form": form, "capacity": lambda u, du, x: {"u": u["h"]}, "bcs": {"u": {"left": fem.Dirichlet(1.0)}}}
    return fem.evolve({"u": V, "h": V}, start, TIMES, **terms)["u"][-1]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    package, way = sys.argv[1:]
    if not fem.__file__.startswith(package):
        raise SystemExit(f"jaxfem came from {fem.__file__}, and not from {package}.")
    V = fem.lagrange(fem.interval(0, 1, 200))
    melt = jax.jit({"storage": with_storage, "fields": with_two_fields}[way])
    for question in sys.stdin:
        timed = question.strip() == "time"
        answer = timeit.timeit(lambda: melt(V, 1.0).block_until_ready(), number=1) if timed else melt(V, 1.0).tolist()
        print(json.dumps(answer), flush=True)
