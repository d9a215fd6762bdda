"""The Gauss-Newton Gaussian around a minimum."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jaxfem.base.arrays import matmul, safe_sqrt
from jaxfem.base.pytree import Shared, pytree
from jaxfem.base.tracing import epsilon
from jaxfem.inverse.curvature import Curvature, spectrum
from jaxfem.inverse.joint import Joint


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
        # In each parameter's own unit, since its variance could leave the range of float32.
        units = lax.stop_gradient(jnp.abs(self.root).max(1, initial=jnp.finfo(self.root.dtype).tiny))
        variances = ((self.root / units[:, None]) ** 2).sum(1)
        if joint.fields:
            prior = lax.stop_gradient(joint.std()[joint.few :])
            informed, following = (root / prior[:, None] for root in self._field_roots(joint))
            left = jnp.maximum((joint.std()[joint.few :] / prior) ** 2 - (informed**2).sum(1), 0)
            units, variances = (
                jnp.concatenate([units, prior]),
                jnp.concatenate([variances, left + (following**2).sum(1)]),
            )
        return jnp.where(self.undetermined, jnp.inf, units * safe_sqrt(variances))

    def covariance(self, joint: Joint) -> Array:
        root, matrix = self.root, 0 * self.mean[0]
        if joint.fields:
            informed, following = self._field_roots(joint)
            prior = jax.vmap(joint.colour)(jnp.eye(len(informed), dtype=root.dtype))
            matrix = jnp.pad(matmul(prior.T, prior) - matmul(informed, informed.T), (joint.few, 0))
            root = jnp.concatenate([root, following])
        unknown = jnp.where(jnp.eye(len(root), dtype=bool), jnp.inf, jnp.nan)
        return jnp.where(self.undetermined | self.undetermined[:, None], unknown, matrix + matmul(root, root.T))

    def sample(self, joint: Joint, key: Array) -> Array:
        count = self.root.shape[1]
        white = jax.random.normal(key, (count + len(self.basis),), self.mean.dtype)
        change, white = matmul(self.root, white[:count]), white[count:]
        if joint.fields:
            white -= matmul(self.basis, matmul(white, self.basis) + matmul(self.coupling, change))
            change = jnp.concatenate([change, joint.colour(white[: joint.size - joint.few])])
        return jnp.where(self.undetermined, jnp.nan, self.mean + change)

    def _field_roots(self, joint: Joint) -> tuple[Array, Array]:
        """Roots of the variance that the data take from the fields, and of what the few's uncertainty gives back."""
        informed = jax.vmap(joint.colour, 1, 1)(self.basis[: joint.size - joint.few])
        return informed, -matmul(informed, matmul(self.coupling, self.root))


def posterior_at(x: Array, curvature: Curvature, joint: Joint, noise: Array) -> Posterior:
    basis, coupling, design, scale = curvature
    _, vectors, determined = spectrum(lax.stop_gradient(design))
    # The derivative of an SVD is NaN where values repeat. So it only picks the directions, and QR does the rest.
    directions = vectors.T * determined
    root = directions
    if joint.few:
        upper = jnp.linalg.qr(jnp.concatenate([matmul(design, directions), jnp.diag(~determined)]), mode="r")
        root = solve_triangular(upper, directions.T, trans=1).T / scale[:, None]
    undetermined = 1 - (directions**2).sum(1) > epsilon() ** 0.5
    free = vectors * ~determined[:, None] * undetermined / jnp.where(scale < jnp.inf, scale, 1)
    lengths = jnp.linalg.norm(free, axis=1, keepdims=True)
    free /= jnp.where(lengths > 0, lengths, 1)
    return Posterior(x, noise * root, basis, coupling, jnp.pad(undetermined, (0, len(x) - joint.few)), free, None)
