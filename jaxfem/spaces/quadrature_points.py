"""Where fields are evaluated: at a rule's points in cells or on facets, or at the nodes."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.arrays import contract, take
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import as_real
from jaxfem.reference.cells import Cell
from jaxfem.reference.element import Element
from jaxfem.reference.quadrature import Quadrature, cell_rule, facet_rule
from jaxfem.spaces.space import Space, require_space


@pytree
class QuadraturePoints:
    """The same few reference points in each of many cells. Arrays over points are (..., points, cells).

    `cells` is None for all of them. On facets, and at nodes, the points are one of several variants:
    those of one facet, or one node. `source` is the rule, or the element whose nodes they are.
    """

    cells: Array | None
    variants: Array | None
    cell: Cell = static()
    source: Quadrature | Element = static()

    @property
    def lie_on_facets(self) -> bool:
        return self.variants is not None and isinstance(self.source, Quadrature)

    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Reference points (variants, points, dim) and their weights (points,)."""
        if isinstance(self.source, Element):
            return self.source.points[:, None], np.ones(1)
        if self.lie_on_facets:
            return facet_rule(self.source, self.cell)
        points, weights = cell_rule(self.source, self.cell)
        return points[None], weights

    def of_cells(self, per_cell: Any) -> Array:
        """The points' entries of an array whose last axis is over all cells."""
        return jnp.asarray(per_cell) if self.cells is None else jnp.asarray(per_cell)[..., self.cells]

    def pick(self, tables: np.ndarray) -> Any:
        """From one table a variant, the table of each point, on a last axis; or the only one."""
        return tables[0] if self.variants is None else jnp.moveaxis(take(as_real(tables), self.variants), 0, -1)

    def basis(self, element: Element) -> Any:
        """The basis functions' values, (points, nodes[, cells])."""
        return self.pick(element.values(self.rule()[0]))

    def basis_gradients(self, element: Element) -> list[Any]:
        """For each reference axis, the derivatives (points, nodes[, cells]). One point if they are constant."""
        points = self.rule()[0][:, : 1 if element.affine else None]
        return [self.pick(table) for table in element.gradients(points)]

    def gather(self, nodes: Any, values: Array) -> Array:
        """Values (all nodes, ...) at the `nodes` (k, all cells) of the points' cells, as (..., k, cells)."""
        return jnp.moveaxis(take(values, self.of_cells(nodes)), (0, 1), (-2, -1))

    def values(self, V: Space, u: Array) -> Array:
        """A function on V, (nodes, ...), at the points."""
        return contract(self.basis(V.element), self.gather(V.cell_nodes, u))

    def slopes(self, element: Element, local: Array) -> list[Array]:
        """Derivatives along each reference axis, from local values (..., k, cells)."""
        # Differences keep a large common value from swamping the slope.
        offsets = local[..., 1:, :] - local[..., :1, :]
        return [contract(table[:, 1:], offsets) for table in self.basis_gradients(element)]


def default_rule(V: Space, extra: int = 0) -> Quadrature:
    """Exact for the mass matrix on straight cells, which keeps the full order for smooth coefficients."""
    return Quadrature("gauss", 2 * (V.degree + V.mesh.geometry.degree - 1) + extra)


def choose_rule(V: Space, quadrature: Quadrature | None, extra: int = 0) -> Quadrature:
    require_space(V)
    if quadrature is not None and not isinstance(quadrature, Quadrature):
        raise TypeError(f"quadrature must be gauss(n), lobatto(n) or clenshaw_curtis(n), not {quadrature!r}.")
    return quadrature or default_rule(V, extra)


def in_cells(V: Space, rule: Quadrature, cells: Any = None) -> QuadraturePoints:
    return QuadraturePoints(cells, None, V.mesh.cell, rule)


def on_facets(V: Space, rule: Quadrature, sides: Any) -> QuadraturePoints:
    return _numbered(V, sides, len(V.mesh.cell.facets), rule)


def at_nodes(V: Space, homes: Any) -> QuadraturePoints:
    return _numbered(V, homes, V.element.size, V.element)


def _numbered(V: Space, numbers: Any, per_cell: int, source: Quadrature | Element) -> QuadraturePoints:
    return QuadraturePoints(numbers // per_cell, numbers % per_cell, V.mesh.cell, source)
