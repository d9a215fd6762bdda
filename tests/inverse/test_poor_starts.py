"""Fits that could stop in the wrong place, and deviations that could come out too small."""

import warnings

import jax
import numpy as np
import pytest
from campaign.hard_models import MODELS, successes
from support import close, slow

import jaxfem as fem

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = np.linspace(0, 1, 30)


def line(k):
    return k[0] + k[1] * X


@pytest.mark.slow
@pytest.mark.parametrize("kind", MODELS)
def test_the_minimum_is_reached_at_least_as_often_as_by_scipy(kind):
    ours, theirs = np.sum([successes(*model, starts=6, seed=1)[:2] for model in MODELS[kind].values()], 0)
    assert ours >= theirs > 0


@pytest.mark.parametrize(("x64", "slope"), [(True, 1e-9), (True, -1e-14), (False, 1e-4), (False, 1e-9)])
@pytest.mark.parametrize("level", [1.0, 293.0])
def test_a_parameter_that_starts_small_still_moves(x64, slope, level):
    with jax.enable_x64(x64):
        found = fem.least_squares(line, [level, slope], 293 + X / 2, 0.1)
    assert found.converged and found.identifiable
    close(line(np.array(found.params, float)), 293 + X / 2, 1e-12 if x64 else 8 * np.finfo(np.float32).eps)


@pytest.mark.parametrize(("x64", "slope"), [(True, 1e-9), slow(False, 1e-4)])
def test_it_moves_in_fit_too(x64, slope):
    with jax.enable_x64(x64):
        found = fem.fit(lambda k: ((line(k) - 293 - X / 2) ** 2).sum(), [293.0, slope])
    assert found.converged
    close(found.params, [293, 0.5], 1e-7 if x64 else 1e-3)


@pytest.mark.parametrize("start", [(1.0, 1.0), (100.0, 40.0)], ids=["low", "on the plateau"])
@pytest.mark.parametrize("transform", [lambda function: function, slow(jax.jit)])
def test_a_saturating_curve_does_not_end_on_its_plateau(start, transform):
    function, truth, t = MODELS["plateaus"]["saturation"]
    found = transform(lambda start: fem.least_squares(lambda b: function(b, t), start, function(truth, t), 1.0))(start)
    assert found.converged
    close(found.params, truth, 1e-9)


@pytest.mark.parametrize("e", [1e-2, 1e-4, 1e-6])
def test_a_small_part_in_a_free_direction_leaves_a_parameter_undetermined(e):
    def model(k):
        return k[0] * X + k[1] * (X + e * X**2) + k[2] * X**2

    with pytest.warns(UserWarning, match="do not determine"):
        assert np.isinf(fem.least_squares(model, np.ones(3), X + X**2, 0.001).std).all()


@pytest.mark.slow
def test_uncertainty_finds_the_same_free_direction():
    def loss(k):
        return ((k[0] * X + k[1] * (X + 1e-4 * X**2) + k[2] * X**2 - X - X**2) ** 2).sum() / 2e-6

    with warnings.catch_warnings(action="ignore"):
        assert np.isinf(fem.uncertainty(loss, np.array([1.0, 0.0, 1.0])).std).all()


def test_a_parameter_that_the_data_do_not_feel_converges_to_its_prior():
    prior = {"idle": fem.normal(2.0, 0.5)}
    found = fem.least_squares(lambda k: k["a"] * X, {"a": 1.0, "idle": 7.0}, 3 * X, 0.1, prior=prior)
    assert found.converged and "NOT" not in str(found)
    close([found.params["a"], found.params["idle"], found.std["idle"]], [3, 2, 0.5])


@pytest.mark.parametrize(("x64", "noise"), [(False, 0.003), slow(True, 1e-8)])
def test_deviations_far_below_the_priors_keep_their_digits(x64, noise):
    with jax.enable_x64(x64):
        V, nodes = fem.lagrange(fem.interval(0, 1, 600)), np.arange(30, 600, 60)
        found = fem.least_squares(
            lambda u: u[nodes], np.zeros(601), np.sin(nodes / 99), noise, prior=fem.matern(V, 0.3, 10)
        )
        close(found.std[nodes], noise, 2e-3)
        close(np.diag(found.covariance) ** 0.5, found.std, 1e-2)


def test_the_summary_says_when_the_model_or_the_noise_is_wrong():
    data = X**2 + np.random.default_rng(0).normal(0, 1e-3, 30)
    assert "the model or the noise is wrong" in str(fem.least_squares(line, np.ones(2), data, 1e-3))
    assert "wrong" not in str(fem.least_squares(lambda k: line(k) + k[2] * X**2, np.ones(3), data, 1e-3))
