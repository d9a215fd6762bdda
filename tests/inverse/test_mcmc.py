import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problem import Linear, flat
from scipy import stats
from support import close

import jaxfem as fem
from jaxfem.inverse import mcmc

pytest.importorskip("blackjax")
pytestmark = pytest.mark.slow
KEY, T = jax.random.key(0), np.array([0.5, 1.0, 2.0, 4.0])
DATA, PRIOR = np.array([1.3, 0.7, 0.6, 0.1]), fem.normal(np.array([2.0, 0.0]), 1.0)


def decay(k):
    return k[..., :1] * jnp.exp(-jnp.exp(k[..., 1:]) * T)


def by_quadrature(allowed, log_likelihood):
    """The mean, the deviation and the skewness of each parameter."""
    k = np.stack(np.meshgrid(np.linspace(-3, 8, 1100, endpoint=False) + 0.005, np.arange(-6, 5, 0.01) + 0.005), -1)
    weights = np.exp(log_likelihood((decay(k) - DATA) / 0.25).sum(-1) - ((k - PRIOR.mean) ** 2).sum(-1) / 2)
    weights, k = (weights * allowed(k)).ravel(), k.reshape(-1, 2)
    mean = np.average(k, 0, weights)
    std = np.average((k - mean) ** 2, 0, weights) ** 0.5
    return mean, std, np.average(((k - mean) / std) ** 3, 0, weights)


def failing(k):
    """As a solve does, beyond some value."""
    return decay(k) + 0 * jnp.sqrt(0.1 - k[1])


@pytest.mark.parametrize(
    "model, options, allowed",
    [
        (decay, {}, lambda k: 1),
        (failing, {"bounds": (np.array([1.7, -np.inf]), None)}, lambda k: (k[..., 0] > 1.7) & (k[..., 1] < 0.1)),
        (decay, {"loss": "cauchy"}, lambda k: 1),
    ],
    ids=["skewed", "with a bound and failures", "robust"],
)
def test_a_posterior_in_two_parameters_equals_quadrature(model, options, allowed):
    found = fem.least_squares(model, np.array([2.0, 0.0]), DATA, 0.25, prior=PRIOR, **options)
    density = (lambda r: -(2.385**2) / 2 * np.log1p((r / 2.385) ** 2)) if "loss" in options else lambda r: -(r**2) / 2
    chains, (mean, std, skewness) = found.mcmc(KEY, 20_001), by_quadrature(allowed, density)
    assert chains.samples.shape == (20_001, 2) and np.all(allowed(chains.samples)) and chains.r_hat.max() < 1.01
    error = 4 / float(chains.ess.min()) ** 0.5
    # The Gaussian is far off, so this could not pass by drawing from it.
    assert np.abs((found.params - mean) / std).max() > 2 * error
    close((chains.samples.mean(0) - mean) / std, 0, 0, error)
    close(chains.samples.std(0), std, error)
    close(stats.skew(chains.samples), skewness, 0, 3 * error)
    assert (chains.rejected > 0.1) == (model is failing)


def test_a_linear_field_has_the_closed_forms_posterior_at_a_few_solves_a_draw():
    problem = Linear(23, 40)
    chains = problem.fit().mcmc(KEY, 4000, warmup=50)
    white = (flat(chains.samples) - np.linalg.solve(problem.hessian, problem.load)) @ np.linalg.cholesky(
        problem.hessian
    )
    close(white.mean(0), 0, 0, 5 / 2000**0.5)
    close(np.cov(white.T), np.eye(white.shape[1]), 0, 7 / 1000**0.5)
    close(white.var(), 1, 0.01)
    assert chains.ess["m"].shape == (24**2,) and chains.evaluations < 8 * np.median(chains.ess["m"])


def test_an_unknown_noise_gives_students_distribution_also_under_jit():
    def draws(data):
        return fem.least_squares(lambda a: a * jnp.ones(4), 0.0, data).mcmc(KEY, 20_000).samples

    levels = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    below = (jax.jit(draws)(DATA)[:, None] < stats.t(3, DATA.mean(), stats.sem(DATA)).ppf(levels)).mean(0)
    close((below - levels) / (levels * (1 - levels)) ** 0.5, 0, 0, 4 / 2000**0.5)


def test_chains_that_disagree_warn_and_ctrl_c_keeps_the_draws(monkeypatch, capfd):
    # The Gaussian at one of the many peaks is wide enough for some chains to start at others.
    found = fem.least_squares(lambda a: 12 * jnp.sin(3 * (a - 1)) ** 3, 1.01, 0.0, 1.0, prior=fem.normal(1.0, 2.0))
    with pytest.warns(UserWarning, match="the chains disagree about params: r_hat"):
        found.mcmc(KEY, 800, chains=8, progress=True)
    assert "200/200" in capfd.readouterr().err

    def advance(target, state, key, number, warmup, whole=mcmc._advance):
        if number == 200:
            raise KeyboardInterrupt
        return whole(target, state, key, number, warmup)

    monkeypatch.setattr(mcmc, "_advance", advance)
    with pytest.warns(UserWarning, match="interrupted after 800 draws"), pytest.warns(UserWarning, match="disagree"):
        assert found.mcmc(KEY, 8000, chains=8).samples.shape == (800,)


def test_no_chain_starts_on_a_wall_that_the_gaussian_does_not_see():
    chains = fem.least_squares(lambda a: 100 * a**5, 0.0, 0.0, 1.0, prior=fem.normal(0.0, 5.0)).mcmc(KEY, 4000)
    a = np.linspace(-1, 1, 2001)
    close(chains.samples.std(), np.average(a**2, weights=np.exp(-5000 * a**10 - a**2 / 50)) ** 0.5, 0.05)


def test_what_cannot_be_sampled_is_explained():
    with pytest.warns(UserWarning, match="do not determine"):
        found = fem.least_squares(lambda a: a.sum() * jnp.ones(4), np.ones(2), DATA, 1.0)
    with pytest.raises(ValueError, match="no posterior to sample"):
        found.mcmc(KEY, 10)
    with pytest.raises(ValueError, match="call least_squares again"):
        pickle.loads(pickle.dumps(found)).mcmc(KEY, 10)
