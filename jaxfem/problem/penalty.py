"""The symmetric interior penalty method, which carries p grad u across the facets of a discontinuous space.

A cell's flow on a facet is continued from its quadrature points by a polynomial fit. So p is never read on a facet,
where it may jump, and Cauchy and Schwarz bound that flow by the cell's energy, whatever p and the cell's shape are.
That bound sets the penalty. It also weighs the average, towards the softer cell (Ern, Stephansen and Zunino, 2009).
"""

from typing import Any

import numpy as np
from jax import Array

from jaxfem.assembly.sums import sum_scalar
from jaxfem.base.arrays import contract, total
from jaxfem.base.drivers import xp
from jaxfem.base.tracing import real
from jaxfem.problem.forms import by_side
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature, weighted_fit
from jaxfem.spaces.basis import local_gradient, local_values
from jaxfem.spaces.fields import INTERIOR
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.space import Space
from jaxfem.sparsity.element_matrix import ElementMatrix

# The penalty is this many times the least for which the bound proves the matrix definite.
SAFETY = 2


def penalty_matrix(V: Space, rule: Quadrature, p: Array) -> ElementMatrix:
    """The integrals of σ [u] [v] - {p du/dn} [v] - [u] {p dv/dn}, for p as `Diffusion` has it."""
    domain, cells, axes = Domain(rule, INTERIOR, 2), Domain(rule).points(V), range(V.dim)
    points, inside, basis = domain.points(V), cell_geometry(V, cells), np.eye(V.element.size, dtype=real())[..., None]
    geometry, volumes = cell_geometry(V, points), inside.weights(cells)
    (places,), weights = cells.rule()
    onward = V.element.values(points.rule()[0]) @ weighted_fit(V.element.values(places), weights)
    slopes, areas, normal = local_gradient(V, cells, inside, basis), geometry.weights(points), geometry.normal

    def continued(values: Array, table: np.ndarray = onward) -> Array:
        table = table if values.shape[-2] > 1 else table.sum(2, keepdims=True)
        return contract(points.pick(table), points.of_cells(values))

    def outflow(p: Array) -> Array:
        flows = (p * slopes[:, d] if p.ndim == 2 else total(p[d, e] * slopes[:, e] for e in axes) for d in axes)
        return total(normal[d] * continued(flow) for d, flow in enumerate(flows))

    def bound(p: Array) -> Array:
        """The square of the outflow, integrated over a side, is at most this times the cell's energy."""
        spread = continued(p / volumes, onward**2)
        spread = spread if p.ndim == 2 else total(normal[d] * spread[d, e] * normal[e] for d in axes for e in axes)
        return by_side((areas * spread).sum(0))

    def by_node(values: Array, factors: Any) -> Array:
        """As (nodes × sides, points, facets)."""
        values = xp.broadcast_to(values, (len(values), *areas.shape))
        return (
            (values.reshape(*values.shape[:2], 2, -1) * factors).swapaxes(1, 2).reshape(-1, len(areas), bounds.shape[1])
        )

    bounds, signs = bound(p), np.array([[1], [-1]], real())
    both = xp.abs(bounds).sum(0)
    shares = xp.abs(bounds)[::-1] / xp.where(both > 0, both, 1)
    penalty, symmetric = SAFETY * len(V.mesh.cell.facets) * (shares**2 * bounds).sum(0), p.ndim == 2
    jumps, averages = by_node(local_values(V, points, basis), signs), by_node(outflow(p), signs * shares)
    weighted, adjoint = (
        jumps * by_side(areas)[0],
        averages if symmetric else by_node(outflow(p.swapaxes(0, 1)), signs * shares),
    )
    entries = contract(weighted, penalty * jumps - averages) - contract(adjoint, weighted)
    return sum_scalar(V, domain.patch(V), entries, None, symmetric)
