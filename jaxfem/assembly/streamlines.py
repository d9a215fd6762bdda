"""Streamline upwinding (Brooks and Hughes, 1982): every term in the cells is tested with v + tilt · grad v.

The exact solution has no residual, so it satisfies that whatever the tilt is, and no order is lost.
"""

import functools

import numpy as np
from jax import Array

from jaxfem.base.arrays import contract, safe_sqrt, total
from jaxfem.base.drivers import xp
from jaxfem.reference.cells import Cell
from jaxfem.reference.element import Element
from jaxfem.reference.quadrature import Quadrature, cell_rule, weighted_fit
from jaxfem.spaces.geometry import cell_geometry, positions
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space

# Below this Peclet number, coth loses more digits to cancellation than its series leaves out.
SERIES_BELOW = 0.1


def streamline_tilt(V: Space, points: QuadraturePoints, velocity: Array, p: Array) -> Array:
    """τ times the velocity (dim, points, cells), for the τ that makes linear cells in 1D exact at their nodes."""
    inverse, axes, degree = cell_geometry(V, points).inverse, range(V.dim), V.degree
    # The squares of their products with a direction sum to (2 / h)², for the cell's length h in that direction.
    rows = [*inverse, [total(row[d] for row in inverse) for d in axes]] if V.mesh.cell.simplex else inverse
    rows = [[entry * degree * (2**0.5 if V.mesh.cell.simplex else 2) for entry in row] for row in rows]
    size = xp.abs(p) if xp.iscomplexobj(p) else p

    def dot(first: list[Array], second: list[Array]) -> Array:
        return total(a * b for a, b in zip(first, second))

    def conducted(first: list[Array], second: list[Array]) -> Array:
        return size * dot(first, second) if p.ndim == 2 else dot(first, [dot(list(row), second) for row in size])

    flow = list(velocity)
    crossing, speed = total(dot(row, flow) ** 2 for row in rows), dot(flow, flow)
    # Second derivatives are as large as the cell is thin, and grow with the degree. A larger τ would not be stable.
    diffusing = safe_sqrt(total(conducted(a, b) ** 2 for a in rows for b in rows)) * max(1, degree**2 / 16)
    if degree == 1:
        divisor = xp.where(speed > 0, speed, 1)
        diffusing = xp.where(speed > 0, xp.abs(conducted(flow, flow)) / divisor * (crossing / divisor), diffusing)
    slow = crossing < (SERIES_BELOW * diffusing) ** 2
    diffusion = xp.where(slow, diffusing, 1)
    squared = xp.where(slow, crossing / diffusion / diffusion, 0)
    series = (1 / 3 - squared * (1 / 45 - squared * (2 / 945 - squared / 4725))) / diffusion
    rate = xp.sqrt(xp.where(slow | (crossing == 0), 1, crossing))
    # Beyond a Peclet number of 20, coth is 1.
    rapid = xp.where(slow | (20 * diffusing < rate), rate / 20, diffusing)
    return xp.where(slow, series, (1 / xp.tanh(rate / rapid) - diffusing / rate) / rate) * velocity


def tilted(V: Space, points: QuadraturePoints, tilt: Array, source: Array | None, flux: Array | None) -> Array:
    """What the tilt adds to F: itself times s - div F, as (..., dim, points, cells)."""
    parts = [] if source is None else [source]
    parts += [] if flux is None else [-_divergence(V, points, flux)]
    return tilt * total(parts)[..., None, :, :]


def _divergence(V: Space, points: QuadraturePoints, flux: Array) -> Array:
    """That of a polynomial fit in each cell, which needs no derivative of any coefficient."""
    radial = flux[..., 0, :, :]
    sums = radial / positions(V, points)[0] if V.axisymmetric else xp.zeros_like(radial)
    element = fitting_element(V.mesh.cell, V.degree, points.source)
    if flux.shape[-2] == 1 or element is None:
        return sums
    (places,), weights = points.rule()
    slopes = points.slopes(element, contract(weighted_fit(element.values(places), weights), flux))
    inverse, axes = cell_geometry(V, points).inverse, range(V.dim)
    return sums + total(slopes[a][..., d, :, :] * inverse[a][d] for a in axes for d in axes)


@functools.lru_cache(64)
def fitting_element(cell: Cell, degree: int, rule: Quadrature) -> Element | None:
    """The element of the highest degree, up to this one, that the rule has enough points to fit."""
    places, elements = cell_rule(rule, cell)[0], (Element(cell, k) for k in range(degree, 0, -1))
    return next((each for each in elements if np.linalg.matrix_rank(each.values(places)) == each.size), None)
