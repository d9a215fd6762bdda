"""From `bounds=` to a lower and an upper limit for each unknown."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxfem.base.checks import require_real
from jaxfem.base.drivers import at, xp
from jaxfem.base.tracing import epsilon, is_traced, real
from jaxfem.linear.constraints import Constraints
from jaxfem.spaces.fields import Solved, Spaces, by_field, grouping_of
from jaxfem.spaces.quadrature_points import at_nodes
from jaxfem.spaces.space import Space, joined
from jaxfem.terms.coefficients import Coefficient, Nodal, PerCell
from jaxfem.terms.sampling import Sampler

Limits = Sequence[Coefficient | None]

# A bound may pass the other, or a Dirichlet value, by so many roundings, as sin(pi) passes zero.
ROUNDINGS = 16


class Bounds(NamedTuple):
    """Vectors, which are infinite where there is no bound."""

    low: Array
    high: Array

    def crossings(self, constraints: Constraints) -> tuple[Array, Array]:
        """Where they cross each other, and where they leave out a Dirichlet value."""
        (low, high), held, values = self, ~constraints.free, constraints.values
        slack = ROUNDINGS * epsilon() * sum(xp.where(xp.isfinite(x), xp.abs(x), 0).max(0) for x in (values, low, high))
        # A bound that is far away must not hide a fault in the other.
        slack = xp.minimum(slack, epsilon() ** 0.5 * (1 + xp.abs(values).max(0)))
        crossed = (low > high + slack) | (low == np.inf) | (high == -np.inf)
        return crossed, held & ((values < low - slack) | (values > high + slack))


def state_bounds(V: Spaces, solved: Solved, bounds: Any, constraints: Constraints | None = None) -> Bounds:
    """With a dict of spaces, the pairs go by field. They are checked against the constraints, if those are known."""
    if solved.is_complex:
        raise TypeError("bounds are for a real u, but this problem is complex, and complex numbers have no order.")
    if constraints is not None and constraints.borders:
        raise ValueError("bounds cannot go with a mean or an Electrode. Use Dirichlet, Neumann or Robin conditions.")
    given = by_field(V, bounds, "bounds") if isinstance(V, Mapping) else {}
    fields = [(V[name], given.get(name)) for name in sorted(V)] if isinstance(V, Mapping) else [(V, bounds)]
    pairs, grouping = [_pair(W, pair) for W, pair in fields], grouping_of(solved)
    found = Bounds(*(grouping.join(side) for side in zip(*pairs)))
    if constraints is not None and not is_traced(faults := found.crossings(constraints)):
        complaints = "the lower bound is above the upper one", "the Dirichlet value lies outside the bounds"
        for fault, complaint in zip(faults, complaints):
            for (W, _), part in zip(fields, grouping.split(np.asarray(fault))):
                if len(nodes := np.flatnonzero(np.asarray(part).any(1))):
                    raise ValueError(
                        f"{complaint}{_place(W, int(nodes[0]))}, so no u lies within them. Widen them there."
                    )
    return found


def _place(V: Space, number: int) -> str:
    if is_traced(V):
        return ""
    node = number if V.periodicity is None else V.periodicity.representatives[number]
    return f" at x = {np.asarray(V.points)[node].round(12).tolist()}"


def _pair(V: Space, pair: Any) -> tuple[Array, Array]:
    pair = (None, None) if pair is None else pair
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise TypeError("bounds must be a pair (low, high), in which None is no bound, as in bounds=(0.0, None).")
    if not V.element.nodal and any(side is not None for side in pair):
        raise TypeError(f"bounds hold values at nodes, but the unknowns of {V} are moments.")
    return _tightest(V, pair[0], 1, "the lower bound"), -_tightest(V, pair[1], -1, "the upper bound")


def _tightest(V: Space, given: Any, sign: int, what: str) -> Array:
    """The largest value of sign × the bound at each node, which may lie in several cells or parts."""
    tightest, cell_nodes = xp.full((joined(V).n_dofs, V.width), -np.inf, real()), xp.asarray(joined(V).cell_nodes)
    if given is None:
        return tightest
    every = np.arange(V.n_cells * V.element.size, dtype=np.int32) if isinstance(given, PerCell) else V.homes
    parts = [(V.part(k).homes, own) for k, own in given.items()] if isinstance(given, Mapping) else [(every, given)]
    for homes, bound in parts:
        points = at_nodes(V, homes)
        if isinstance(bound, list | tuple):
            bound = [-sign * np.inf if entry is None else entry for entry in bound]
        if isinstance(bound, Nodal) and bound.space in (None, V):
            bound = bound.values
        if getattr(bound, "shape", ()) == (V.n_dofs, *V.value_shape) != V.field_shape:
            # Read as they are, since interpolating would turn an infinite value into NaN.
            values = require_real(bound, what).reshape(V.n_dofs, -1)[
                xp.asarray(V.cell_nodes)[points.variants, points.cells]
            ]
        elif bound is not None:
            values = Sampler(V, points).field(bound, what)[:, 0].T
        else:
            continue
        nodes = cell_nodes[points.variants, points.cells]
        tightest = at(tightest)[nodes].max(xp.broadcast_to(sign * values, (len(nodes), V.width)))
    return tightest
