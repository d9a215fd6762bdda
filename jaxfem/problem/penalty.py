"""The symmetric interior penalty method, which carries p grad u across the facets of a discontinuous space.

A cell's flow on a facet is continued from its quadrature points by a polynomial fit. So p is never read on a facet,
where it may jump, and Cauchy and Schwarz bound that flow by the cell's energy, whatever p and the cell's shape are.
That bound sets the penalty. It also weighs the average, towards the softer cell (Ern, Stephansen and Zunino, 2009).
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxfem.assembly.sums import sum_scalar
from jaxfem.base.arrays import contract, total
from jaxfem.base.drivers import xp
from jaxfem.problem.forms import by_side
from jaxfem.problem.jumps import by_node, signs
from jaxfem.problem.term import Domain
from jaxfem.reference.element import Element
from jaxfem.reference.quadrature import Quadrature, weighted_fit
from jaxfem.spaces.basis import each_basis_function, local_gradient, local_values
from jaxfem.spaces.fields import INTERIOR
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import QuadraturePoints
from jaxfem.spaces.space import Space
from jaxfem.sparsity.element_matrix import ElementMatrix

# The penalty is this many times the least for which the bound proves the matrix definite.
SAFETY = 2


class Outflows(NamedTuple):
    """For each basis function, p dφ/dn (nodes, points, sides), and the same for the transpose of p.

    The square of such a flow, integrated over a side, is at most `bounds` (sides,) times the cell's energy.
    """

    direct: Array
    adjoint: Array
    bounds: Array


def outflows(V: Space, domain: Domain, p: Array) -> Outflows:
    """On the domain's facets, for p as `Diffusion` has it."""
    points, cells, axes = domain.points(V), Domain(domain.rule).points(V), range(V.dim)
    geometry, inside = cell_geometry(V, points), cell_geometry(V, cells)
    slopes, normal = local_gradient(V, cells, inside, each_basis_function(V)), geometry.normal
    onward = continuation(V.element, cells, points)

    def outflow(p: Array) -> Array:
        flows = (p * slopes[:, d] if p.ndim == 2 else total(p[d, e] * slopes[:, e] for e in axes) for d in axes)
        return total(normal[d] * continued(points, onward, flow) for d, flow in enumerate(flows))

    spread, direct = continued(points, onward**2, p / inside.weights(cells)), outflow(p)
    spread = spread if p.ndim == 2 else total(normal[d] * spread[d, e] * normal[e] for d in axes for e in axes)
    adjoint = direct if p.ndim == 2 else outflow(p.swapaxes(0, 1))
    return Outflows(direct, adjoint, (geometry.weights(points) * spread).sum(0))


def continuation(element: Element, cells: QuadraturePoints, facets: QuadraturePoints) -> np.ndarray:
    """For each facet, the map from values at a cell's quadrature points to those of their fit on that facet."""
    (places,), weights = cells.rule()
    return element.values(facets.rule()[0]) @ weighted_fit(element.values(places), weights)


def continued(facets: QuadraturePoints, table: np.ndarray, values: Array) -> Array:
    table = table if values.shape[-2] > 1 else table.sum(2, keepdims=True)
    return contract(facets.pick(table), facets.of_cells(values))


def safe_penalty(V: Space, bounds: Array) -> Array:
    return SAFETY * len(V.mesh.cell.facets) * bounds


def penalty_matrix(V: Space, rule: Quadrature, p: Array) -> ElementMatrix:
    """The integrals of σ [u] [v] - {p du/dn} [v] - [u] {p dv/dn}, for p as `Diffusion` has it."""
    domain = Domain(rule, INTERIOR, 2)
    points, flows, symmetric = domain.points(V), outflows(V, domain, p), p.ndim == 2
    areas, bounds = cell_geometry(V, points).weights(points), by_side(flows.bounds[None])
    both = xp.abs(bounds).sum(0)
    shares = xp.abs(bounds)[::-1] / xp.where(both > 0, both, 1)
    jumps = by_node(local_values(V, points, each_basis_function(V)), signs(), areas.shape)
    averages, weighted = by_node(flows.direct, signs() * shares, areas.shape), jumps * by_side(areas)[0]
    adjoint = averages if symmetric else by_node(flows.adjoint, signs() * shares, areas.shape)
    penalty = safe_penalty(V, (shares**2 * bounds).sum(0))
    entries = contract(weighted, penalty * jumps - averages) - contract(adjoint, weighted)
    return sum_scalar(V, domain.patch(V), entries, None, symmetric)
