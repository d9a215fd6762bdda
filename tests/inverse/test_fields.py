"""Fits of fields, against the dense closed form of a linear problem."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problem import Linear, flat
from scipy import optimize
from support import DIRECT, HELD, by_scipy, close, slope, slow, unit_space

import jaxfem as fem
from jaxfem.base.jaxprs import largest_array


# Dense; in the space of the data; and by CG, with a low-rank posterior, which is built to lose 0.1% of a variance.
@pytest.mark.parametrize("side, count, accuracy", [slow(8, 40, 1e-8), (23, 40, 1e-8), slow(23, 700, 1e-3)])
def test_a_linear_problem_has_the_closed_forms_posterior(side, count, accuracy):
    problem = Linear(side, count)
    found, covariance = problem.fit(tol=1e-13), np.linalg.inv(problem.hessian)
    mean, std = covariance @ problem.load, np.diag(covariance) ** 0.5
    assert found.converged and found.identifiable
    close(flat(found.params) / std, mean / std, 0, min(accuracy, 1e-5))
    close(flat(found.std), std, accuracy)
    close(found.covariance / std / std[:, None], covariance / std / std[:, None], 0, accuracy)
    # In the posterior's own white coordinates, the draws must be standard normal.
    white = (flat(found.sample(jax.random.key(0), 4000)) - mean) @ np.linalg.cholesky(problem.hessian)
    close(white.mean(0), 0, 0, 5 / 4000**0.5)
    close(np.cov(white.T), np.eye(len(mean)), 0, 7 / 4000**0.5)
    close(white.var(), 1, 5 * (2 / white.size) ** 0.5)


@pytest.mark.slow
def test_a_bounded_field_equals_scipys_bounded_least_squares():
    problem = Linear(23, 40)
    found, root = problem.fit(bounds={"m": (-0.15, 0.25)}), np.linalg.cholesky(problem.hessian).T
    limits = [np.r_[np.full(24**2, limit), none, none] for limit, none in ((-0.15, -np.inf), (0.25, np.inf))]
    best = optimize.lsq_linear(root, np.linalg.solve(root.T, problem.load), limits, "bvls", 1e-14).x
    assert found.converged and found.at_bound["m"].sum() > 10
    close(flat(found.params), best, 0, 1e-4)


def conduction(side, places):
    V = unit_space("triangle", side)

    def model(m):
        return fem.probe(V, places)(fem.solve(V, p=fem.Nodal(jnp.exp(m)), f=10.0, bcs=HELD, **DIRECT))

    return V, model


PLACES = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
READINGS = 6 * np.prod(PLACES * (1 - PLACES), 1) ** 0.8 * (1 + PLACES[:, 0])


@pytest.mark.slow
def test_a_conductivity_ends_where_the_gradient_vanishes_and_has_the_derivatives_of_that_point():
    V = conduction(23, PLACES)[0]

    def outcome(s):
        model, prior = conduction(23, PLACES + 0.01 * s)[1], fem.matern(V, 0.4, 1.0 + s / 9)
        found = fem.least_squares(model, np.zeros(V.n_dofs), READINGS * (1 + s / 9), 0.01, prior=prior, tol=1e-14)
        return jnp.stack([found.params, found.std])

    def objective(white):
        model, prior = conduction(23, PLACES)[1], fem.matern(V, 0.4, 1.0)
        return (((model(prior.transform(white)) - READINGS) / 0.01) ** 2).sum() / 2 + white @ white / 2

    weights = np.random.default_rng(1).uniform(0, 1, (2, V.n_dofs)) * [[1], [10]]
    both = jax.jit(
        jax.value_and_grad(lambda s: ((values := outcome(s)).ravel() @ weights.ravel(), values), has_aux=True)
    )
    (_, (m, _)), derivative = both(0.0)
    close(jax.jit(jax.grad(objective))(fem.matern(V, 0.4, 1.0).whiten(m)), 0, 0, 1e-4)
    close(derivative, slope(lambda s: both(s)[0][0], 0.0, 1e-2), 1e-4)


def test_a_large_field_has_no_dense_matrix():
    V, model = conduction(60, PLACES)
    prior = fem.matern(V, 0.4, 1.0)
    program = jax.make_jaxpr(lambda data: fem.least_squares(model, np.zeros(V.n_dofs), data, 0.01, prior=prior).std)
    assert largest_array(program(READINGS).eqns) < V.n_dofs**2 / 20


@pytest.mark.slow
def test_the_jacobians_solves_share_one_prepared_matrix():
    prepared, V = [], unit_space("triangle", 23)

    def counting(A):
        prepared.append(A.data.sum())
        return by_scipy(A)

    def model(m):
        return fem.probe(V, PLACES)(fem.solve(V, p=fem.Nodal(jnp.exp(m)), f=10.0, bcs=HELD, solver=counting))

    found = fem.least_squares(model, np.zeros(V.n_dofs), READINGS, 0.01, prior=fem.matern(V, 0.4, 1.0))
    assert found.converged and found.steps < len(prepared) <= 2 * (found.steps + 1)


def test_a_prior_on_the_wrong_space_is_named():
    V, model = conduction(4, PLACES)
    prior = fem.matern(unit_space("triangle", 4, 2), 0.3, 1.0)
    with pytest.raises(ValueError, match=r"prior is a field of shape \(81,\), but params\['m'\] has shape \(25,\)"):
        fem.least_squares(lambda k: model(k["m"]), {"m": np.zeros(25)}, READINGS, 0.01, prior={"m": prior})
    with pytest.raises(ValueError, match="Pass a dict of priors"):
        fem.least_squares(model, {"m": np.zeros(81), "g": 1.0}, READINGS, 0.01, prior=prior)
