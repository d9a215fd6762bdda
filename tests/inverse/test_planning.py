"""What measurements would tell, and which to make."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from linear_problem import Linear, flat
from support import DIRECT, close, slope, slow, unit_space

import jaxfem as fem
from jaxfem.inverse import sensors

PATHS = [(8, 12, 1e-8), (23, 12, 1e-8), slow(23, 700, 1e-3)]


@pytest.mark.parametrize("side, count, accuracy", PATHS)
def test_the_expected_posterior_of_a_linear_problem_is_the_closed_form(side, count, accuracy):
    problem = Linear(side, count)
    found = fem.expected_posterior(problem.model, problem.start, 0.05, prior=problem.prior)
    covariance = np.linalg.inv(problem.hessian)
    std = np.diag(covariance) ** 0.5
    close(flat(found.std), std, accuracy)
    close(found.covariance / std / std[:, None], covariance / std / std[:, None], 0, accuracy)
    determinants = np.linalg.slogdet(problem.hessian)[1] - np.linalg.slogdet(problem.precision[:-1, :-1])[1]
    close(found.information, (determinants - np.log(2 * np.pi)) / 2, 0, accuracy)
    assert found.identifiable and "trend = 0 +/- " in repr(found)


V = unit_space("line", 8, 2)


def rod(places):
    def model(k):
        bcs = {"left": fem.Dirichlet(0.0), "right": fem.Neumann(k[1])}
        return fem.evaluate(V, fem.solve(V, p=k[0], f=1.0, bcs=bcs, **DIRECT), places)

    return model


@pytest.mark.slow
def test_the_expected_posterior_is_differentiable_in_the_sensors_places():
    def closed_form(x):
        x = np.array([x, 0.9])
        return np.diag(np.linalg.inv((J := np.c_[-(4 * x - x**2 / 2) / 4, x / 2]).T @ J)) ** 0.5 * 0.01

    def std(x):
        return fem.expected_posterior(rod(jnp.stack([x, 0.9])), np.array([2.0, 3.0]), 0.01).std

    slopes, values = jax.jit(jax.jacrev(lambda x: (std(x),) * 2, has_aux=True))(0.3)
    close([values, slopes], [closed_form(0.3), slope(closed_form, 0.3)], 1e-7)


def test_what_no_measurement_would_determine_is_flagged_and_a_failure_is_named():
    def model(k):
        return fem.solve(V, p=k["p"], bcs={"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(k["g"])}, **DIRECT)

    with pytest.warns(UserWarning, match=r"would not determine params\['p'\],"):
        found = fem.expected_posterior(model, {"p": 1.7, "g": 1.0}, 0.1)
    assert np.isinf(found.std["p"]) and not found.identifiable
    close(found.std["g"], 0.1 / np.linalg.norm(V.points))
    with pytest.warns(UserWarning, match="these 3 sensors do not determine every parameter"):
        assert fem.choose_sensors(model, {"p": 1.7, "g": 1.0}, 0.1, 3).tolist() == [14, 15, 16]
    with pytest.raises(fem.SolveError, match="fails at the starting params"):
        fem.expected_posterior(model, {"p": 0.0, "g": 1.0}, 0.1)


def information(problem, rows):
    return np.linalg.slogdet(problem.matrix[rows].T @ problem.matrix[rows] / 0.05**2 + problem.precision)[1]


@pytest.mark.parametrize("side", [8, 23])
def test_the_chosen_sensors_are_the_best_of_all_sets(side):
    problem, rows = Linear(side, 12), np.arange(12).reshape(6, 2)
    found = fem.choose_sensors(lambda k: problem.model(k)[rows], problem.start, 0.05, 3, prior=problem.prior)
    best = max(itertools.combinations(range(6), 3), key=lambda chosen: information(problem, rows[[*chosen]].ravel()))
    assert tuple(found.tolist()) == best


@pytest.mark.parametrize("side, count", [(8, 40), slow(23, 700)])
def test_among_too_many_sets_no_exchange_improves_the_choice(side, count):
    problem = Linear(side, count)
    chosen = fem.choose_sensors(problem.model, problem.start, 0.05, 9, prior=problem.prior).tolist()
    assert len(set(chosen)) == 9
    for leaving in chosen:
        kept = problem.matrix[[k for k in chosen if k != leaving]]
        covariance = np.linalg.inv(kept.T @ kept / 0.05**2 + problem.precision)
        variances = ((problem.matrix @ covariance) * problem.matrix).sum(1)
        close(variances[leaving], variances.max(), 1e-4)


@pytest.mark.parametrize("work", [0, sensors.MAX_WORK])
@pytest.mark.parametrize("units", [1.0, np.array([1e-9, 1, 1e9, 1])])
def test_a_cubic_is_best_measured_at_lobattos_points(work, units, monkeypatch):
    monkeypatch.setattr(sensors, "MAX_WORK", work)
    x = np.sort(np.r_[np.linspace(-1, 1, 12), 0.2**0.5, -(0.2**0.5)])
    chosen = fem.choose_sensors(lambda k: np.vander(x, 4) @ (k / units), units * np.ones(4), 0.1, 4)
    close(x[chosen], [-1, -(0.2**0.5), 0.2**0.5, 1])


def test_sensors_that_cannot_be_used_are_passed_over_and_bad_requests_are_explained():
    def line(k):
        return {"u": k[0] + k[1] * jnp.arange(5.0), "wave": 1j * k[0] * jnp.ones((5, 2))}

    std = np.array([1, 1, 1, 1, np.inf])
    assert fem.choose_sensors(line, np.ones(2), {"u": std, "wave": std[:, None]}, 1).tolist() == [3]
    with pytest.raises(ValueError, match="k is 6, but only 5 of the 5 rows"):
        fem.choose_sensors(line, np.ones(2), 1.0, 6)
    with pytest.raises(ValueError, match="a row for each sensor"):
        fem.choose_sensors(lambda k: k.sum(), np.ones(2), 1.0, 1)
    with pytest.raises(TypeError, match="discrete choice"):
        jax.jit(lambda k: fem.choose_sensors(line, k, 1.0, 1))(np.ones(2))
