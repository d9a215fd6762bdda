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
from jaxfem.reference.mapped import MappedElement
from jaxfem.reference.quadrature import Quadrature, cell_rule, facet_rule
from jaxfem.spaces.space import Space, require_space

Source = Quadrature | Element | MappedElement | tuple[tuple[float, ...], ...]


@pytree
class QuadraturePoints:
    """The same few reference points in each of many cells. Arrays over points are (..., points, cells).

    `cells` is None for all of them. On facets, and at nodes, the points are one of several variants:
    those of one facet, or one node. `source` is the rule, or the element whose unknowns are taken at them, or the
    points themselves. If `two_sided`, all facets' first sides are followed by their second, with the same points.
    """

    cells: Array | None
    variants: Array | None
    cell: Cell = static()
    source: Source = static()
    two_sided: bool = static(default=False)

    @property
    def lie_on_facets(self) -> bool:
        return self.variants is not None and not isinstance(self.source, Element)

    @property
    def _kind(self) -> tuple[Any, ...]:
        return self.cell, self.source, self.lie_on_facets, self.two_sided

    def rule(self) -> tuple[np.ndarray, np.ndarray]:
        """Reference points (variants, points, dim) and their weights (points,)."""
        return _reference_points(*self._kind)

    def of_cells(self, per_cell: Any) -> Array:
        """The points' entries of an array whose last axis is over all cells."""
        return xp.asarray(per_cell) if self.cells is None else xp.asarray(per_cell)[..., self.cells]

    def side_numbers(self) -> Any:
        """For points on facets."""
        cells, variants, count = xp.asarray(self.cells), xp.asarray(self.variants), len(self.cell.facets)
        return cells * count + variants // (len(self.rule()[0]) // count)

    def pick(self, tables: np.ndarray) -> Any:
        """From one table for each variant or facet, the table of each point, on a last axis; or the only one."""
        if self.variants is None:
            return tables[0]
        tables = tables.repeat(len(self.rule()[0]) // len(tables), axis=0)
        return take(as_real(tables), self.variants).transpose(*range(1, tables.ndim), 0)

    @once_a_call
    def basis(self, element: Any) -> Any:
        """The basis functions' values, (points, nodes[, cells])."""
        return self.pick(_tables(element, self._kind, gradients=False))

    @once_a_call
    def basis_gradients(self, element: Any) -> list[Any]:
        """For each reference axis, the derivatives (points, nodes[, cells]). One point if they are constant."""
        return [self.pick(table) for table in _tables(element, self._kind, gradients=True)]

    def gather(self, nodes: Any, values: Array) -> Array:
        """Values (all nodes, ...) at the `nodes` (k, all cells) of the points' cells, as (..., k, cells)."""
        return take(values, self.of_cells(nodes)).transpose(*range(2, values.ndim + 1), 0, 1)

    def slopes(self, element: Element, local: Array) -> list[Array]:
        """Derivatives along each reference axis, from local values (..., k, cells)."""
        if element.size == 1:
            return [xp.zeros_like(local)] * self.cell.dim
        # Differences keep a large common value from swamping the slope.
        offsets = local[..., 1:, :] - local[..., :1, :]
        return [contract(table[:, 1:], offsets) for table in self.basis_gradients(element)]


@functools.lru_cache(64)
def _reference_points(cell: Cell, source: Source, on_facets: bool, turned: bool) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(source, Quadrature):
        points, weights = facet_rule(source, cell, turned) if on_facets else cell_rule(source, cell)
        return points if on_facets else points[None], weights
    if isinstance(source, MappedElement):
        points = source.tables.places[source.facet_places if on_facets else None]
    else:
        points = source.points[:, None] if isinstance(source, Element) else np.array([source])
    return points, np.ones(points.shape[1])


@functools.lru_cache(64)
def _tables(element: Any, kind: tuple[Any, ...], gradients: bool) -> np.ndarray:
    points = _reference_points(*kind)[0]
    return element.gradients(points[:, : 1 if element.affine else None]) if gradients else element.values(points)


def default_rule(V: Space, extra: int = 0) -> Quadrature:
    """Exact for the mass matrix on straight cells, which keeps the full order for smooth coefficients."""
    return Quadrature("gauss", 2 * (V.element.highest + V.mesh.geometry.degree - 1) + V.axisymmetric + extra)


def choose_rule(V: Space, quadrature: Quadrature | None, extra: int = 0) -> Quadrature:
    require_space(V)
    if quadrature is not None and not isinstance(quadrature, Quadrature):
        raise TypeError(f"quadrature must be gauss(n), lobatto(n) or clenshaw_curtis(n), not {quadrature!r}.")
    return quadrature or default_rule(V, extra)


def in_cells(V: Space, rule: Source, cells: Any = None) -> QuadraturePoints:
    return QuadraturePoints(cells, None, V.mesh.cell, rule)


def on_facets(V: Space, rule: Quadrature | MappedElement, sides: Any) -> QuadraturePoints:
    return _numbered(V, sides, len(V.mesh.cell.facets), rule)


def on_both_sides(V: Space, rule: Quadrature, sides: Any) -> QuadraturePoints:
    """For facets' sides (2, n). The second side's points start at the first's first corner, and run the same way."""
    cell, count = V.mesh.cell, len(V.mesh.cell.facets[0])
    cells, facets = xp.divmod(xp.asarray(sides), len(cell.facets))
    first, second = xp.asarray(V.cell_points)[take(np.array(cell.facets, np.int32), facets), cells[..., None]]
    start, following = (xp.argmax(second == first[:, k % count, None], axis=1).astype(np.int32) for k in range(2))
    turns = xp.stack([0 * start, 2 * start + (following != (start + 1) % count)])
    return QuadraturePoints(cells.ravel(), (2 * count * facets + turns).ravel(), cell, rule, two_sided=True)


def at_nodes(V: Space, homes: Any) -> QuadraturePoints:
    return _numbered(V, homes, V.element.size, V.element)


def _numbered(V: Space, numbers: Any, per_cell: int, source: Source) -> QuadraturePoints:
    numbers = xp.asarray(numbers)
    return QuadraturePoints(numbers // per_cell, numbers % per_cell, V.mesh.cell, source)
