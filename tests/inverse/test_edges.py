"""The total variation as a prior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize
from support import DIRECT, close, shaken, slow, unit_mesh, unit_space

import jaxfem as fem
from jaxfem.inverse import jacobian


@pytest.mark.parametrize("cell, degree", [("line", 2), ("triangle", 1), ("quadrilateral", 1), ("tetrahedron", 0)])
def test_the_penalty_is_the_weighted_total_variation(cell, degree):
    mesh = shaken(unit_mesh(cell, 3))
    W = fem.lagrange(mesh, degree) if degree else fem.discontinuous(mesh)
    values, mean = np.random.default_rng(0).normal(size=(2, W.n_dofs))
    variation = fem.total_variation(
        *((W, values - mean) if degree else (fem.lagrange(mesh), fem.PerCell(values - mean)))
    )
    close(fem.edge_preserving(W, 3.0, mean).penalty(values), 3 * variation)


def test_a_jump_costs_the_weight_where_it_lies():
    prior = fem.edge_preserving(unit_space("line", 4), [1, 1, 3, 5, 5])
    close([prior.penalty([0, 2, 2, 2, 2]), prior.penalty([0, 0, 0, 2, 2])], [2, 8])


LINE = unit_space("line", 29)
STEP = np.where(np.arange(30) < 10, 5.0, 7.0)


def denoised(data, weight, **options):
    return fem.least_squares(lambda m: m, np.zeros(30), data, 0.1, prior=fem.edge_preserving(LINE, weight), **options)


@pytest.mark.parametrize("x64, accuracy", [(True, 1e-6), (False, 1e-3)])
def test_a_step_stays_sharp_and_shrinks_by_the_closed_form(x64, accuracy):
    with jax.enable_x64(x64):
        found = denoised(STEP, 40.0, tol=1e-8 if x64 else None)
    assert found.converged and found.identifiable
    close(found.params, STEP + 0.4 / np.where(STEP < 6, 10, -20), 0, accuracy)


def test_noisy_data_give_the_minimum_of_the_dual_problem():
    data, differences = STEP + np.random.default_rng(0).normal(0, 0.1, 30), np.diff(np.eye(30))
    fluxes = optimize.lsq_linear(differences, data, (-0.1, 0.1), "bvls", 1e-14).x
    close(denoised(data, 10.0, tol=1e-11).params, data - differences @ fluxes, 0, 1e-6)
    bounded = denoised(data, 10.0, bounds=(None, 6.95), tol=1e-11)
    close(bounded.params, np.minimum(data - differences @ fluxes, 6.95), 0, 1e-6)
    assert bounded.converged and bounded.at_bound.any()


@pytest.mark.slow
def test_the_minimum_has_its_derivatives():
    def ends(weight, data):
        return denoised(data, weight).params[np.array([0, -1])]

    by_weight, by_data = jax.jit(jax.jacrev(ends, (0, 1)))(40.0, STEP)
    close(by_weight, [0.01 / 10, -0.01 / 20], 1e-3)
    close(by_data, [(STEP < 6) / 10, (STEP > 6) / 20], 0, 1e-4)


def blurred(cell, side, count):
    W, random = unit_space(cell, side), np.random.default_rng(0)
    points = W.points.reshape(W.n_dofs, -1)
    matrix = np.exp(-100 * ((random.uniform(0, 1, (count, 1, W.dim)) - points) ** 2).sum(2))
    matrix, truth = matrix / matrix.sum(1, keepdims=True), 1.0 * (np.linalg.norm(points - 0.45, axis=1) < 0.25)
    data, prior = np.exp(matrix @ truth) + random.normal(0, 0.01, count), fem.edge_preserving(W, 20.0)
    return fem.least_squares(lambda m: jnp.exp(matrix @ m), 0 * truth, data, 0.01, prior=prior), truth


@pytest.mark.parametrize("cell, sides, count", [("line", (50, 1000), 40), slow("triangle", (12, 44), 60)])
def test_the_steps_hardly_grow_with_the_mesh(cell, sides, count):
    (coarse, _), (fine, truth) = (blurred(cell, side, count) for side in sides)
    assert coarse.converged and fine.converged and fine.steps <= min(coarse.steps + 3, 12)
    assert np.abs(fine.params - truth).mean() < 0.05 and np.isfinite(fine.std).all()


@pytest.mark.slow
def test_the_path_for_many_data_ends_where_that_of_the_whole_jacobian_does(monkeypatch):
    found = blurred("triangle", 22, 520)[0]
    monkeypatch.setattr(jacobian, "DENSE", 600)
    whole = blurred("triangle", 22, 520)[0]
    assert found.converged and whole.converged
    close(found.history[-1], whole.history[-1], 2e-6)
    close([found.params, found.std], [whole.params, whole.std], 0, 0.01)


@pytest.mark.slow
def test_the_deviations_and_the_draws_agree_with_the_covariance():
    W, random = unit_space("triangle", 23), np.random.default_rng(0)
    read, prior = fem.probe(W, random.uniform(0, 1, (20, 2))), fem.edge_preserving(W, 30.0)
    x = 1.0 * (W.points[:, 0] > 0.5)
    found, gaussian = fem.expected_posterior(read, x, 0.01, prior=prior), prior.gaussian(jnp.asarray(x))
    root, rows = gaussian.whiten(np.eye(W.n_dofs)), jax.jacrev(read)(x) / 0.01
    std = np.diag(np.linalg.inv(root @ root.T + rows.T @ rows)) ** 0.5
    close([found.std, np.diag(found.covariance) ** 0.5], [std, std], 1e-5)
    close(found.sample(jax.random.key(0), 2000).std(0), std, 5 / 4000**0.5)


@pytest.mark.slow
def test_a_level_that_the_data_leave_free_is_flagged():
    def model(m):
        return fem.solve(LINE, p=fem.Nodal(jnp.exp(m)), bcs={"boundary": fem.Dirichlet(lambda x: x)}, **DIRECT)

    with pytest.warns(UserWarning, match="do not determine params"):
        found = fem.least_squares(model, np.zeros(30), model(STEP), 1e-3, prior=fem.edge_preserving(LINE, 3.0))
    assert found.converged and np.isinf(found.std).all()
    close(found.params[-1] - found.params[0], 2, 0.02)


def test_what_it_cannot_do_is_explained():
    with pytest.raises(TypeError, match="no draws"):
        fem.edge_preserving(LINE, 1.0).sample(jax.random.key(0), 1)
    with pytest.raises(ValueError, match="that of edge_preserving is not known"):
        _ = denoised(STEP, 40.0).log_evidence
    with pytest.raises(ValueError, match="weight must be positive"):
        fem.edge_preserving(LINE, 0.0)
    with pytest.raises(ValueError, match="needs a scalar space"):
        fem.edge_preserving(unit_space("triangle", 2, components=2), 1.0)
