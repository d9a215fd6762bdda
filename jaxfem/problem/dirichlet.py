"""From Dirichlet conditions, electrodes and a mean to a problem's constraints."""

from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.arrays import IN_BOUNDS, scatter_add, stored_zeros, take
from jaxfem.base.checks import require_numbers, require_real
from jaxfem.base.drivers import at, compiled, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import as_pairs, epsilon, is_traced, opaque, real
from jaxfem.base.warn import warn
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.mean import Mean
from jaxfem.problem.electrodes import state_electrodes
from jaxfem.problem.loads import Source
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.basis import nodal_moments
from jaxfem.spaces.fields import grouping_of
from jaxfem.spaces.quadrature_points import at_nodes, in_cells, on_facets
from jaxfem.spaces.space import Periodicity, Space, joined
from jaxfem.terms.conditions import Condition, Dirichlet
from jaxfem.terms.sampling import Sampler


@pytree
class DirichletValues:
    """The values (width or 1, nodes or 1) at a part's nodes."""

    values: Array
    nodes: Any
    columns: tuple[int, int] = static()


def state_constraints(
    V: Space, solved: Any, rule: Quadrature, conditions: list[tuple[str, Condition]], mean: Any, balanced: bool
) -> Constraints:
    """Those of one field, whose space is V. The equation is on `solved`."""
    parts = [_sample(V, name, condition) for name, condition in conditions if isinstance(condition, Dirichlet)]
    free, values, nodes = _combine(parts, V.padding, shape=(V.n_dofs, V.width))
    if V.periodicity is not None:
        (free, values, nodes, clash), V = _join(V.periodicity, free, values, nodes), joined(V)
        free = free if V.padding is None else free & ~xp.asarray(V.padding)[:, None]
        if not is_traced(clash) and clash:
            warn("the Dirichlet values differ between nodes that periodic pairs match. One value was taken for both.")
    electrodes = state_electrodes(solved, rule, conditions, free)
    borders = [] if electrodes is None else [electrodes]
    return Constraints(free, values, nodes, (*borders, *([] if mean is None else [_mean(V, rule, mean, balanced)])))


def _mean(V: Space, rule: Quadrature, mean: Any, balanced: bool) -> Mean:
    if not V.element.nodal:
        raise ValueError(f"mean cannot be given on a {V.element.name} space. Hold the field through bcs.")
    value = (require_numbers if V.is_complex else require_real)(mean, "mean")
    if value.shape not in ((), V.field_shape):
        raise ValueError(f"mean must have shape {V.field_shape}, but it has shape {value.shape}.")
    value = xp.broadcast_to(value, V.field_shape)
    value, components = (as_pairs(value) if V.is_complex else value).ravel(), tuple(range(V.width))
    return Mean(value, _volumes(V, rule=rule), components, grouping_of(V), balanced)


def refuse_mean(anchors: list[str]) -> None:
    """`anchors` names the terms that fix u without a mean."""
    if anchors:
        raise ValueError(
            f"mean is for the pure Neumann problem, but here u is already fixed by {' and '.join(anchors)}. Leave "
            "mean out."
        )


def refuse_held_mean(conditions: list[tuple[str, Condition]], mean: Any) -> None:
    if mean is not None:
        refuse_mean(
            [f"the Dirichlet condition on {name!r}" for name, part in conditions if isinstance(part, Dirichlet)]
        )


def _sample(V: Space, name: str, condition: Dirichlet) -> DirichletValues:
    part, what, on = V.part(name), f"the value on {name!r}", name if name in V.boundaries else None
    if not len(part.nodes) or V.degree == 0 and on is not None:
        raise ValueError(
            f"{V} has no unknowns on {name!r} for a Dirichlet condition to hold. Hold a region, or impose the value "
            "through facets=. In a mixed form, a pressure g is the velocity's Neumann(WithNormal(lambda x, n: -g * n))."
        )
    if not V.element.nodal:
        points = (
            in_cells(V, V.element, V.mesh.regions[name])
            if on is None
            else on_facets(V, V.element, V.boundary(on).sides)
        )
        values = nodal_moments(V, points, Sampler(V, points, part=on).field(condition.value, what))
        return DirichletValues(take(values, part.nodes).T, part.nodes, (0, V.width))
    own = V if condition.component is None else replace(V, components=None)
    values = Sampler(own, at_nodes(V, part.homes), part=on).field(condition.value, what)[:, 0]
    first = (condition.component or 0) * own.width
    return DirichletValues(values, part.nodes, (first, first + own.width))


@compiled
def _combine(parts: list[DirichletValues], padding: Any, *, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Which values are free, the others' values, and their nodes. Later parts win."""
    fixings = values = stored_zeros(shape, real())
    listed = opaque([xp.asarray(part.nodes) for part in parts])
    for part, nodes in zip(parts, listed):
        columns = slice(*part.columns)
        # Any positive numbers would do. Equal ones would be filled in by a kernel of their own.
        chosen = np.zeros((len(nodes), shape[1]), real())
        chosen[:, columns] = 1 + np.arange(len(nodes))[:, None] % 2
        fixings = scatter_add(fixings, nodes, xp.asarray(chosen))
        values = at(values)[nodes, columns].set(part.values.T, unique_indices=True, **IN_BOUNDS)
    nodes = xp.concatenate(listed) if listed else xp.zeros(0, xp.int32)
    return (fixings == 0) if padding is None else (fixings == 0) & ~xp.asarray(padding)[:, None], values, nodes


@compiled
def _join(periodicity: Periodicity, free: Array, values: Array, nodes: Array) -> tuple[Array, Array, Array, Array]:
    """Matched nodes are held if any of them is. The last result says whether their values differ."""
    numbers, representatives = opaque((periodicity.numbers, periodicity.representatives))
    held = xp.where(free, -1, xp.arange(len(free), dtype=xp.int32)[:, None])
    source = at(xp.full((len(representatives), free.shape[1]), -1, xp.int32))[numbers].max(held)
    chosen = xp.where(source < 0, 0, xp.take_along_axis(values, xp.maximum(source, 0), 0))
    clash = ~free & (
        xp.abs(values - take(chosen, numbers)) > epsilon() ** 0.5 * xp.abs(values).max(0) + 100 * epsilon()
    )
    return source < 0, chosen, take(numbers, nodes), clash.any()


@compiled
def _volumes(V: Space, *, rule: Quadrature) -> Array:
    return Source(xp.ones((1, 1, 1), real()), Domain(rule)).vector(opaque(V))
