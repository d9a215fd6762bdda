"""The Gauss-Newton Hessian, JᵀJ plus the priors' precision, factored in the space of the data.

In the fields' white coordinates their Jacobian is B, and their Hessian I + BᵀB. With [Bᵀ; I] = [Q₁; Q₂] R, its inverse
is I - Q₁Q₁ᵀ. Taking the fields out leaves the few a small dense problem, whose Jacobian is Q₂ᵀ times their own.
"""

from typing import Any, NamedTuple

from jax import Array

from jaxfem.base.arrays import matmul, padded
from jaxfem.base.drivers import in_numpy, stop_gradient, xp
from jaxfem.base.tracing import epsilon
from jaxfem.fitting.laplace import Spectrum
from jaxfem.inverse.jacobian import Jacobian
from jaxfem.inverse.joint import DENSE, Joint


class Curvature(NamedTuple):
    """Shapes: `basis` (field values + rows, rows) is [Q₁; Q₂]; `coupling` (rows, few); `scale` (few,).

    `design` is a root of the few's own Hessian, with its columns divided by `scale`, so that units do not matter.
    """

    basis: Array
    coupling: Array
    design: Array
    scale: Array


def factor(jacobian: Jacobian, joint: Joint, inert: Array, units: Array | None = None) -> Curvature:
    """`inert` marks those of the few whose column holds nothing but rounding. `units` replace the columns' norms."""
    (rows, rest), few = jacobian, joint.few
    if len(rows):
        white = joint.colour_transposed(rows[:, few:]).T
        basis = xp.linalg.qr(xp.concatenate([white, xp.eye(len(rows), dtype=rows.dtype)]))[0]
    else:
        basis = xp.zeros((joint.size - few, 0), rows.dtype)
    coupling = matmul(basis[joint.size - few :].T, rows[:, :few])
    design = xp.concatenate([coupling, rest, joint.dense_whitening()])
    scale = stop_gradient(column_norms(design)) if units is None else units
    scale = xp.where(inert | (scale == 0), xp.inf, scale)
    return Curvature(basis, coupling, design / scale, scale)


def column_norms(matrix: Array) -> Array:
    """Without squares that would leave the range of float32."""
    size = xp.abs(matrix).max(0, initial=xp.finfo(matrix.dtype).tiny)
    return size * xp.sqrt(((matrix / size) ** 2).sum(0))


def spectrum(design: Array) -> Spectrum:
    count, few = design.shape
    if few == 0:
        return Spectrum(design[:0, :0].sum(0), design[:0], xp.zeros(0, bool))
    if count < few <= DENSE:
        # So that the vectors include every direction that the data leave free.
        design = xp.pad(design, ((0, few - count), (0, 0)))
    # NumPy raises an error for NaN, which JAX passes on.
    broken = in_numpy() and not xp.isfinite(design).all()
    _, values, vectors = xp.linalg.svd(xp.zeros_like(design) if broken else design, full_matrices=False)
    values, vectors = (values * xp.nan, vectors * xp.nan) if broken else (values, vectors)
    return Spectrum(values, vectors, values > least_singular_value())


def least_singular_value() -> float:
    """A Jacobian that comes through solves is good to a few times their tolerance."""
    return max(1e-9, 100 * epsilon())


def apply_inverse(curvature: Curvature, dense: Spectrum, joint: Joint, load: Array, damping: Any = 0.0) -> Array:
    """The inverse Hessian times a vector. Along directions that are not determined, the result is zero."""
    basis, coupling, _, scale = curvature

    def on_few(load: Array) -> Array:
        weights = xp.where(dense.determined, matmul(dense.vectors, load / scale) / (dense.values**2 + damping), 0)
        return matmul(weights, dense.vectors) / scale

    if not joint.fields:
        return on_few(load)
    size = joint.size - joint.few
    white = padded(joint.colour_transposed(load[joint.few :]), 0, basis.shape[1])
    along = matmul(white, basis)
    few = on_few(load[: joint.few] - matmul(along, coupling))
    # Projected twice, since precise data leave only a small part of the load, which rounding would swamp.
    white = white - matmul(basis, along)
    white = white - matmul(basis, matmul(white, basis) + matmul(coupling, few))
    return xp.concatenate([few, joint.colour(white[:size])])
