"""Laplace's Gaussian, from the curvature at a minimum. Directions with no curvature get infinite deviations."""

from typing import Any, NamedTuple

from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxfem.base.arrays import safe_sqrt
from jaxfem.base.drivers import in_numpy, stop_gradient, xp
from jaxfem.base.tracing import epsilon


class Spectrum(NamedTuple):
    """The values of a scaled curvature, its vectors as rows, and which of them stand clear of the rounding."""

    values: Array
    vectors: Array
    determined: Array

    @property
    def directions(self) -> Array:
        """The vectors as columns, with zeros for those that are not determined."""
        return self.vectors.T * self.determined


class Laplace(NamedTuple):
    """The parameters are `root` times white noise.

    Attributes:
        undetermined: the parameters that move along a direction with no curvature.
        free_directions: those directions as unit rows, among rows of zeros.
    """

    root: Array
    undetermined: Array
    free_directions: Array


def laplace(upper: Array, spectrum: Spectrum, scale: Array, error: Any) -> Laplace:
    """From the Hessian's triangular factor along the spectrum's `directions`.

    The derivative of a spectrum is NaN where its values repeat. So it only picks the directions, and `upper` does the
    rest. The parameters were multiplied by `scale`, and `error` is that of the spectrum's values.
    """
    directions = spectrum.directions
    root = _solve_transposed(upper, directions.T).T / scale[:, None] if len(scale) else directions
    if len(spectrum.vectors) < len(scale):
        # So many parameters that the free directions are not listed.
        undetermined = 1 - (directions**2).sum(1) > epsilon() ** 0.5
    else:
        undetermined = _moves_freely(spectrum, error)
    free = spectrum.vectors * ~spectrum.determined[:, None] * undetermined / xp.where(scale < xp.inf, scale, 1)
    lengths = xp.linalg.norm(free, axis=1, keepdims=True)
    return Laplace(root, undetermined, free / xp.where(lengths > 0, lengths, 1))


def deviations(root: Array) -> Array:
    """Found in each parameter's own unit, since its variance could leave the range of float32."""
    units = stop_gradient(xp.abs(root).max(1, initial=xp.finfo(root.dtype).tiny))
    return units * safe_sqrt(((root / units[:, None]) ** 2).sum(1))


def with_unknowns(covariance: Array, undetermined: Array) -> Array:
    unknown = xp.where(xp.eye(len(covariance), dtype=bool), xp.inf, xp.nan)
    return xp.where(undetermined | undetermined[:, None], unknown, covariance)


def _moves_freely(spectrum: Spectrum, error: Any) -> Array:
    """Which parameters have a part in the free directions, beyond what an error in the matrix gives them.

    However small that part is, a long enough move along the direction changes the parameter by any amount.
    """
    vectors, free = spectrum.vectors.T, ~spectrum.determined
    parts, leaks = xp.where(free, vectors, 0), xp.where(free, 0, vectors / xp.where(free, 1, spectrum.values))
    return (parts**2).sum(1) > xp.minimum(error**2 * (leaks**2).sum(1), epsilon() ** 0.5) + (10 * epsilon()) ** 2


def _solve_transposed(upper: Array, loads: Array) -> Array:
    if not in_numpy():
        return solve_triangular(upper, loads, trans=1)
    from scipy.linalg import get_blas_funcs

    return get_blas_funcs("trsm", (upper, loads))(1, upper, loads, trans_a=1)
