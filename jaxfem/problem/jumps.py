"""Terms in the jump of u across facets that have two sides."""

from typing import Any

import numpy as np
from jax import Array

from jaxfem.assembly.sums import sum_scalar
from jaxfem.base.arrays import contract
from jaxfem.base.drivers import xp
from jaxfem.base.tracing import real
from jaxfem.problem.forms import by_side
from jaxfem.problem.term import Domain
from jaxfem.spaces.basis import each_basis_function, local_values
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.space import Space
from jaxfem.sparsity.element_matrix import ElementMatrix


def signs() -> np.ndarray:
    """Those with which the two sides count in a jump."""
    return np.array([1, -1], real())[:, None, None]


def by_node(values: Array, factors: Any, grid: tuple[int, ...]) -> Array:
    """Values (nodes, points, 2 × facets) times factors (2, points, facets), as (nodes × 2, points, facets)."""
    sided = xp.broadcast_to(values, (len(values), *grid)).reshape(len(values), grid[0], 2, -1).swapaxes(1, 2)
    return (sided * factors).reshape(-1, grid[0], grid[1] // 2)


def exchange_matrix(V: Space, domain: Domain, rates: Array) -> ElementMatrix:
    """Each side loses a rate times its excess over the other. The rates are (points, facets), or such for each side."""
    points = domain.points(V)
    values, areas = local_values(V, points, each_basis_function(V)), cell_geometry(V, points).weights(points)
    jumps, tested = (by_node(values, signs() * factor, areas.shape) for factor in (1, rates * by_side(areas)[0]))
    return sum_scalar(V, domain.patch(V), contract(jumps, tested).swapaxes(0, 1), None, rates.ndim == 2)
