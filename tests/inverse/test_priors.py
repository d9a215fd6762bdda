import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse, special, stats
from support import GEAR, close, quarter_ring, slope, slow, unit_space

import jaxfem as fem
from jaxfem.inverse.laplacian import laplacian_on
from jaxfem.linear.multifrontal import factor_fronts, inverse_diagonal, solve_fronts
from jaxfem.sparsity.dissection import dissect


@jax.jit
def covariances(prior, nodes):
    """Rows of T Tᵀ, for the transform T, through the public interface alone."""
    zero = jnp.zeros_like(prior.mean)
    transposed = jax.vjp(prior.transform, zero)[1]
    return jax.vmap(lambda node: prior.transform(*transposed(zero.at[node].set(1))) - prior.mean)(nodes)


def nearest(points, *places):
    points = np.reshape(points, (len(points), -1))
    return np.array([np.linalg.norm(points - place, axis=1).argmin() for place in places])


def matern_correlation(distance, dim):
    smoothness = 2 - dim / 2
    scaled = (8 * smoothness) ** 0.5 * distance
    return 2 ** (1 - smoothness) / special.gamma(smoothness) * scaled**smoothness * special.kv(smoothness, scaled)


@pytest.mark.parametrize(
    "cell_type, n, degree, length",
    [
        ("line", 100, 1, 0.2),
        ("triangle", 40, 1, 0.2),
        slow("line", 20, 3, 0.2),
        slow("triangle", 20, 2, 0.2),
        slow("quadrilateral", 80, 1, 0.2),
        slow("hexahedron", 20, 1, 0.3),
    ],
)
def test_the_deviation_and_correlation_are_as_stated_in_the_middle_and_in_a_corner(cell_type, n, degree, length):
    W = unit_space(cell_type, n, degree)
    middle, corner, along = np.full(W.dim, 0.5), np.zeros(W.dim), length * np.eye(W.dim)[0]
    nodes = nearest(W.points, middle, corner, middle + along, corner + along, middle + along / 2)
    found = covariances(fem.matern(W, length, 3.0, mean=5.0), nodes)[:, nodes] / 9
    close(np.diag(found), 1)
    close(found[0, [2, 4]], matern_correlation(np.array([1, 0.5]), W.dim), 0.1)
    close(found[1, 3], 0.14, 0, 0.05)


def test_draws_have_the_mean_and_deviation_at_every_node_of_an_uneven_mesh():
    W = fem.lagrange(fem.read_mesh(GEAR))
    mean, std = W.points[:, 0], 1 + W.points[:, 1] ** 2
    prior = fem.matern(W, 0.5, std, mean)
    draws = jax.jit(prior.sample, static_argnums=1)(jax.random.key(0), 4000)
    close((draws.mean(0) - mean) / std, 0, 0, 4.5 / 4000**0.5)
    close(draws.std(0), std, 4.5 / 8000**0.5)
    covariance = covariances(prior, np.arange(W.n_dofs))
    density = stats.multivariate_normal(mean, covariance).logpdf
    close(jax.jit(prior.penalty)(draws[0]), density(mean) - density(draws[0]), 1e-8)


def test_on_a_curved_boundary_distances_run_along_it():
    W = fem.lagrange(quarter_ring(20), 2)
    angles = np.arctan2(*W.points[W.boundary_dofs("right")].T)
    nodes = nearest(angles, np.pi / 4, 3 * np.pi / 8, 0)
    found = covariances(fem.matern(W, np.pi / 4, 1.0, over="right"), nodes)[:, nodes]
    close(np.diag(found), 1)
    close(found[0, 1], matern_correlation(1, 1), 0.03)


@pytest.mark.slow
def test_a_face_of_a_box_has_the_prior_of_a_square():
    box, square = unit_space("hexahedron", 6), unit_space("quadrilateral", 6)
    points = box.points[box.boundary_dofs("left")][:, 1:]
    order = nearest(points, *square.points)
    on_face = covariances(fem.matern(box, 0.5, 1.0, over="left"), order)[:, order]
    close(on_face, covariances(fem.matern(square, 0.5, 1.0), np.arange(49)), 1e-9)


@pytest.mark.slow
def test_a_prior_is_differentiable_in_its_length():
    W = unit_space("triangle", 6)
    penalty = jax.jit(lambda length: fem.matern(W, length, 2 * length).penalty(np.sin(3 * W.points[:, 0])))
    close(penalty(0.4), fem.matern(W, 0.4, 0.8).penalty(np.sin(3 * W.points[:, 0])))
    close(jax.jit(jax.grad(penalty))(0.4), slope(penalty, 0.4, 1e-3), 1e-7)


