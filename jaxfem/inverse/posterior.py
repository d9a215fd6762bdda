"""The Gauss-Newton Gaussian around a minimum."""

import jax
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxfem.base.arrays import matmul, safe_sqrt
from jaxfem.base.drivers import in_numpy, stop_gradient, xp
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
        units = stop_gradient(xp.abs(self.root).max(1, initial=xp.finfo(self.root.dtype).tiny))
        variances = ((self.root / units[:, None]) ** 2).sum(1)
        if joint.fields:
            prior = stop_gradient(joint.std()[joint.few :])
            informed, following = (root / prior[:, None] for root in self._field_roots(joint))
            left = xp.maximum((joint.std()[joint.few :] / prior) ** 2 - (informed**2).sum(1), 0)
            units, variances = (
                xp.concatenate([units, prior]),
                xp.concatenate([variances, left + (following**2).sum(1)]),
            )
        return xp.where(self.undetermined, xp.inf, units * safe_sqrt(variances))

    def covariance(self, joint: Joint) -> Array:
        root, matrix = self.root, 0 * self.mean[0]
        if joint.fields:
            informed, following = self._field_roots(joint)
            prior = joint.colour(xp.eye(len(informed), dtype=root.dtype))
            matrix = xp.pad(matmul(prior.T, prior) - matmul(informed, informed.T), (joint.few, 0))
            root = xp.concatenate([root, following])
        unknown = xp.where(xp.eye(len(root), dtype=bool), xp.inf, xp.nan)
        return xp.where(self.undetermined | self.undetermined[:, None], unknown, matrix + matmul(root, root.T))

    def sample(self, joint: Joint, key: Array) -> Array:
        count = self.root.shape[1]
        white = jax.random.normal(key, (count + len(self.basis),), self.mean.dtype)
        change, white = matmul(self.root, white[:count]), white[count:]
        if joint.fields:
            white -= matmul(self.basis, matmul(white, self.basis) + matmul(self.coupling, change))
            change = xp.concatenate([change, joint.colour(white[: joint.size - joint.few])])
        return xp.where(self.undetermined, xp.nan, self.mean + change)

    def _field_roots(self, joint: Joint) -> tuple[Array, Array]:
        """Roots of the variance that the data take from the fields, and of what the few's uncertainty gives back."""
        informed = joint.colour(self.basis[: joint.size - joint.few].T).T
        return informed, -matmul(informed, matmul(self.coupling, self.root))


def posterior_at(x: Array, curvature: Curvature, joint: Joint, noise: Array) -> Posterior:
    basis, coupling, design, scale = curvature
    _, vectors, determined = spectrum(stop_gradient(design))
    # The derivative of an SVD is NaN where values repeat. So it only picks the directions, and QR does the rest.
    directions = vectors.T * determined
    root = directions
    if joint.few:
        upper = xp.linalg.qr(xp.concatenate([matmul(design, directions), xp.diag(~determined)]), mode="r")
        root = _solve_transposed(upper, directions.T).T / scale[:, None]
    undetermined = 1 - (directions**2).sum(1) > epsilon() ** 0.5
    free = vectors * ~determined[:, None] * undetermined / xp.where(scale < xp.inf, scale, 1)
    lengths = xp.linalg.norm(free, axis=1, keepdims=True)
    free /= xp.where(lengths > 0, lengths, 1)
    return Posterior(x, noise * root, basis, coupling, xp.pad(undetermined, (0, len(x) - joint.few)), free, None)


def _solve_transposed(upper: Array, loads: Array) -> Array:
    if not in_numpy():
        return solve_triangular(upper, loads, trans=1)
    from scipy.linalg import get_blas_funcs

    return get_blas_funcs("trsm", (upper, loads))(1, upper, loads, trans_a=1)
