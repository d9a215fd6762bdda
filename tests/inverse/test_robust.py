"""Losses that resist outliers, and data that are left out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats
from support import close, slope, slow

import jaxfem as fem

T = np.linspace(0, 4, 40)
CLEAN = 3 * np.exp(-0.7 * T) + 1 + np.random.default_rng(0).normal(0, 0.02, 40)
BAD = np.isin(np.arange(40), [3, 17, 30])
DATA, START, WIDTHS = np.where(BAD, 0.0, CLEAN), np.array([1.0, 0.2, 0.0]), {"huber": 1.345, "cauchy": 2.385}


def decay(k):
    return k[0] * jnp.exp(-k[1] * T) + k[2]


def by_scipy(loss, std, data=DATA):
    def residuals(k):
        return (k[0] * np.exp(-k[1] * T) + k[2] - data) / std

    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    return optimize.least_squares(residuals, [3, 0.7, 1], "3-point", loss=loss, f_scale=WIDTHS[loss], **tight)


@pytest.mark.parametrize("loss", WIDTHS)
def test_a_robust_fit_equals_scipys_and_names_the_outliers(loss):
    found, best = fem.least_squares(decay, START, DATA, 0.02, loss=loss), by_scipy(loss, 0.02)
    assert found.converged and found.outliers.tolist() == BAD.tolist()
    close([*found.params, found.history[-1]], [*best.x, best.cost], 1e-6)
    close(found.chi_square, (best.fun[~BAD] ** 2).sum(), 1e-4)
    close(found.std, fem.least_squares(decay, START, np.ma.array(DATA, mask=BAD), 0.02).std, 0.15)
    assert "3 are outliers" in repr(found) and "far too large" not in repr(found)


@pytest.mark.parametrize("loss", WIDTHS)
@pytest.mark.parametrize("x64", [True, False])
def test_it_does_not_matter_how_wild_a_reading_is(loss, x64):
    with jax.enable_x64(x64):
        found = fem.least_squares(decay, START, np.where(BAD, -1e30, CLEAN), 0.02, loss=loss)
    assert found.converged
    close(found.params, by_scipy(loss, 0.02, np.where(BAD, -1e3, CLEAN)).x, 2e-4)


def test_cauchys_loss_does_not_settle_on_dead_readings_that_the_start_happens_to_fit():
    dead = np.arange(40) % 8 == 0
    found = fem.least_squares(lambda k: k[0] + k[1] * T, np.zeros(2), ~dead * (300 + T), 1e-3, loss="cauchy")
    close(found.params, [300, 1], 1e-7)


@pytest.mark.parametrize("loss", WIDTHS)
def test_an_unknown_noise_solves_hubers_equation(loss):
    found, huber = (fem.least_squares(decay, START, DATA, loss=name) for name in (loss, "huber"))
    clipped = integrate.quad(lambda z: min(z**2, 1.345**2) * stats.norm.pdf(z), -9, 9, points=[-1.345, 1.345])[0]
    close(np.minimum(((huber.predicted - DATA) / found.noise) ** 2, 1.345**2).sum(), 37 * clipped, 1e-8)
    close(found.params, by_scipy(loss, float(found.noise)).x, 1e-6)
    close(found.std, fem.least_squares(decay, START, DATA, found.noise, loss=loss).std, 1e-5)
    assert found.converged and found.outliers.tolist() == BAD.tolist()


@pytest.mark.parametrize("loss", WIDTHS)
def test_exact_data_with_dead_readings_and_no_std_give_the_truth(loss):
    found = fem.least_squares(decay, START, ~BAD * decay(np.array([3, 0.7, 1])), loss=loss)
    assert found.converged and found.noise < 1e-9
    close(found.params, [3, 0.7, 1], 1e-9)


@pytest.mark.parametrize("loss, std", [slow("huber", 0.02), slow("cauchy", None)])
def test_a_robust_fit_has_the_derivatives_of_its_minimum(loss, std):
    def outcome(s):
        found = fem.least_squares(decay, START, DATA + s * np.sin(5 * T), std, loss=loss, tol=1e-20)
        return jnp.concatenate([found.params, found.std, found.log_evidence[None]])

    close(jax.jit(jax.jacrev(outcome))(0.0), slope(outcome, 0.0, 1e-5), 1e-4)


def test_a_noise_that_makes_most_data_outliers_is_flagged():
    with pytest.warns(UserWarning, match="of 40 data are outliers, so the model or the noise is wrong"):
        fem.least_squares(decay, START, CLEAN, 1e-3, loss="huber")
    with pytest.raises(ValueError, match="Did you mean 'huber'"):
        fem.least_squares(decay, START, CLEAN, 0.02, loss="Huber")


@pytest.mark.parametrize("loss", ["squares", slow("huber")])
def test_data_with_an_infinite_deviation_are_left_out_even_if_that_is_traced(loss):
    def fit(std):
        return fem.least_squares(decay, START, np.where(BAD, np.nan, CLEAN), std, loss=loss)

    fewer = fem.least_squares(lambda k: decay(k)[~BAD], START, CLEAN[~BAD], 0.02, loss=loss)
    for found in (run(np.where(BAD, np.inf, 0.02)) for run in (fit, jax.jit(fit))):
        close([*found.params, *found.std], [*fewer.params, *fewer.std], 1e-7)
        close([found.chi_square, found.log_evidence], [fewer.chi_square, fewer.log_evidence], 1e-7)
        close(found.predicted, decay(found.params))
        assert "on 37 data" in repr(found) and "left out 3 more" in repr(found)
    with pytest.raises(ValueError, match="nothing to fit"):
        fit(np.inf)
    with pytest.raises(ValueError, match="data must be finite, but its entry 3"):
        fit(np.where(T > 1, np.inf, 0.02))
