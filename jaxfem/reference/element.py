"""Lagrange elements: Basix on the host, and the same polynomials in `jax.numpy`."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import basix
import jax
import jax.numpy as jnp
import numpy as np
from basix.polynomials import tabulate_polynomial_set
from jax import Array

from jaxfem.base.arrays import matmul
from jaxfem.base.drivers import in_numpy, xp
from jaxfem.reference.cells import Cell
from jaxfem.reference.lattice import facet_nodes, find_nodes, lattice, lattice_weights


class Entities(NamedTuple):
    """A cell's vertices, edges, faces or itself: the `corners` of each, and the `nodes` inside it."""

    corners: np.ndarray
    nodes: np.ndarray


@dataclasses.dataclass(frozen=True)
class Element:
    cell: Cell
    degree: int
    spacing: str = "equispaced"
    name, shape, nodal, continuous = "", (), True, True

    @property
    def highest(self) -> int:
        """The degree for which quadrature is chosen."""
        return max(self.degree, 1)

    @cached_property
    def entities(self) -> list[Entities]:
        """The nodes inside one entity are those that weigh on exactly its vertices."""
        supports = lattice_weights(self.cell, self.degree) > 0
        kinds = (np.unique(supports[supports.sum(1) == span], axis=0) for span in np.unique(supports.sum(1)))
        return [
            Entities(
                *(np.nonzero(part)[1].reshape(len(kind), -1) for part in (kind, (kind[:, None] == supports).all(2)))
            )
            for kind in kinds
        ]

    @property
    def facet_nodes(self) -> np.ndarray:
        """Those on each facet, (facets, nodes a facet)."""
        return facet_nodes(self.cell, self.degree)

    @property
    def vertex_nodes(self) -> np.ndarray:
        """Those at each vertex, (vertices, 1 or 0)."""
        return find_nodes(self.lattice, self.degree * np.array(self.cell.vertices))[:, None]

    @cached_property
    def lattice(self) -> np.ndarray:
        return lattice(self.cell, self.degree)

    @property
    def size(self) -> int:
        return len(self.lattice)

    @property
    def affine(self) -> bool:
        """Whether the basis has constant gradients."""
        return self.degree == 1 and self.cell.simplex

    @cached_property
    def points(self) -> np.ndarray:
        """The nodes, (nodes, dim)."""
        if self.spacing == "equispaced":
            return self.lattice / self.degree
        return _snapped(self._from_basix[0])

    def values(self, points: np.ndarray) -> np.ndarray:
        """The basis (..., nodes) at reference points (..., dim)."""
        return self._tabulate(points, 0)[0]

    def gradients(self, points: np.ndarray) -> np.ndarray:
        """The basis' gradients (dim, ..., nodes) at reference points (..., dim)."""
        return self._tabulate(points, 1)[1:]

    def traced_values(self, point: Array) -> Array:
        """The basis (nodes,) at one reference point that may be traced."""
        if self.affine:
            return jnp.concatenate([1 - point.sum(keepdims=True), point])
        return matmul(self._orthogonal(jnp, point), self._from_orthogonal.astype(point.dtype))

    def values_and_slopes(self, points: Array) -> tuple[Array, Array]:
        """The basis (..., nodes) and its gradients (..., nodes, dim): at many points in NumPy, and at one in JAX."""
        if not in_numpy():
            return self.traced_values(points), jax.jacfwd(self.traced_values)(points)
        table = self._tabulate(np.asarray(points), 1).astype(points.dtype)
        return table[0], xp.moveaxis(table[1:], 0, -1)

    @cached_property
    def _from_basix(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, and each basis function's coefficients in Basix's polynomials, in our order.

        Only arrays are kept. Basix's objects cannot be pickled, and print a warning if they outlive Python.
        """

        def create(variant: Any) -> Any:
            return basix.create_element(basix.ElementFamily.P, basix_cell(self.cell), self.degree, variant)

        even = create(basix.LagrangeVariant.equispaced)
        order = find_nodes(np.rint(even.points * self.degree).astype(int), self.lattice)
        element = create(basix.LagrangeVariant.gll_warped) if self.spacing == "gll" else even
        return element.points[order], element.coefficient_matrix[order]

    def _tabulate(self, points: np.ndarray, order: int) -> np.ndarray:
        flat = np.array(points.reshape(-1, self.cell.dim), float, order="C")
        polynomials = tabulate_polynomial_set(
            basix_cell(self.cell), basix.PolysetType.standard, self.degree, order, flat
        )
        table = (self._from_basix[1] @ polynomials).swapaxes(1, 2)
        return _snapped(table).reshape(len(table), *points.shape[:-1], self.size)

    @cached_property
    def _from_orthogonal(self) -> np.ndarray:
        return np.linalg.inv(self._orthogonal(np, self.points))

    def _orthogonal(self, xp: Any, points: Any) -> Any:
        """Orthogonal polynomials (..., nodes) that span the element: Legendre's, or Dubiner's on a simplex.

        Each factor is a Jacobi polynomial P(alpha, 0) in homogeneous form, so nothing is divided by zero.
        """
        product: Any = 1
        for axis in range(self.cell.dim):
            wanted = self.lattice[:, axis]
            alpha = (2 * self.lattice[:, :axis].sum(1) + axis) * self.cell.simplex
            room = 1 - points[..., axis + 1 :].sum(-1, keepdims=True) * self.cell.simplex
            y = 2 * points[..., axis : axis + 1] - room
            before, current = 1, ((alpha + 2) * y + alpha * room) / 2
            factor = xp.where(wanted == 0, 1, current)
            for n in range(2, self.degree + 1):
                s = 2 * n + alpha
                rise = (s - 1) * (s * (s - 2) * y + alpha**2 * room) * current
                fall = 2 * (n + alpha - 1) * (n - 1) * s * room**2 * before
                before, current = current, (rise - fall) / (2 * n * (n + alpha) * (s - 2))
                factor = xp.where(wanted == n, current, factor)
            product = product * factor
        return product


def basix_cell(cell: Cell) -> Any:
    return basix.CellType["interval" if cell.dim == 1 else cell.name]


def _snapped(table: np.ndarray) -> np.ndarray:
    """Make near-whole numbers whole: a basis function must be exactly zero on the far facets."""
    whole = np.rint(table)
    return np.where(np.abs(table - whole) < 1e-14, whole, table)
