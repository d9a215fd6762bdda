"""A linear inverse problem, with its dense closed form."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg
from support import unit_space

import jaxfem as fem


def covariance_of(prior, size):
    root = np.asarray(jax.jit(jax.vmap(prior.transform))(np.eye(size))) - np.asarray(prior.mean)
    return root.T @ root


class Linear:
    """Local averages of a field, plus an offset that has a prior and a trend that has none."""

    def __init__(self, side, count):
        random, W = np.random.default_rng(0), unit_space("triangle", side)
        places = random.uniform(0, 1, (count, 2))
        weights = np.exp(-20 * ((places[:, None] - W.points) ** 2).sum(2))
        self.matrix = np.column_stack([weights / weights.sum(1, keepdims=True), np.ones(count), places[:, 0]])
        self.data = np.sin(4 * places[:, 0]) * places[:, 1] + random.normal(0, 0.05, count)
        self.start = {"m": np.zeros(W.n_dofs), "offset": 0.0, "trend": 0.0}
        self.prior = {"m": fem.matern(W, 0.4, 0.7, 0.1), "offset": fem.normal(0.3, 0.2)}
        self.precision = linalg.block_diag(np.linalg.inv(covariance_of(self.prior["m"], W.n_dofs)), 1 / 0.2**2, 0)
        self.hessian = self.matrix.T @ self.matrix / 0.05**2 + self.precision
        self.mean = np.r_[np.full(W.n_dofs, 0.1), 0.3, 0]
        self.load = self.matrix.T @ self.data / 0.05**2 + self.precision @ self.mean

    def model(self, k):
        return self.matrix @ flat(k)

    def fit(self, noise=0.05, **options):
        return fem.least_squares(self.model, self.start, self.data, noise, prior=self.prior, **options)


def flat(k):
    return jnp.concatenate([k["m"], k["offset"][..., None], k["trend"][..., None]], -1)
