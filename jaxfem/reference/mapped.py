"""Basix's other elements. Their unknowns are moments over edges, faces and cells, and a map takes them to each cell."""

import dataclasses
import functools
from typing import Any, NamedTuple

import basix
import numpy as np

from jaxfem.reference.cells import Cell
from jaxfem.reference.element import Element, Entities, basix_cell
from jaxfem.reference.lattice import find_nodes


class Tables(NamedTuple):
    """What we keep of Basix's element, whose objects cannot be pickled. v counts the components of its values.

    Attributes:
        basis: (v, nodes, k), each function at the nodes of the Lagrange element `scalar`, which holds it exactly.
        entities: for each kind that has unknowns. Their corners run round a face.
        turns: for each of those, the matrices (ways, n, n) that make its functions agree with the neighbours', for each
            way in which it can be turned; or None if there is nothing to turn.
        places, moments: points (p, dim), and the matrix (k, v, p) that gives the unknowns from the values there.
        owners: (p, vertices), the corners of each point's entity.
    """

    mapping: str
    scalar: Element
    basis: np.ndarray
    entities: list[Entities]
    turns: list[np.ndarray | None]
    places: np.ndarray
    moments: np.ndarray
    owners: np.ndarray


@dataclasses.dataclass(frozen=True)
class MappedElement:
    """`family` and `variant` are Basix's names, and `name` is the user's."""

    cell: Cell
    degree: int
    family: str
    variant: str
    name: str
    nodal, affine, continuous = False, False, False

    @property
    def tables(self) -> Tables:
        return _from_basix(self.cell, self.degree, self.family, self.variant)

    @property
    def size(self) -> int:
        return len(self.tables.moments)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of its values."""
        return () if self.tables.mapping == "identity" else (self.cell.dim,)

    @property
    def highest(self) -> int:
        return self.tables.scalar.degree

    @property
    def entities(self) -> list[Entities]:
        return self.tables.entities

    @property
    def points(self) -> np.ndarray:
        """For each unknown, the middle of its entity."""
        return self._supports @ np.array(self.cell.vertices) / self._supports.sum(1, keepdims=True)

    @property
    def facet_nodes(self) -> np.ndarray:
        return self._within_facets(self._supports)

    @property
    def facet_places(self) -> np.ndarray:
        """Which of the `places` each facet's unknowns read."""
        return self._within_facets(self.tables.owners)

    @property
    def vertex_nodes(self) -> np.ndarray:
        return np.zeros((len(self.cell.vertices), 0), int)

    def values(self, points: np.ndarray) -> np.ndarray:
        """The basis (..., v × points, k) at reference points (..., points, dim): one component after another."""
        return self._from_scalar(self.tables.scalar.values(points))

    def gradients(self, points: np.ndarray) -> np.ndarray:
        return self._from_scalar(self.tables.scalar.gradients(points))

    def _from_scalar(self, table: np.ndarray) -> np.ndarray:
        return np.concatenate([table @ component for component in self.tables.basis], axis=-2)

    @property
    def _supports(self) -> np.ndarray:
        supports = np.zeros((self.size, len(self.cell.vertices)), bool)
        for corners, nodes in self.entities:
            supports[nodes[:, :, None], corners[:, None]] = True
        return supports

    def _within_facets(self, supports: np.ndarray) -> np.ndarray:
        return np.array([np.flatnonzero(~np.delete(supports, facet, 1).any(1)) for facet in self.cell.facets])


@functools.lru_cache(32)
def _from_basix(cell: Cell, degree: int, family: str, variant: str) -> Tables:
    kind = basix_cell(cell)
    element: Any = basix.create_element(basix.ElementFamily[family], kind, degree, basix.LagrangeVariant[variant])
    scalar = Element(cell, element.embedded_superdegree, "gll")
    ours = find_nodes(np.array(cell.vertices), np.rint(basix.geometry(kind)).astype(int))
    entities, turns, owners = [], [], []
    for dim, listed in enumerate(basix.topology(kind)):
        corners, nodes = ours[np.array(listed)], np.array(element.entity_dofs[dim], int)
        owners += [np.isin(range(len(ours)), own) for own, places in zip(corners, element.x[dim]) for _ in places]
        if nodes.size:
            entities.append(
                Entities(corners[:, [0, 1, 3, 2]] if dim == 2 and corners.shape[1] == 4 else corners, nodes)
            )
            turns.append(_turns(element, corners.shape[1]) if 0 < dim < cell.dim else None)
    basis = element.tabulate(0, np.ascontiguousarray(scalar.points))[0].transpose(2, 0, 1)
    moments = np.array(element.interpolation_matrix).reshape(element.dim, len(basis), -1)
    places = np.array(element.points)
    return Tables(element.map_type.name, scalar, basis, entities, turns, places, moments, np.array(owners))


def _turns(element: Any, corners: int) -> np.ndarray:
    """In the order of `mesh.numbering.turn_codes`: by the rotations, and then by whether it is mirrored."""
    *rotation, mirror = element.entity_transformations()[{2: "interval", 3: "triangle", 4: "quadrilateral"}[corners]]
    rotations = [np.linalg.matrix_power(step, -count) for step in rotation for count in range(corners)]
    table = np.array(
        [flip @ turn for turn in rotations or [np.eye(len(mirror))] for flip in (np.eye(len(mirror)), mirror)]
    )
    return np.where(np.abs(table) < 1e-13, 0, table)
