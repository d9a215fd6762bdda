"""What every part of an equation offers. Nodal values are (nodes, width)."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxfem.base.drivers import once_a_call, xp
from jaxfem.base.pytree import pytree
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.quadrature_points import QuadraturePoints, in_cells, on_facets
from jaxfem.spaces.space import Space
from jaxfem.sparsity.layout import multiply
from jaxfem.sparsity.matrix import Matrix


class Domain(NamedTuple):
    """Where a term is integrated, and by which rule: over the cells, or over the facets of named boundaries."""

    rule: Quadrature
    boundary: str | tuple[str, ...] | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (self.boundary,) if isinstance(self.boundary, str) else self.boundary or ()

    @once_a_call
    def points(self, V: Space) -> QuadraturePoints:
        if self.boundary is None:
            return in_cells(V, self.rule)
        sides = [V.boundary(name).sides for name in self.names]
        return on_facets(V, self.rule, sides[0] if len(sides) == 1 else xp.concatenate(sides))

    def owners(self, V: Space) -> np.ndarray:
        """For each facet, the place of its boundary among the names."""
        return np.repeat(np.arange(len(self.names), dtype=np.int32), [len(V.boundary(n).sides) for n in self.names])


class Term(Protocol):
    """A part of the residual that depends on u. It is `linear` if its tangent does not."""

    @property
    def linear(self) -> bool: ...

    def residual(self, V: Space, u: Array) -> Array: ...

    def tangent(self, V: Space, u: Array) -> Matrix: ...

    def doubtful(self, V: Space, u: Array) -> Array:
        """Whether it could leave a held mesh's matrix singular, by a conductivity of zero or a negative reaction."""


class Load(Protocol):
    """A part of the right-hand side."""

    def vector(self, V: Space) -> Array: ...


@pytree
class AssembledTerm:
    """A u, for a matrix that is already summed."""

    matrix: Matrix
    doubt: Any = False
    linear = True

    def residual(self, V: Space, u: Array) -> Array:
        return multiply(V.layout, self.matrix, u)

    def tangent(self, V: Space, u: Array) -> Matrix:
        return self.matrix

    def doubtful(self, V: Space, u: Array) -> Array:
        return self.doubt


@pytree
class Shifted:
    """A term as a function of the change from `origin`."""

    term: Term
    origin: Array

    @property
    def linear(self) -> bool:
        return self.term.linear

    def residual(self, V: Space, u: Array) -> Array:
        return self.term.residual(V, self.origin + u)

    def tangent(self, V: Space, u: Array) -> Matrix:
        return self.term.tangent(V, self.origin + u)

    def doubtful(self, V: Space, u: Array) -> Array:
        return self.term.doubtful(V, self.origin + u)


@pytree
class AssembledLoad:
    values: Array

    def vector(self, V: Space) -> Array:
        return self.values
