"""The water tank of the Kuopio Tomography Challenge 2023. docs/verification.md credits the data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import tri
from scipy import io, linalg, ndimage

import jaxfem as fem

RADIUS = 0.115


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


def readings(folder, target, in_water):
    """The change that the objects make in the voltages, and its deviations."""
    change = io.loadmat(folder / f"data{target}.mat")["Uel"].ravel() - in_water
    return change, 0.01 * np.abs(in_water) + 0.002 * np.abs(in_water).max()


def score(folder, target, V, log_p, share=0.4):
    """Of the image that is cut at this share of its peak."""
    centres = RADIUS * ((np.arange(256) + 0.5) / 128 - 1)
    image = tri.LinearTriInterpolator(tri.Triangulation(*V.points.T, V.mesh.cells), log_p)
    m, truth = image(*np.meshgrid(centres, -centres)).filled(0), io.loadmat(folder / f"true{target}.mat")["truth"]
    cut = share * np.abs(m).max()
    return (similarity(m < -cut, truth == 1) + similarity(m > cut, truth == 2)) / 2
