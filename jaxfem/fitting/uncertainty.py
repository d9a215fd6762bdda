"""Standard deviations from the curvature of a negative log-likelihood."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import matmul
from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import compiled
from jaxfem.base.limits import require_memory
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.pytree import pytree, replace
from jaxfem.base.tracing import epsilon, is_traced, nan_unless
from jaxfem.base.warn import warn
from jaxfem.fitting.laplace import Spectrum, deviations, laplace, with_unknowns
from jaxfem.fitting.objective import Loss, Params, flatten

# Columns of the Hessian taken at once, which bounds its memory.
COLUMNS = 16
POLISHING_STEPS = 2


@pytree
class Uncertainty:
    """The result of `uncertainty`.

    Attributes:
        std: shaped as the parameters. Infinite for one that moves along a free direction.
        covariance: (n, n), in the order of `jax.flatten_util.ravel_pytree(params)`.
        identifiable: whether the data determine every parameter.
        free_directions: (free, n) unit vectors, in that order, along which the loss does not rise. Under a
            transformation it is (n, n), and the other rows are zero.
        distance: how many standard deviations the parameters are from the minimum.
    """

    std: Any
    covariance: Array
    identifiable: Array
    free_directions: Array
    distance: Array

    def __repr__(self) -> str:
        return f"Uncertainty({self.covariance.shape[-1]} parameters, identifiable={self.identifiable})"


@standard_promotion
def uncertainty(loss: Loss, params: Params) -> Uncertainty:
    """The Laplace approximation for a negative log-likelihood, such as Σ (misfit / σ)² / 2, at its minimum.

    The Hessian is scaled to a unit diagonal, so units do not matter. Just beside a curved valley of equally good fits,
    the parameters would look determined. So it takes two Newton steps, and counts a direction as free if its curvature
    then vanishes. The whole call costs four Hessians.

    Example:
        >>> print(f"{fem.uncertainty(lambda a: ((a - 1) / 0.3) ** 2 / 2, 1.0).std:.4f}")
        0.3000
    """
    objective, x, unravel = flatten(loss, params)
    require_memory(f"the Hessian of {x.size:,} parameters", 12 * x.size**2 * x.dtype.itemsize, "Fit fewer of them.")
    result = _laplace(trace(objective, x), x)
    result = replace(result, std=unravel(result.std))
    if is_traced(result):
        return result
    if np.isnan(float(result.distance)):
        raise ValueError(
            "the loss or its derivatives are not finite at these parameters. Call loss(params) to see why."
        )
    if result.distance > 1:
        warn(
            f"these parameters are about {float(result.distance):.2g} standard deviations from the minimum, so the "
            "curvature here may not be the minimum's. Fit them first."
        )
    directions = np.asarray(result.free_directions)
    return replace(result, free_directions=jax.device_put(directions[directions.any(1)]))


@compiled
def _laplace(objective: Closure, x: Array) -> Uncertainty:
    return _analyse(x, *_curvatures(lambda x: objective(x), x))


def _curvatures(objective: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The gradient at x, and Hessians: at x, after each Newton step, and a rounding error away from the last.

    Beside a curved valley of equally good fits, the Hessian has a false eigenvalue as large as the distance
    from the valley. Newton steps show it up by making it vanish.
    """

    def look(x: Any, index: Any) -> tuple[Any, Any]:
        gradient, product = jax.linearize(jax.grad(objective), x)
        columns = min(COLUMNS, x.size)
        directions = jnp.eye(-(-x.size // columns) * columns, x.size, dtype=x.dtype).reshape(-1, columns, x.size)
        hessian = lax.map(jax.vmap(product), directions).reshape(-1, x.size)[: x.size]
        hessian = (hessian + hessian.T) / 2
        scale = _scale(hessian)
        values, vectors = jnp.linalg.eigh(hessian * scale * scale[:, None])
        firm = values > epsilon() ** 0.3
        step = scale * matmul(vectors, jnp.where(firm, matmul(scale * gradient, vectors) / values, 0))
        # A parameter without influence has rounding for curvature, and its Newton step means nothing.
        step = jnp.where(jnp.abs(step) <= jnp.abs(x) / 10, step, 0)
        return jnp.where(index < POLISHING_STEPS, x - step, x * (1 + 16 * epsilon())), (gradient, hessian)

    gradients, hessians = lax.scan(look, x, jnp.arange(POLISHING_STEPS + 2))[1]
    return gradients[0], hessians


def _scale(hessian: Array) -> Array:
    """The units in which the Hessian's diagonal is one, whatever units the user chose."""
    size = jnp.abs(jnp.diagonal(hessian))
    return jnp.where(size > 0, lax.rsqrt(size), 1)


def _analyse(x: Array, gradient: Array, hessians: Array) -> Uncertainty:
    usable = jnp.isfinite(hessians[0]).all() & jnp.isfinite(gradient).all()
    given, polished, nudged = jnp.where(jnp.isfinite(hessians).all(), hessians, hessians[0])[jnp.array([0, -2, -1])]
    noise = jnp.abs(jnp.diagonal(polished - nudged))
    inert = (noise >= 0.01 * jnp.abs(jnp.diagonal(polished))) | (
        jnp.abs(jnp.diagonal(polished)) < 0.01 * jnp.abs(jnp.diagonal(given))
    )
    scale = lax.stop_gradient(jnp.where(inert, 0, _scale(given)))
    given, polished = given * scale * scale[:, None], lax.stop_gradient(polished) * scale * scale[:, None]
    values, vectors = jnp.linalg.eigh(polished)
    before = (vectors * matmul(given, vectors)).sum(0)
    floor = max(1e-11, 30 * epsilon()) * jnp.abs(values).max()
    free = (values <= floor) | (before <= floor) | (values < 0.01 * before)
    spectrum = Spectrum(values, vectors.T, ~free)

    # The curvature at the given point, within the directions that the data determine. If that is no minimum's, the
    # polished one stands in.
    firm = matmul(matmul(spectrum.directions.T, given), spectrum.directions) + jnp.diag(free)
    definite = jnp.isfinite(jnp.linalg.cholesky(lax.stop_gradient(firm))).all()
    upper = jnp.linalg.cholesky(jnp.where(definite, firm, jnp.diag(jnp.where(free, 1, values)))).T
    error = jnp.maximum(floor, 10 * jnp.abs(values * free).max())
    root, undetermined, free_directions = laplace(upper, spectrum, 1 / scale, error)
    return Uncertainty(
        nan_unless(usable, jnp.where(undetermined, jnp.inf, deviations(root))),
        nan_unless(usable, with_unknowns(matmul(root, root.T), undetermined)),
        usable & ~free.any(),
        free_directions,
        nan_unless(usable, deviations(matmul(gradient, root)[None])[0]),
    )