@pytest.mark.slow
def test_fronts_give_what_a_dense_inverse_gives():
    rows, columns, entries, masses, _, points, _ = laplacian_on(fem.lagrange(fem.read_mesh(GEAR)), None)
    entries = entries + (rows == columns) * masses[rows]
    inverse, levels = (
        np.linalg.inv(sparse.coo_array((entries, (rows, columns))).toarray()),
        dissect(rows, columns, points),
    )
    factors = factor_fronts(levels, entries)
    close(inverse_diagonal(levels, factors), np.diag(inverse))
    close(jax.jit(solve_fronts)(factors, points[:, 0]), inverse @ points[:, 0], 1e-8, 1e-10)


def test_a_field_at_plain_positions_is_that_on_their_mesh():
    x, white = np.geomspace(1, 9, 30), np.random.default_rng(0).normal(size=30)
    on_mesh = fem.matern(fem.lagrange(fem.grid(x)), 3.0, 2.0, 1.0).transform(white)
    close(fem.matern(list(x), 3.0, 2.0, 1.0).transform(white), on_mesh)
    close(jax.jit(lambda length: fem.matern(x, length, 2.0, 1.0).transform(white))(3.0), on_mesh)
    with pytest.raises(ValueError, match="increasing positions"):
        fem.matern(x[::-1], 3.0, 2.0)


TORUS = unit_space("quadrilateral", 12, periodic=[("left", "right"), ("bottom", "top")])


@pytest.mark.parametrize(
    "W, over", [(TORUS, None), (unit_space("quadrilateral", 12, periodic=[("left", "right")]), "top")]
)
def test_a_periodic_field_has_the_spectrum_of_its_difference_equation(W, over):
    places = np.asarray(W.points)[slice(None) if over is None else W.boundary_dofs(over), : 1 if over else 2]
    prior, waves = fem.matern(W, 0.5, 2.0, over=over), np.indices((12,) * places.shape[1]).reshape(places.shape[1], -1)
    power = (8 * (2 - len(waves) / 2) / 0.5**2 + ((24 * np.sin(np.pi * waves / 12)) ** 2).sum(0)) ** -2
    root = np.asarray(jax.vmap(prior.transform)(np.eye(len(places))))
    close(root.T @ root, 4 * np.cos(2 * np.pi * (places[:, None] - places) @ waves) @ power / power.sum(), 1e-9)
    close(prior.penalty(root[0]), 0.5)


@pytest.mark.parametrize("prior", [fem.matern(TORUS, 0.5, 1.0), fem.edge_preserving(TORUS, 3.0)], ids=repr)
def test_a_fitted_periodic_field_is_periodic_and_crosses_the_seam(prior):
    def fitted(shift):
        read = fem.probe(TORUS, (np.array([[0.95, 0.3], [0.03, 0.33], [0.4, 0.8]]) + [shift, 0]) % 1)
        found = fem.least_squares(read, np.zeros(169), np.array([1.0, 1.2, -1]), 0.05, prior=prior, tol=1e-10)
        return np.reshape([found.params, found.std, np.diag(found.covariance) ** 0.5], (3, 13, 13))

    here, there = fitted(0.0), fitted(0.5)
    assert (here[..., 0] == here[..., -1]).all() and (here[:, 0] == here[:, -1]).all()
    close(np.roll(here[..., :-1], 6, axis=2), there[..., :-1], 0, 1e-4)
    close(here[1], here[2], 1e-8)


def test_normal_is_the_gaussian_of_independent_values():
    mean, std, values = np.array([1.0, -2.0]), np.array([0.5, 3.0]), np.array([0.3, 4.0])
    prior, density = fem.normal(mean, std), stats.norm(mean, std)
    close(prior.penalty(values), (density.logpdf(mean) - density.logpdf(values)).sum())
    close(prior.transform(values), density.ppf(stats.norm.cdf(values)))
    close(prior.sample(jax.random.key(0), 10_000).std(0), std, 0.03)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda W: fem.matern(W, 0.0, 1.0), "length must be .*positive"),
        (lambda W: fem.matern(W, [0.1, 0.2], 1.0), "length must be one number"),
        (lambda W: fem.matern(W, 0.3, -1.0), "std must be .*positive"),
        (lambda W: fem.matern(W, 0.3, 1.0, np.zeros(3)), "mean has shape"),
        (lambda W: fem.matern(W, 0.3, 1.0, over="left"), "is a point"),
        (lambda W: fem.matern(W, 0.3, 1.0, over="lft"), "Did you mean"),
        (lambda W: fem.matern(W.mesh, 0.3, 1.0), "lagrange"),
        (lambda W: fem.matern(W, 0.3, 1.0).penalty(np.zeros(3)), "values has shape"),
        (lambda W: jax.jit(lambda W: fem.matern(W, 0.3, 1.0))(W), "W is traced"),
        (lambda W: fem.normal(np.nan, 1.0), "mean must be finite"),
        (lambda W: fem.normal(0.0, 0.0), "std must be .*positive"),
    ],
)
def test_bad_priors_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make(unit_space("line", 100))
