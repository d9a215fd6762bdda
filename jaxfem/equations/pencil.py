"""The stiffness and the mass of an eigenproblem: whether they suit it, and a shift to below its lowest eigenvalue."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import total
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import as_real, epsilon
from jaxfem.linear.constraints import Constraints
from jaxfem.linear.saddle import is_floating
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.loads import Source
from jaxfem.problem.problem import Problem
from jaxfem.problem.term import Domain
from jaxfem.solvers.eigen import ROUNDINGS, Shift
from jaxfem.spaces.fields import Fields, grouping_of, lead
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.layout import AnyMatrix, diagonal, diagonal_blocks, multiply
from jaxfem.sparsity.matrix import Matrix

# A slender body bends at this share, or less, of the eigenvalue at which it would stretch.
BENDING = 0.01
# A form's tangent is symmetric if it is so to within this many roundings.
SKEW_ROUNDINGS = 1000


def least_weight(problem: Problem) -> Array:
    """At each point, among the fields that have one."""
    mass: Any = problem.inertia
    return functools.reduce(jnp.minimum, mass.coefficients.values()) if isinstance(mass, WeakForm) else mass.q


def weightless(problem: Problem) -> np.ndarray:
    """Which components have no weight, as a pressure has not."""
    mass, widths = problem.inertia, grouping_of(problem.V).widths
    return np.repeat([isinstance(mass, WeakForm) and k not in mass.given()[0] for k in range(len(widths))], widths)


def is_unfit(problem: Problem, u: Array) -> Array:
    """Whether the weight or p is not positive, or p is not symmetric."""
    unfit, term = (least_weight(problem) <= 0).any(), problem.terms[0]
    if not isinstance(term, Diffusion):
        return unfit
    p = as_real(term.p)
    skew = p.ndim == 4 and (jnp.abs(p - p.swapaxes(0, 1)) > 100 * epsilon() * jnp.abs(p).max()).any()
    return unfit | (term.least_coefficients(lead(problem.V), u)[0] <= 0) | skew


def symmetric_tangent(problem: Problem, u: Array) -> tuple[AnyMatrix, Any]:
    """The stiffness, and whether it is symmetric. The equations that have no weight take the sign that makes it so."""
    layout, stiffness = problem.V.layout, problem.tangent(u)
    if isinstance(problem.terms[0], Diffusion):
        return stiffness, np.True_
    if not isinstance(layout, Elemental):
        blocks = diagonal_blocks(layout, stiffness)
        return stiffness, stiffness.is_symmetric(SKEW_ROUNDINGS) & Matrix(blocks, blocks, None).is_symmetric(
            SKEW_ROUNDINGS
        )
    # Terms in cells and on facets may be symmetric only in their sum, so we compare xᵀ A y with yᵀ A x.
    frozen, free, grouping = lax.stop_gradient(stiffness), problem.constraints.free, layout.grouping
    x, y = (grouping.apart(free * each) for each in jax.random.normal(jax.random.key(0), (2, *free.shape), u.dtype))

    def works(x: Array, y: Array) -> Array:
        def column(own: Array) -> Array:
            return (
                x
                * grouping.apart(
                    multiply(layout, frozen, (y * own).sum(1, keepdims=True) if grouping.several else y * own)
                )
            ).sum(0)

        return lax.map(column, jnp.eye(len(grouping), dtype=u.dtype)).T

    sizes, forth, back = frozen.block_sizes(), works(x, y), works(y, x)
    roots = jnp.sqrt(jnp.diagonal(sizes))
    allowed = (
        SKEW_ROUNDINGS * epsilon() * free.size**0.5 * jnp.maximum(jnp.maximum(sizes, sizes.T), roots[:, None] * roots)
    )
    turned = as_real(np.where(weightless(problem), -1, 1))
    plain, mirrored = ((jnp.abs(signs * forth - (signs * back).T) <= allowed).all() for signs in (1, turned[:, None]))
    return stiffness.with_rows_times(jnp.where(plain, 1, turned)), plain | mirrored


def with_pressures_pinned(problem: Problem, stiffness: AnyMatrix) -> tuple[Constraints, Callable[[Array], Array]]:
    """A field with no weight that nothing fixes is held at one node. The second result gives it a mean of zero."""
    V, constraints = problem.V, problem.constraints
    if not isinstance(V, Fields) or not weightless(problem).any():
        return constraints, lambda mode: mode
    layout, grouping, free, frozen = V.layout, V.layout.grouping, constraints.free, lax.stop_gradient(stiffness)
    loose = is_floating(layout, frozen, layout.row_sizes(frozen), free) & weightless(problem)
    ones = Source(jnp.ones((1, 1, 1), frozen.row_sums.dtype), Domain(problem.rule))
    volumes = grouping.join([ones.vector(W) if W.element.nodal else 1.0 for W in V.spaces.values()])

    def levelled(mode: Array) -> Array:
        means = grouping.apart(volumes * mode[:, None]).sum(0) / grouping.apart(volumes).sum(0)
        return mode - grouping.each(jnp.where(loose, means, 0))[:, 0]

    first = grouping.first_values()
    return replace(constraints, free=free.at[first, 0].set(free[first, 0] & ~loose)), levelled


def lower_bound(problem: Problem, u: Array) -> Array:
    """No eigenvalue lies below it, if the terms in du and those on facets take no energy out."""
    term: Any = problem.terms[0]
    bound = (term.least_coefficients(problem.V, u)[1] / least_weight(problem)).min()
    return jnp.minimum(bound, 0) if isinstance(problem.V, Fields) else bound


def made_definite(problem: Problem, u: Array, stiffness: AnyMatrix, mass: AnyMatrix) -> Shift:
    """The stiffness shifted to just below its lowest eigenvalue, where it preconditions best."""
    V: Any = problem.V
    (term, *on_boundary), weight = problem.terms, least_weight(problem)
    assert isinstance(term, Diffusion | WeakForm)
    conductivity, reaction = term.least_coefficients(V, u)
    shift = -lower_bound(problem, u)
    margin = conductivity / weight.max() / (jnp.ptp(as_real(lead(V).mesh.points), axis=0) ** 2).sum()
    robin: list[Any] = [part for part in on_boundary if isinstance(part, Diffusion)]
    plain = sum((part.q < 0).sum() for part in robin) == 0
    if isinstance(term, Diffusion):
        # Shifted at the points, a large q cancels before it can round the matrix.
        term = replace(term, q=jnp.maximum(reaction + shift * weight, 0) + margin * weight)
        parts = [term, *(replace(part, q=jnp.abs(part.q)) for part in robin)]
        return Shift(total(part.matrix(V) for part in parts), jnp.maximum(shift, 0) + margin, plain, True)
    own = [diagonal(V.layout, matrix) for matrix in (stiffness, mass)]
    margin = jnp.maximum(BENDING * margin, ROUNDINGS * epsilon() * jnp.abs(own[0]).sum() / own[1].sum())
    mirrored = [replace(part, q=jnp.abs(part.q) - part.q).matrix(V) for part in robin]
    return Shift(total([stiffness, mass * (shift + margin), *mirrored]), jnp.maximum(shift, 0) + margin, plain, False)
