"""Lagrange elements whose nodes all belong to the cell."""

import dataclasses
from functools import cached_property

import numpy as np
from jax import Array

from jaxfem.base.drivers import xp
from jaxfem.reference.element import Element, Entities


@dataclasses.dataclass(frozen=True)
class Discontinuous(Element):
    name, continuous = "discontinuous", False

    @cached_property
    def entities(self) -> list[Entities]:
        return [Entities(np.arange(len(self.cell.vertices))[None], np.arange(self.size)[None])]


@dataclasses.dataclass(frozen=True)
class Constant(Discontinuous):
    """Degree 0. Its node is at the centre, and stands for the value on every facet."""

    @cached_property
    def points(self) -> np.ndarray:
        return np.mean(self.cell.vertices, axis=0)[None]

    @property
    def facet_nodes(self) -> np.ndarray:
        return np.zeros((len(self.cell.facets), 1), int)

    @property
    def vertex_nodes(self) -> np.ndarray:
        return np.zeros((len(self.cell.vertices), 0), int)

    def traced_values(self, point: Array) -> Array:
        return xp.ones(1, point.dtype)

    def _tabulate(self, points: np.ndarray, order: int) -> np.ndarray:
        table = np.zeros((1 + order * self.cell.dim, *points.shape[:-1], 1))
        table[0] = 1
        return table
