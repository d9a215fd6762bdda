"""Classic hard fits from poor starts, beside SciPy's default. Run python -m campaign.hard_models [starts] [seed]

The forms are those of NIST's nonlinear regression sets and of Moré, Garbow and Hillstrom (1981), with simulated data.
"""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp
from scipy import optimize

import jaxfem as fem

SPAN = np.linspace(0, 1, 25)
# For each model: its function of the parameters and t, the true parameters, and the values of t.
MODELS = {
    "plateaus": {
        "saturation": (lambda b, t: b[0] * (1 - exp(-b[1] * t)), [150, 0.4], np.array([1.0, 2, 4, 6, 9, 12])),
        "slow saturation": (lambda b, t: b[0] * (1 - exp(-b[1] * t)), [240, 5.5e-4], 80 + 700 * SPAN),
        "logistic": (lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)), [72, 2.6, 0.067], 9 + 70 * SPAN),
        "Richards": (lambda b, t: b[0] / (1 + exp(b[1] - b[2] * t)) ** (1 / b[3]), [700, 5.3, 0.76, 1.3], 15 * SPAN),
        "Gompertz": (lambda b, t: b[0] * exp(-b[1] * exp(-b[2] * t)), [20, 4, 0.3], 20 * SPAN),
        "peak": (lambda b, t: b[0] / b[1] * exp(-(((t - b[2]) / b[1]) ** 2) / 2), [1.5, 2, 5], 12 * SPAN),
    },
    "sums of exponentials": {
        "decay": (lambda b, t: b[0] + b[1] * exp(-t / b[2]), [293, 40, 120], 600 * SPAN),
        "two rates": (lambda b, t: b[0] * exp(-b[1] * t) + b[2] * exp(-b[3] * t), [3, 0.5, 5, 4], 4 * SPAN),
        "three rates": (lambda b, t: b[::2] @ exp(-b[1::2, None] * t), [0.4, 1, 0.9, 4, 1.6, 12], 2 * SPAN),
        "Osborne": (lambda b, t: b[0] + b[1:3] @ exp(-b[3:, None] * t), [0.38, 1.9, -1.5, 0.013, 0.022], 320 * SPAN),
        "Box": (lambda b, t: exp(-b[0] * t) - exp(-b[1] * t) - b[2] * (exp(-t) - exp(-10 * t)), [1, 10, 2], SPAN),
    },
    "rational functions": {
        "Michaelis": (lambda b, t: b[0] * t / (b[1] + t), [210, 0.06], 0.02 + SPAN),
        "Kowalik": (lambda b, t: b[0] * (t**2 + b[1] * t) / (t**2 + b[2] * t + b[3]),
                    [0.19, 0.19, 0.12, 0.14], 4 * SPAN**2),
        "Kirby": (lambda b, t: jnp.polyval(b[:3], t) / (1 + b[3] * t + b[4] * t**2),
                  [2.6e-3, -0.14, 1.7, -1.7e-3, 2.2e-5], 370 * SPAN),
        "Thurber": (lambda b, t: jnp.polyval(b[:4], t) / (1 + t * jnp.polyval(b[4:], t)),
                    [75, 580, 1490, 1290, 0.05, 0.4, 0.97], 5 * SPAN - 3),
        "Chwirut": (lambda b, t: exp(-b[0] * t) / (b[1] + b[2] * t), [0.19, 6.1e-3, 1.05e-2], 0.5 + 5.5 * SPAN),
    },
    "narrow valleys": {
        "Meyer": (lambda b, t: b[0] * exp(b[1] / (t + b[2])), [5.6e-3, 6180, 345], 50 + 75 * SPAN),
        "Bennett": (lambda b, t: b[0] * (b[1] + t) ** (-1 / b[2]), [-2500, 47, 0.93], 7 + 40 * SPAN),
        "Arrhenius": (lambda b, t: b[0] * exp(-b[1] / t), [1e6, 5000], 300 + 60 * SPAN),
        "power": (lambda b, t: b[0] * t ** b[1], [0.77, 3.9], 1.3 + 0.4 * SPAN),
        "Rosenbrock": (lambda b, t: jnp.append(100 * (b[1:] - b[:-1] ** 2), b[:-1]), [1, 1, 1], None),
    },
}  # fmt: skip


def successes(function, truth, t, starts, seed):
    """From how many starts we reach the minimum, and SciPy does, and our steps when we do.

    Half of the starts are off by factors of up to 10, and the others are ones that are off by as much.
    """
    random, truth = np.random.default_rng(seed), np.array(truth, float)
    model = jax.jit(lambda b: function(b, t))
    exact = np.asarray(model(truth))
    data, slopes = exact + 1e-4 * np.ptp(exact) * random.standard_normal(exact.shape), jax.jit(jax.jacfwd(model))

    def by_scipy(start):
        return 2 * optimize.least_squares(lambda b: np.asarray(model(b)) - data, start).cost

    least, counts, steps = by_scipy(truth), np.zeros(2, int), []
    for k in range(starts):
        start = (truth if k % 2 else np.sign(truth)) * 10 ** random.uniform(-1, 1, len(truth))
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            if np.isfinite((np.asarray(model(start)) ** 2).sum()) and np.isfinite(slopes(start)).all():
                found = fem.least_squares(model, start, data, 1.0)
                reached = np.array([found.chi_square, by_scipy(start)]) <= 1.01 * least
                counts, steps = counts + reached, steps + [int(found.steps)] * int(reached[0])
    return *counts.tolist(), steps


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    starts, seed = (*map(int, sys.argv[1:]), *(100, 0)[len(sys.argv) - 1 :])
    for kind, models in MODELS.items():
        results = {name: successes(*model, starts, seed) for name, model in models.items()}
        ours, theirs = np.sum([result[:2] for result in results.values()], 0)
        print(f"{kind}: {ours} of {starts * len(models)}, and SciPy {theirs}")
        print("   ", "; ".join(f"{name} {a}:{b} in {np.median(c or 0):.0f}" for name, (a, b, c) in results.items()))
