import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problem import Linear, covariance_of
from scipy import integrate, optimize, stats
from support import close, slope, slow

import jaxfem as fem


def marginal(problem, noise=0.05):
    """The density of the data, with the trend integrated over the whole line."""
    known, trend = problem.matrix[:, :-1], problem.matrix[:, -1]
    spread = known @ np.linalg.inv(problem.precision[:-1, :-1]) @ known.T + noise**2 * np.eye(len(trend))
    residual, along = problem.data - known @ problem.mean[:-1], np.linalg.solve(spread, trend)
    at_best = stats.multivariate_normal(cov=spread).logpdf(residual - trend * (along @ residual) / (along @ trend))
    return at_best + np.log(2 * np.pi / (along @ trend)) / 2


# Dense; in the space of the data; and of low rank, which is built to lose 0.001 of the determinant's logarithm.
@pytest.mark.parametrize("side, count, accuracy", [(8, 40, 1e-8), (23, 40, 1e-8), slow(23, 700, 1e-3)])
def test_a_linear_problem_has_the_density_of_its_data(side, count, accuracy):
    problem = Linear(side, count)
    close(problem.fit(tol=1e-13).log_evidence, marginal(problem), 0, accuracy)


@pytest.mark.slow
def test_the_low_rank_evidence_has_the_closed_forms_slope():
    problem = Linear(23, 700)
    found = jax.jit(jax.grad(lambda noise: problem.fit(noise).log_evidence))(0.04)
    close(found, slope(lambda noise: marginal(problem, noise), 0.04, 1e-4), 1e-4)


@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_evidence_is_a_density(loss):
    def density(reading):
        return fem.least_squares(lambda a: a, 0.0, reading, 2.0, prior=fem.normal(0.0, 1e-6), loss=loss).log_evidence

    angles = np.linspace(-1.57, 1.57, 2001)
    values = np.exp(jax.jit(jax.vmap(density))(np.tan(angles))) / np.cos(angles) ** 2
    close(integrate.simpson(values, x=angles), 1, 1e-5)


@pytest.mark.slow
def test_maximising_the_evidence_recovers_a_priors_length_and_deviation_and_the_noise():
    x, truth = np.linspace(0, 30, 400), np.array([1.0, 2.0, 0.3])
    data = fem.matern(x, *truth[:2]).sample(jax.random.key(0), 1)[0] + np.random.default_rng(0).normal(0, 0.3, 400)

    def surprise(logs):
        length, std, noise = jnp.exp(logs)
        return -fem.least_squares(
            lambda m: m, np.zeros(400), data, noise, prior=fem.matern(x, length, std)
        ).log_evidence

    def by_dense_algebra(logs):
        spread = covariance_of(fem.matern(x, *np.exp(logs[:2])), 400) + np.exp(2 * logs[2]) * np.eye(400)
        return (np.linalg.slogdet(2 * np.pi * spread)[1] + data @ np.linalg.solve(spread, data)) / 2

    found = fem.fit(surprise, np.log([3.0, 0.7, 1.1]), tol=1e-8)
    assert found.converged
    close(found.loss, by_dense_algebra(found.params))
    close(optimize.approx_fprime(np.array(found.params), by_dense_algebra, 1e-6), 0, 0, 0.01)
    close(np.exp(found.params), truth, 0.2)


def test_the_evidence_survives_a_batch_and_a_pickle_and_is_infinite_with_a_free_parameter():
    def fit(reading):
        return fem.least_squares(lambda a: 2 * a, 0.0, reading, 0.6, prior=fem.normal(0.0, 0.4))

    close(fem.batch(fit, np.arange(3.0)).log_evidence, stats.norm.logpdf(np.arange(3.0)))
    close(pickle.loads(pickle.dumps(fit(1.0))).log_evidence, stats.norm.logpdf(1))
    with pytest.warns(UserWarning, match="do not determine"):
        assert fem.least_squares(lambda a: a.sum() * jnp.ones(3), np.ones(2), np.ones(3), 1.0).log_evidence == np.inf
