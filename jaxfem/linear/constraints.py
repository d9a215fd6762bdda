"""What a solution must satisfy beside its equations."""

import functools
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxfem.base.arrays import tally, total
from jaxfem.base.drivers import at, xp
from jaxfem.base.pytree import pytree, static
from jaxfem.base.tracing import as_real
from jaxfem.linear.border import Border
from jaxfem.linear.mean import Mean
from jaxfem.sparsity.components import Components
from jaxfem.sparsity.layout import subtract_near_boundary
from jaxfem.sparsity.tangent import Tangent


class Unknowns(NamedTuple):
    """A vector, and a few numbers for each border."""

    u: Array
    borders: tuple[Array, ...] = ()


@pytree
class Constraints:
    """u = C z + g, where the solvers find z. C keeps the `free` values, and g is `values`. Both are vectors.

    `nodes` lists the rows at which g is to be lifted, perhaps more than once. They lie on named parts, unless they
    may be `anywhere`. A mean is the last of the `borders`.
    """

    free: Array
    values: Array
    nodes: Array
    borders: tuple[Border, ...] = ()
    anywhere: bool = static(default=False)

    @property
    def mean(self) -> Mean | None:
        return next((border for border in self.borders if isinstance(border, Mean)), None)

    @property
    def untied(self) -> Array:
        """The free values that no border ties. Each of these has an equation of its own."""
        return functools.reduce(lambda free, border: free & ~border.tied, self._tying, self.free)

    @property
    def pinned(self) -> tuple[Border, ...]:
        """The borders whose pins are needed, which they are not once another border holds the matrix."""
        return () if self._tying else self.borders

    @property
    def solved_for(self) -> Array:
        if not self.pinned:
            return self.untied
        pins = np.concatenate([border.pins() for border in self.pinned])
        return at(self.free)[np.unravel_index(pins, self.free.shape)].set(False)

    def with_contacts(self, tangent: Tangent) -> Tangent:
        return functools.reduce(
            Tangent.plus, (each.matrix for each in self.borders if each.matrix is not None), tangent
        )

    def level(self, grouping: Components) -> Array:
        """A vector that has the average of each component's Dirichlet values everywhere, or its mean."""
        sums, counts = tally([grouping.apart(self.values), grouping.apart(as_real(~self.free))], axis=0)
        level = sums / xp.maximum(counts, 1) + (0 if self.mean is None else self.mean.widened(self.mean.value))
        return xp.broadcast_to(grouping.each(xp.where(grouping.constants, level, 0)), self.free.shape)

    def at_rest(self, u: Array) -> Unknowns:
        return Unknowns(u, tuple(border.at_rest(u) for border in self.borders))

    def gap(self, u: Array) -> Array:
        """The change that gives u its Dirichlet values, and makes it level where a border ties it."""
        gap = xp.where(self.free, 0, self.values - u)
        for border in self._tying:
            gap = xp.where(border.tied, border.at_tied(border.at_rest(u)) - u, gap)
        return gap

    def bordered(self, residual: Array, x: Unknowns) -> Unknowns:
        """The residual with what the borders add to it, and the excess of each one's totals."""
        acts = [border.act(x.u, z) for border, z in zip(self.borders, x.borders)]
        residual = total([residual, *(forces for forces, _ in acts)])
        return Unknowns(residual, tuple(own + each.over_tied(residual) for each, (_, own) in zip(self.borders, acts)))

    def defect(self, residual: Array, x: Unknowns) -> Unknowns:
        """What is zero at the solution: `bordered`, but where u is given or tied, how far it is from that."""
        (residual, excesses), wanted = self.bordered(residual, x), self.values
        wanted = total([wanted, *(border.at_tied(z) for border, z in zip(self.borders, x.borders))])
        return Unknowns(xp.where(self.untied, residual, x.u - wanted), excesses)

    def driving(self, load: Array, u: Array | None = None) -> Unknowns:
        """The load and the totals for a step from u, or from zero, given minus the residual there."""
        if u is None or not self.borders:
            return Unknowns(load, tuple(border.totals() + border.over_tied(load) for border in self.borders))
        residual, excesses = self.bordered(-load, self.at_rest(u))
        return Unknowns(-residual, tuple(-excess for excess in excesses))

    def lift(self, tangent: Tangent, load: Array, gap: Array) -> Array:
        """load - A gap in the free rows: the load on z, once the Dirichlet nodes have moved by `gap`."""
        if len(self.nodes) == 0:
            return load
        if tangent.product is None and not self.anywhere:
            return subtract_near_boundary(tangent.layout, tangent.matrix, load, gap, self.nodes)
        return load - tangent(gap)

    @property
    def _tying(self) -> list[Border]:
        return [border for border in self.borders if border.tied is not None]
