"""Fits to real measurements, against what others have published. docs/verification.md credits the data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import tri
from scipy import io, linalg, ndimage, optimize, special
from support import close, to_digits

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


def tank_model(folder):
    """The space of log p, the voltages as a function of it, and those that were measured in water."""
    tank, water = io.loadmat(folder / "Mesh_sparse.mat"), io.loadmat(folder / "ref.mat")
    mesh = fem.Mesh(tank["g"], tank["H"], boundaries={f"e{k}": edges for k, edges in enumerate(tank["elfaces"][0])})
    V = fem.lagrange(mesh)

    def voltages(m, currents):
        bcs = {f"e{k}": fem.Electrode(current, 1e-6) for k, current in enumerate(currents)}
        u = fem.solve(V, p=fem.Nodal(0.8 * jnp.exp(m)), bcs=bcs, mean=0.0, solver="direct")
        return jnp.stack(list(fem.potentials(V, u, bcs).values())) @ water["Mpat"]

    # The 76 patterns of current are sums of 15.
    basis = linalg.orth(water["Injref"])
    mixing = water["Injref"].T @ basis
    return V, lambda m: (mixing @ jax.vmap(voltages, (None, 1))(m, basis)).ravel(), water["Uelref"].ravel()


def similarity(found, true):
    """The challenge's structural similarity of two masks."""

    def mean(image):
        smooth = functools.partial(ndimage.gaussian_filter, sigma=80, mode="constant", truncate=2)
        return smooth(1.0 * image) / smooth(np.ones(image.shape))

    a, b = mean(found), mean(true)
    variances, covariance = a - a**2 + b - b**2, mean(found & true) - a * b
    return ((2 * a * b + 1e-4) * (2 * covariance + 9e-4) / ((a**2 + b**2 + 1e-4) * (variances + 9e-4))).mean()


def test_tomography_of_the_kuopio_tank(data):
    V, model, in_water = tank_model(data / "tank")
    modelled, prior, scores = jax.jit(model)(np.zeros(V.n_dofs)), fem.matern(V, 0.06, 1.0), []
    centres = (np.arange(256) + 0.5) / 128 - 1
    x, y = np.meshgrid(0.115 * centres, -0.115 * centres)
    pixels = tri.Triangulation(*V.points.T, V.mesh.cells)

    # Hundreds of solves, which repay the optimisation that the other tests do without.
    @jax.jit(compiler_options={"xla_backend_optimization_level": 1})
    def recover(change):
        std = 0.01 * np.abs(in_water) + 0.002 * np.abs(in_water).max()
        found = fem.least_squares(model, np.zeros(V.n_dofs), modelled + change, std, prior=prior, tol=0.01)
        return found.params, found.converged

    for target in (1, 2):
        m, converged = recover(io.loadmat(data / "tank" / f"data{target}.mat")["Uel"].ravel() - in_water)
        m = tri.LinearTriInterpolator(pixels, m)(x, y).filled(0)
        truth, cut = io.loadmat(data / "tank" / f"true{target}.mat")["truth"], 0.4 * np.abs(m).max()
        scores.append((similarity(m < -cut, truth == 1) + similarity(m > cut, truth == 2)) / 2)
        assert converged
    assert np.mean(scores) >= 0.80, scores
