"""Where fields are evaluated: at a rule's points in cells or on facets, or at the nodes."""

import functools
from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.arrays import contract, take
from jaxfem.base.drivers import once_a_call, xp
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
        return _reference_points(self.cell, self.source, self.lie_on_facets)

    def of_cells(self, per_cell: Any) -> Array:
        """The points' entries of an array whose last axis is over all cells."""
        return xp.asarray(per_cell) if self.cells is None else xp.asarray(per_cell)[..., self.cells]

    def pick(self, tables: np.ndarray) -> Any:
        """From one table a variant, the table of each point, on a last axis; or the only one."""
        return (
            tables[0]
            if self.variants is None
            else take(as_real(tables), self.variants).transpose(*range(1, tables.ndim), 0)
        )

    @once_a_call
    def basis(self, element: Element) -> Any:
        """The basis functions' values, (points, nodes[, cells])."""
        return self.pick(_tables(element, self.cell, self.source, self.lie_on_facets, gradients=False))

    @once_a_call
    def basis_gradients(self, element: Element) -> list[Any]:
        """For each reference axis, the derivatives (points, nodes[, cells]). One point if they are constant."""
        return [
            self.pick(table) for table in _tables(element, self.cell, self.source, self.lie_on_facets, gradients=True)
        ]

    def gather(self, nodes: Any, values: Array) -> Array:
        """Values (all nodes, ...) at the `nodes` (k, all cells) of the points' cells, as (..., k, cells)."""
        return take(values, self.of_cells(nodes)).transpose(*range(2, values.ndim + 1), 0, 1)

    def values(self, V: Space, u: Array) -> Array:
        """A function on V, (nodes, ...), at the points."""
        return contract(self.basis(V.element), self.gather(V.cell_nodes, u))

    def slopes(self, element: Element, local: Array) -> list[Array]:
        """Derivatives along each reference axis, from local values (..., k, cells)."""
        # Differences keep a large common value from swamping the slope.
        offsets = local[..., 1:, :] - local[..., :1, :]
        return [contract(table[:, 1:], offsets) for table in self.basis_gradients(element)]


@functools.lru_cache(64)
def _reference_points(cell: Cell, source: Quadrature | Element, on_facets: bool) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(source, Element):
        return source.points[:, None], np.ones(1)
    if on_facets:
        return facet_rule(source, cell)
    points, weights = cell_rule(source, cell)
    return points[None], weights


@functools.lru_cache(64)
def _tables(element: Element, cell: Cell, source: Quadrature | Element, on_facets: bool, gradients: bool) -> np.ndarray:
    points = _reference_points(cell, source, on_facets)[0]
    return element.gradients(points[:, : 1 if element.affine else None]) if gradients else element.values(points)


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
    numbers = xp.asarray(numbers)
    return QuadraturePoints(numbers // per_cell, numbers % per_cell, V.mesh.cell, source)
