"""The Gauss-Newton Gaussian around a minimum."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import matmul, safe_sqrt
from jaxfem.base.drivers import at, in_numpy, stop_gradient, xp
from jaxfem.base.pytree import Shared, pytree, replace
from jaxfem.base.tracing import epsilon, when
from jaxfem.fitting.laplace import deviations, laplace, with_unknowns
from jaxfem.inverse.curvature import factor, least_singular_value, spectrum
from jaxfem.inverse.edge_preserving import Factored
from jaxfem.inverse.jacobian import CHUNK_ENTRIES, MAX_CHUNK, Jacobian
from jaxfem.inverse.joint import Joint
from jaxfem.inverse.losses import LOG_ROOT_TWO_PI

# A field whose every value keeps this share of the deviation of its level has a level that the data leave free.
FREE_LEVEL = 0.1


@pytree
class Posterior:
    """Flat vectors around `mean`. The few are `root` times white noise, and the fields follow them as in `Curvature`.

    Attributes:
        joint: the priors, which the members of a batch share.
        undetermined: the parameters that move along a direction that neither data nor priors determine.
        free_directions: those directions as unit rows over the few, among rows of zeros.
    """

    mean: Array
    root: Array
    basis: Array
    coupling: Array
    undetermined: Array
    free_directions: Array
    joint: Shared | None

    def std(self, joint: Joint) -> Array:
        found = deviations(self.root)
        if joint.fields:
            prior = stop_gradient(joint.std()[joint.few :])
            informed, following = (root / prior[:, None] for root in self._field_roots(joint))
            left = self._without_cancelling(joint, (joint.std()[joint.few :] / prior) ** 2 - (informed**2).sum(1))
            found = xp.concatenate([found, prior * safe_sqrt(left + (following**2).sum(1))])
        return xp.where(self.undetermined, xp.inf, found)

    def covariance(self, joint: Joint) -> Array:
        joint = joint.gaussian(self.mean)
        root, matrix = self.root, 0 * self.mean[0]
        if joint.fields:
            left = self._left_by_data(joint, xp.eye(joint.size - joint.few, dtype=root.dtype))
            matrix = xp.pad(matmul(left, left.T), (joint.few, 0))
            root = xp.concatenate([root, self._field_roots(joint)[1]])
        return with_unknowns(matrix + matmul(root, root.T), self.undetermined)

    def sample(self, joint: Joint, key: Array) -> Array:
        joint, count = joint.gaussian(self.mean), self.root.shape[1]
        white = jax.random.normal(key, (count + len(self.basis),), self.mean.dtype)
        change, white = matmul(self.root, white[:count]), white[count:]
        if joint.fields:
            white -= matmul(self.basis, matmul(white, self.basis) + matmul(self.coupling, change))
            change = xp.concatenate([change, joint.colour(white[: joint.size - joint.few])])
        return xp.where(self.undetermined, xp.nan, self.mean + change)

    def log_volume(self, joint: Joint) -> Array:
        """Half the log-determinant of the covariance over the priors'. No prior counts as one of density 1."""
        if self.root.shape[1] < joint.few:
            return xp.inf + 0 * self.mean[0]
        with_prior = np.flatnonzero(joint.has_prior()[: joint.few])
        squares = self.root, joint.dense_whitening()[:, with_prior]
        volume = sum(xp.linalg.slogdet(square)[1] for square in squares if square.size)
        # The lower block of the basis is triangular, and its determinant is the fields' share.
        volume = volume + xp.log(xp.abs(xp.diagonal(self.basis[joint.size - joint.few :]))).sum()
        return xp.where(self.undetermined.any(), xp.inf, volume + (joint.few - len(with_prior)) * LOG_ROOT_TWO_PI)

    def shrinkage(self, joint: Joint) -> Array:
        """The G with which I - Q₁ G Q₁ᵀ is the symmetric root of the fields' covariance, in their white coordinates."""
        if not joint.fields:
            return self.basis[:0]
        _, cosines, vectors = xp.linalg.svd(self.basis[joint.size - joint.few :])
        return matmul(vectors.T / (1 + cosines), vectors)

    def coloured(self, joint: Joint, shrinkage: Array, white: Array) -> Array:
        """The parameters for as many standard normal values. Unlike that of `sample`, this map is one to one."""
        change, white, informed = (
            matmul(self.root, white[: joint.few]),
            white[joint.few :],
            self.basis[: joint.size - joint.few],
        )
        if joint.fields:
            white -= matmul(informed, matmul(shrinkage, matmul(white, informed)) + matmul(self.coupling, change))
            change = xp.concatenate([change, joint.colour(white)])
        return self.mean + change

    def _left_by_data(self, joint: Joint, rows: Array) -> Array:
        """For combinations of the fields' values, rows whose squares sum to the variance that the data leave them."""
        white = xp.pad(joint.colour_transposed(rows), ((0, 0), (0, self.basis.shape[1])))
        for _ in range(2):
            white = white - matmul(matmul(white, self.basis), self.basis.T)
        return white

    def _without_cancelling(self, joint: Joint, shares: Array) -> Array:
        """The shares of their prior variance that the fields' values keep, from the differences that estimate them.

        Where the data leave little, the difference is mostly rounding. A sum of squares takes its place there, at the
        cost of a solve with the prior for each value.
        """
        size, prior = len(shares), stop_gradient(joint.std()[joint.few :])
        chunk = max(1, min(MAX_CHUNK, size, CHUNK_ENTRIES // size))
        # A total variation's deviations come from the same factors as its draws, so their difference keeps more digits.
        least = epsilon() ** (0.65 if any(isinstance(prior, Factored) for prior in joint.priors) else 0.25)
        order = xp.argsort(stop_gradient(shares))
        chunks = xp.pad(order, (0, -size % chunk), "edge").reshape(-1, chunk)

        def mended(places: Array) -> Array:
            def by_squares() -> Array:
                rows = (places[:, None] == xp.arange(size)) / prior
                return (self._left_by_data(joint, rows) ** 2).sum(1)

            return when(shares[places[0]] < least, by_squares, shares[places])

        found = np.array(list(map(mended, chunks))) if in_numpy() else jax.lax.map(jax.checkpoint(mended), chunks)
        return at(shares)[order].set(found.ravel()[:size])

    def _field_roots(self, joint: Joint) -> tuple[Array, Array]:
        """Roots of the variance that the data take from the fields, and of what the few's uncertainty gives back."""
        informed = joint.colour(self.basis[: joint.size - joint.few].T).T
        return informed, -matmul(informed, matmul(self.coupling, self.root))


def posterior_at(x: Array, jacobian: Jacobian, joint: Joint, inert: Array, noise: Any = 1) -> tuple[Posterior, Array]:
    """The posterior and its deviations. `inert` is as for `factor`, and `noise` a factor on the data's deviations."""
    joint = joint.gaussian(x)
    basis, coupling, design, scale = factor(jacobian, joint, inert)
    dense = spectrum(stop_gradient(design))
    upper = xp.concatenate([matmul(design, dense.directions), xp.diag(~dense.determined)])
    upper = xp.linalg.qr(upper, mode="r") if joint.few else upper
    root, undetermined, free = laplace(upper, dense, scale, least_singular_value() / 10)
    found = Posterior(x, noise * root, basis, coupling, xp.pad(undetermined, (0, len(x) - joint.few)), free, None)
    std = found.std(joint)
    for leaf, prior in enumerate(joint.priors):
        if isinstance(prior, Factored):
            adrift = joint.part(leaf, joint.tied(std)).min() > FREE_LEVEL * prior.level
            flags = joint.packing.pack([adrift & (k == leaf) for k in range(len(joint.priors))]) > 0
            found, std = replace(found, undetermined=found.undetermined | flags), xp.where(flags, xp.inf, std)
    return found, std
