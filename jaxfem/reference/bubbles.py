"""The polynomials of a higher degree that vanish at an element's nodes. The element's error is mostly among them."""

import dataclasses
from functools import cached_property

import numpy as np

from jaxfem.reference.element import Element
from jaxfem.reference.lattice import facet_nodes, nearest_nodes


@dataclasses.dataclass(frozen=True)
class Bubbles:
    """They stand in for an `Element` in the kernels. Each vanishes on the facets that its own node is not on."""

    base: Element
    affine = False

    @cached_property
    def rich(self) -> Element:
        """One degree more is blind to half of a symmetric error. In 3D, two more would be too many functions."""
        return Element(self.base.cell, self.base.degree + (2 if self.base.cell.dim < 3 else 1), "gll")

    @cached_property
    def nodes(self) -> np.ndarray:
        taken = nearest_nodes(self.base.cell, self.base.degree, self.rich.degree)
        return np.setdiff1d(np.arange(self.rich.size), taken)

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def on_facets(self) -> np.ndarray:
        """Which of them (facets, bubbles) are not zero on each facet."""
        return np.array([np.isin(self.nodes, nodes) for nodes in facet_nodes(self.base.cell, self.rich.degree)])

    def values(self, points: np.ndarray) -> np.ndarray:
        return self.rich.values(points) @ self._coefficients

    def gradients(self, points: np.ndarray) -> np.ndarray:
        return self.rich.gradients(points) @ self._coefficients

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """Each is a basis function less its interpolant."""
        interpolants = self.base.values(self.rich.points) @ self.rich.values(self.base.points)
        return (np.eye(self.rich.size) - interpolants)[:, self.nodes]
