"""What every part of an equation offers. Vectors are (n_dofs, width)."""

import abc
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from jaxfem.base.drivers import once_a_call, xp
from jaxfem.base.pytree import pytree
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.fields import BACK, Solved, lead, part_sides
from jaxfem.spaces.quadrature_points import QuadraturePoints, in_cells, on_both_sides, on_facets
from jaxfem.spaces.space import Space
from jaxfem.sparsity.element_matrix import Patch
from jaxfem.sparsity.layout import AnyMatrix, multiply


class Domain(NamedTuple):
    """Where a term is integrated, and by which rule: over the cells, or over one or two `sides` of named facets."""

    rule: Quadrature
    boundary: str | tuple[str, ...] | None = None
    sides: int = 1

    @property
    def names(self) -> tuple[str, ...]:
        return (self.boundary,) if isinstance(self.boundary, str) else self.boundary or ()

    @once_a_call
    def points(self, V: Solved) -> QuadraturePoints:
        W = lead(V)
        if self.boundary is None:
            return in_cells(W, self.rule)
        if self.sides == 2:
            return on_both_sides(W, self.rule, self.side_numbers(W).reshape(2, -1))
        return on_facets(W, self.rule, self.side_numbers(W))

    def side_numbers(self, V: Space) -> Array:
        """In the order of the points' cells."""
        sides = [xp.asarray(part_sides(V, name)[side]) for side in range(self.sides) for name in self.names]
        return sides[0] if len(sides) == 1 else xp.concatenate(sides)

    def patch(self, V: Solved, fields: tuple[int, ...] = (0,)) -> Patch:
        return V.layout.patch(self.names, self.sides, fields)

    def owners(self, V: Space) -> np.ndarray:
        """For each facet, the place of its boundary among the names."""
        return np.repeat(np.arange(len(self.names), dtype=np.int32), [len(V.boundary(n).sides) for n in self.names])


def faces(V: Space, rule: Quadrature, name: str) -> Domain:
    """Where a condition on a part acts. Across a jump, that is on the face of each side."""
    return Domain(rule, (name, name + BACK) if True in V.jumps_on(name) else name)


class Term(Protocol):
    """A part of the residual that depends on u. It is `linear` if its tangent does not."""

    @property
    def linear(self) -> bool: ...

    def residual(self, V: Any, u: Array) -> Array: ...

    def tangent(self, V: Any, u: Array) -> AnyMatrix: ...

    def doubtful(self, V: Any, u: Array) -> Array:
        """Whether it could leave a held mesh's matrix singular, by a conductivity of zero or a negative reaction."""


class Load(Protocol):
    """A part of the right-hand side."""

    def vector(self, V: Any) -> Array: ...


class LinearTerm(abc.ABC):
    """A term that makes its matrix without differentiation."""

    linear = True

    @abc.abstractmethod
    def matrix(self, V: Space) -> AnyMatrix: ...

    def residual(self, V: Space, u: Array) -> Array:
        return multiply(V.layout, self.matrix(V), u)

    def tangent(self, V: Space, u: Array) -> AnyMatrix:
        return self.matrix(V)


@pytree
class AssembledTerm:
    """A u, for a matrix that is already summed."""

    matrix: AnyMatrix
    doubt: Any = False
    linear = True

    def residual(self, V: Any, u: Array) -> Array:
        return multiply(V.layout, self.matrix, u)

    def tangent(self, V: Any, u: Array) -> AnyMatrix:
        return self.matrix

    def doubtful(self, V: Any, u: Array) -> Array:
        return self.doubt


@pytree
class Shifted:
    """A term as a function of the change from `origin`."""

    term: Term
    origin: Array

    @property
    def linear(self) -> bool:
        return self.term.linear

    def residual(self, V: Any, u: Array) -> Array:
        return self.term.residual(V, self.origin + u)

    def tangent(self, V: Any, u: Array) -> AnyMatrix:
        return self.term.tangent(V, self.origin + u)

    def doubtful(self, V: Any, u: Array) -> Array:
        return self.term.doubtful(V, self.origin + u)


@pytree
class AssembledLoad:
    values: Array

    def vector(self, V: Any) -> Array:
        return self.values
