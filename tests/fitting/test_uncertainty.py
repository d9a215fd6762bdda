import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import close, unit_space

import jaxfem as fem

V, X = unit_space("line", 10, 3), np.linspace(0.1, 1, 10)
SENSORS = fem.probe(V, X)


def misfit(p, f, g, measured):
    u = fem.solve(V, p=p, f=f, bcs={"left": fem.Dirichlet(0.0), "right": fem.Neumann(g)})
    return (((SENSORS(u) - measured) / 0.002) ** 2).sum() / 2


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-9, 1, 1e12]])
def test_a_linear_model_has_the_least_squares_covariance_in_any_units(units):
    design = np.vander(X, 3) / 0.1 / units
    result = fem.uncertainty(lambda x: ((design @ (x - np.array(units))) ** 2).sum() / 2, np.array(units, float))
    assert result.identifiable and result.free_directions.shape == (0, 3)
    close(result.covariance, np.linalg.inv((design * units).T @ (design * units)) * np.outer(units, units))
    close(result.std**2, np.diag(result.covariance))


@pytest.mark.slow
def test_standard_deviations_match_the_scatter_of_refits():
    clean = (3 * X - X**2 / 2) / 1.5

    def loss_for(measured):
        return lambda params: misfit(params["p"], 1.0, params["g"], measured)

    noisy = clean + np.random.default_rng(0).normal(0, 0.002, (800, 10))
    refits = fem.batch(lambda measured: fem.fit(loss_for(measured), {"p": 1.0, "g": 1.0}, max_steps=100), noisy)
    predicted = fem.uncertainty(loss_for(clean), {"p": 1.5, "g": 2.0})
    assert refits.converged.all()
    # 800 samples give a standard deviation to 2.5%.
    close([refits.params[name].std() for name in "pg"], [predicted.std[name] for name in "pg"], 0.08)


@pytest.mark.slow
def test_p_and_g_that_scale_together_are_not_identifiable_where_fit_stops():
    measured = X / 2 + np.random.default_rng(0).normal(0, 0.002, 10)

    def loss(params):
        return misfit(1e-6 * params[0], 0.0, 1e3 * params[1], measured) + (params[2] - 1) ** 2 / 2

    best = fem.fit(loss, jnp.array([1e6, 1e-3, 0.0])).params
    analyse = jax.jit(lambda params: fem.uncertainty(loss, params))
    for offset in (0, 1e-6, -1e-6, 1e-4):
        result = analyse(best * jnp.array([1, 1 + offset, 1]))
        assert not result.identifiable and np.isinf(result.std[:2]).all()
        close(result.std[2], 1)
        (direction,) = result.free_directions[result.free_directions.any(1)]
        close(direction[1] / direction[0], best[1] / best[0], 1e-3)


@pytest.mark.slow
def test_a_parameter_whose_only_influence_is_round_off_is_not_identifiable():
    def loss(params):
        u = fem.solve(V, p=params[0], bcs={"left": fem.Dirichlet(0.0), "right": fem.Dirichlet(params[1])})
        return ((SENSORS(u) - X) ** 2).sum() / 2

    result = fem.uncertainty(loss, jnp.array([1.7, 1.0]))
    assert not result.identifiable and np.isinf(result.std[0])
    close(result.std[1], (X @ X) ** -0.5)


def test_a_point_that_is_no_minimum_is_flagged():
    with pytest.warns(UserWarning, match="standard deviations from the minimum"):
        fem.uncertainty(lambda x: x**2, 5.0)
    assert not fem.uncertainty(lambda x: x[0] ** 2 - x[1] ** 2, np.zeros(2)).identifiable
    with pytest.raises(ValueError, match="not finite"):
        fem.uncertainty(jnp.sqrt, -1.0)
