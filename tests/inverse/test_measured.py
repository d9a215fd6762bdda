"""Fits to real measurements, against what others have published. docs/verification.md credits the data."""

import jax
import numpy as np
import pytest
from scipy import optimize, special
from support import close, to_digits
from tank import readings, score, tank_model

import jaxfem as fem

pytestmark = pytest.mark.slow


def test_the_pumping_test_at_oude_korendijk(data):
    near, far = (np.loadtxt(data / "pumping" / f"piezometer_h{distance}.txt") for distance in (30, 90))
    (minutes, heads), piezometer = np.concatenate([near, far]).T, np.repeat([0, 1], [len(near), len(far)])
    V, days = fem.lagrange(fem.grid(np.geomspace(0.2, 20_000, 41)), 4), minutes / 1440
    times, moment = np.unique(np.r_[days, 0, np.geomspace(1e-7, 0.58, 600)], return_inverse=True)
    bcs = {"left": fem.Neumann(-788 / (2 * np.pi)), "right": fem.Dirichlet(0.0)}

    @jax.jit
    def model(aquifer):
        h = fem.evolve(V, 0.0, times, p=lambda r: aquifer[0] * 7 * r, capacity=lambda r: aquifer[1] * 7 * r, bcs=bcs)
        return jax.vmap(fem.probe(V, [30.0, 90.0]))(h)[moment[: len(days)], piezometer]

    found = fem.least_squares(model, np.array([10.0, 1e-4]), heads)
    assert found.converged
    to_digits((found.chi_square / len(heads)) ** 0.5, "0.05006")

    def theis(_, k, Ss):
        return -788 / (4 * np.pi * 7 * k) * special.exp1(np.array([30, 90])[piezometer] ** 2 * Ss / (4 * k * days))

    # Theis's well has no radius, which moves the minimum by less than this.
    best, covariance = optimize.curve_fit(theis, days, heads, [60, 3e-5], xtol=1e-14, ftol=1e-14)
    close([found.params, found.std], [best, np.diag(covariance) ** 0.5], 1e-4)

    # TTim's slopes are forward differences over 1% (MINPACK's epsfcn = 1e-4), which makes its deviations 1% too large.
    slopes = np.array(
        [(model(found.params + step) - found.predicted) / step.sum() for step in np.diag(found.params / 100)]
    )
    deviations = found.noise * np.diag(np.linalg.inv(slopes @ slopes.T)) ** 0.5
    to_digits(deviations[0], "1.655")
    to_digits(deviations[1] / found.params[1], "0.0945")
    # They also stop it short of the minimum, in the fifth digit.
    to_digits(found.params[0], "66.09")
    to_digits(found.params[1], "2.541e-5")
    assert found.chi_square < ((model(np.array([66.089, 2.5409e-5])) - heads) ** 2).sum()


def test_tomography_of_the_kuopio_tank(data):
    V, model, in_water = tank_model(data / "tank")
    modelled, prior, scores = jax.jit(model)(np.zeros(V.n_dofs)), fem.matern(V, 0.06, 1.0), []

    # Hundreds of solves, which repay the optimisation that the other tests do without.
    @jax.jit(compiler_options={"xla_backend_optimization_level": 1})
    def recover(change, std):
        found = fem.least_squares(model, np.zeros(V.n_dofs), modelled + change, std, prior=prior, tol=0.01)
        return found.params, found.converged

    for target in (1, 2):
        m, converged = recover(*readings(data / "tank", target, in_water))
        scores.append(score(data / "tank", target, V, m))
        assert converged
    assert np.mean(scores) >= 0.80, scores
