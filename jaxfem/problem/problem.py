"""inertia d²u/dt² + capacity du/dt + residual(u) = 0, under constraints."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from jaxfem.base.arrays import all_finite, total
from jaxfem.base.containment import contained
from jaxfem.base.drivers import compiled, each_row, stop_gradient, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import is_traced, opaque, real
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.scales import lost_to_rounding
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.term import AssembledLoad, AssembledTerm, LinearTerm, Load, Shifted, Term
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.fields import Solved, grouping_of, lead
from jaxfem.sparsity.layout import AnyMatrix, diagonal
from jaxfem.sparsity.tangent import Tangent

T = TypeVar("T")


@pytree
class Problem:
    """All that the equations consume. It holds arrays and traced functions only, so it can cross `jit`.

    The first term is the one in the cells. The masses `capacity` and `inertia` are None in a steady problem.
    The rate of a `storage`, which need not be linear, stands in place of the capacity's term.
    """

    V: Solved
    terms: tuple[Term, ...]
    loads: tuple[Load, ...]
    constraints: Constraints
    rule: Quadrature = static()
    capacity: Term | None = None
    inertia: Term | None = None
    storage: WeakForm | None = None

    @property
    def linear(self) -> bool:
        return all(term.linear for term in self.terms)

    def load(self) -> Array:
        return _sum_loads(self.V, self.loads)

    def residual(self, u: Array) -> Array:
        return total(term.residual(self.V, u) for term in self.terms) - self.load()

    def residual_and_size(self, u: Array) -> tuple[Array, Array]:
        """The residual, and for each component the most that one cell of a form adds to a row."""
        term, *others = self.terms
        count = len(grouping_of(self.V))
        term, at = (term.term, term.origin + u) if isinstance(term, Shifted) and count > 1 else (term, u)
        if not isinstance(term, WeakForm):
            return self.residual(u), xp.zeros(count, u.dtype)
        residual, size = term.residual_and_size(self.V, at)
        return total([residual, *(other.residual(self.V, u) for other in others)]) - self.load(), size

    def gross_residual(self, u: Array) -> Array:
        """The magnitudes that a form's cells add to each row, of which the residual keeps a few roundings."""
        term = self.terms[0]
        return term.gross_residual(self.V, u) if isinstance(term, WeakForm) else xp.zeros_like(u)

    def tangent(self, u: Array) -> AnyMatrix:
        return total(term.tangent(self.V, u) for term in self.terms)

    def doubtful(self, u: Array) -> Array:
        """Whether the coefficients allow a singular matrix at u. A mass rules that out wherever it is not zero."""
        V, terms, masses, u = stop_gradient((self.V, self.terms, (self.capacity, self.inertia), u))
        doubt = total(term.doubtful(V, u) for term in terms)
        matrices = [mass.tangent(V, u) for mass in masses if mass is not None]
        return doubt & (diagonal(V.layout, total(matrices))[:, 0] == 0).any() if matrices else doubt

    def linearised(self, u: Array) -> Tangent:
        """The tangent at u, to solve with."""
        if not any(isinstance(term, WeakForm) for term in self.terms):
            return Tangent(self.V.layout, self.tangent(u), None, self.doubtful(u))
        frozen, at = stop_gradient((self, u))

        def product(x: Array) -> Array:
            return jax.jvp(self.residual, (u,), (x,))[1]

        return Tangent(self.V.layout, frozen.tangent(at), product, self.doubtful(u))

    def lost_to_rounding(self, *fields: Array) -> Array:
        """Only an assembled problem of p and q has this fault. A form's residual does not come from its matrix."""
        if not isinstance(self.terms[0], AssembledTerm) or self.V.is_complex:
            return xp.zeros((), bool)
        matrix, stacked = stop_gradient((self.tangent(fields[0]), xp.stack(fields)))
        return each_row(lambda u: lost_to_rounding(self.V.layout, matrix, u))(stacked).any()

    def hidden_from_folding(self) -> "Problem":
        """For the start of a compiled function, in case its caller closed over the space: see `opaque`."""
        return replace(self, V=opaque(self.V))

    def assembled(self, may_tangle: bool | None = None) -> "Problem":
        """The same problem with its loads and its p, q and Robin terms summed, once for all that follows.

        Called by itself, it is compiled apart from the solver, which then serves any form of coefficient.
        `may_tangle` says whether a traced move may have tangled the cells. By default a traced space says so.
        """
        fast = tuple(term for term in self.terms if isinstance(term, LinearTerm))
        others = tuple(term for term in self.terms if not isinstance(term, LinearTerm))
        masses: list[Any] = [() if mass is None else (mass,) for mass in (self.capacity, self.inertia)]
        may_tangle = is_traced(lead(self.V).corners) if may_tangle is None else may_tangle
        load, (summed, capacity, inertia) = _assemble(self.V, self.loads, [fast, *masses], may_tangle=may_tangle)
        terms = others if summed is None else (*others, summed)
        return replace(self, terms=terms, loads=(load,), capacity=capacity, inertia=inertia)


@compiled
def _assemble(
    V: Solved, loads: tuple[Load, ...], groups: list[tuple[Any, ...]], *, may_tangle: bool
) -> tuple[AssembledLoad, list[AssembledTerm | None]]:
    V = opaque(V)

    def summed(function: Callable[[Solved, Any], T], parts: Any) -> T:
        """A traced move may tangle one member's cells, and their NaN must not reach the others' gradients."""
        return (contained(function, _is_finite) if may_tangle else function)(V, parts)

    terms = [
        AssembledTerm(summed(_sum_matrices, group), total(term.doubtful(V) for term in group)) if group else None
        for group in groups
    ]
    return AssembledLoad(summed(_sum_loads, loads)), terms


def _is_finite(tree: Any) -> Array:
    return ~total(~all_finite(leaf) for leaf in jax.tree.leaves(tree))


def _sum_matrices(V: Solved, terms: tuple[Any, ...]) -> AnyMatrix:
    return total(term.matrix(V) for term in terms)


def _sum_loads(V: Solved, loads: tuple[Load, ...]) -> Array:
    vector = total(load.vector(V) for load in loads) if loads else xp.zeros((), real())
    return xp.broadcast_to(vector, (V.n_dofs, V.width))
