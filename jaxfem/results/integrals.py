"""Integrals of a solution, and fields derived from it.

A function of the solution is called as `function(u, du, x, **coefficients)`, at one point.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.assembly.fields import solution_at
from jaxfem.base.checks import Numbers, require_function, require_name, require_numbers, require_pointwise
from jaxfem.base.closure import trace
from jaxfem.base.drivers import xp
from jaxfem.base.tracing import epsilon, is_traced
from jaxfem.base.warn import warn
from jaxfem.equations.projection import project
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.fields import Spaces, by_field, finest
from jaxfem.spaces.quadrature_points import QuadraturePoints, choose_rule, in_cells, on_facets
from jaxfem.spaces.remainders import warn_if_rounded
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space, nodal_values, require_same_mesh
from jaxfem.terms.coefficients import Coefficients, Nodal, PerCell, PerPoint, Sampled, WithNormal
from jaxfem.terms.pointwise import map_points
from jaxfem.terms.sampling import Sampler
from jaxfem.terms.sides import lies_on_side, warn_of_side
from jaxfem.terms.substitution import holds

Function = Callable[..., Any]
Solution = Numbers | Mapping[str, Numbers]


@in_numpy_if_small
def integrate(
    V: Spaces,
    u: Solution,
    integrand: Function | None = None,
    over: str | None = None,
    *,
    side: str | None = None,
    coefficients: Coefficients | None = None,
    quadrature: Quadrature | None = None,
) -> Any:
    """The integral of u, or of `integrand(u, du, x)`, over the domain or a named region or boundary.

    With a dict of spaces, u and du are dicts by field.

    Args:
        side: on a part inside the mesh, the region whose du and coefficients are taken, and out of which a
            `WithNormal` coefficient's normal points. Without it, a result that depends on the side warns.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> print(f"{fem.integrate(V, V.points**2, lambda u, du, x: du**2):.4f}")
        1.3333
    """
    W = finest(V)
    rule = choose_rule(W, quadrature, extra=0 if holds(coefficients, PerPoint) else 1)

    def weighted(points: QuadraturePoints) -> Any:
        values, weights = _sampled(V, u, integrand, points, coefficients)
        return jax.tree.map(lambda part: part * weights, values)

    name = _require_over(W, over, side)
    if name not in W.boundaries:
        terms = weighted(in_cells(W, rule, None if name is None else W.mesh.regions[name]))
    else:
        sides, *opposite = W.boundary(name).all_sides
        if side is not None:
            sides = xp.where(lies_on_side(W, name, side), sides, W.boundary(name).all_sides[-1])
        terms = weighted(points := on_facets(W, rule, sides))
        doubtful = opposite and side is None and _can_jump(V, u, integrand, name, points, coefficients)
        if doubtful and (is_traced(terms) or _differ(terms, weighted(on_facets(W, rule, *opposite)))):
            warn_of_side(W, name, "this integral")
    return jax.tree.map(lambda part: part.sum((-2, -1)), terms)


@in_numpy_if_small
def cell_average(
    V: Spaces,
    u: Solution,
    function: Function | None = None,
    *,
    coefficients: Coefficients | None = None,
    quadrature: Quadrature | None = None,
) -> Any:
    """The average in each cell of u or of `function(u, du, x)`, as `PerCell`: to plot, write or solve with.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 2))
        >>> print(fem.cell_average(V, V.points).values.round(6))
        [0.25 0.75]
    """
    values, weights = _sampled(V, u, function, in_cells(finest(V), choose_rule(finest(V), quadrature)), coefficients)
    return jax.tree.map(lambda part: PerCell(xp.moveaxis((part * weights).sum(-2) / weights.sum(0), -1, 0)), values)


@in_numpy_if_small
def at_points(
    V: Spaces,
    u: Solution,
    function: Function,
    coefficients: Coefficients | None = None,
    quadrature: Quadrature | None = None,
) -> Any:
    """`function(u, du, x, **coefficients)` at each quadrature point, as `PerPoint`: a material's new history.

    If the function returns a dict, so does this, with a `PerPoint` for each entry.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> u = fem.interpolate(V, lambda x: x**2)
        >>> slopes = fem.at_points(V, u, lambda u, du, x: du)
        >>> print(f"{fem.integrate(V, u, lambda u, du, x, c: c, coefficients={'c': slopes}):.4f}")
        1.0000
    """
    require_function(function, "the function of the solution", "lambda u, du, x: du")
    values, weights = _sampled(V, u, function, in_cells(finest(V), choose_rule(finest(V), quadrature)), coefficients)

    def stored(part: Array) -> PerPoint:
        return PerPoint(xp.moveaxis(xp.broadcast_to(part, part.shape[:-2] + weights.shape), (-1, -2), (0, 1)))

    return jax.tree.map(stored, values)


@in_numpy_if_small
def derive(
    V: Spaces, u: Solution, function: Function, onto: Space, *, coefficients: Coefficients | None = None
) -> Array:
    """`function(u, du, x)`, such as the von Mises stress, projected onto a space on the same mesh.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> u = fem.interpolate(V, lambda x: x**2)
        >>> print(f"{fem.derive(V, u, lambda u, du, x: du, fem.lagrange(V.mesh))[-1]:.4f}")
        2.0000
    """
    W = finest(V)
    require_same_mesh(W, onto, "onto")
    if onto.degree > W.degree and holds(coefficients, PerPoint):
        raise ValueError(f"a PerPoint has too few points for degree {onto.degree}. Derive onto degree {W.degree}.")
    rule = choose_rule(W if W.degree > onto.degree else onto, None)
    values, _ = _sampled(V, u, function, in_cells(W, rule), coefficients)
    if values.shape[:-2] != onto.field_shape:
        raise ValueError(
            f"the function returns shape {values.shape[:-2]}, but the values of {onto} have shape {onto.field_shape}. "
            "Pass a space with as many components, or use cell_average."
        )
    return project(onto, [Sampled(lambda _: values)], rule)


def fields_at(V: Spaces, u: Solution, points: QuadraturePoints) -> tuple[Any, Any, Array, Array]:
    """As `solution_at`, for values as users hold them. With a dict of spaces, u and du are dicts."""
    if not isinstance(V, Mapping):
        return solution_at(V, points, nodal_values(V, u, numbers=require_numbers).reshape(V.n_dofs, *V.value_shape))
    given = by_field(V, u, "u")
    if missing := [name for name in V if name not in given]:
        raise ValueError(f"u has no values for the field {missing[0]!r}. Give them, or leave its space out.")
    values, slopes, x, weights = zip(*(fields_at(W, given[name], points) for name, W in V.items()))
    return dict(zip(V, values)), dict(zip(V, slopes)), x[0], weights[0]


def _sampled(
    spaces: Spaces, u: Solution, function: Function | None, points: QuadraturePoints, coefficients: Coefficients | None
) -> tuple[Any, Array]:
    V, (values, slopes, x, weights) = finest(spaces), fields_at(spaces, u, points)
    if function is None:
        if coefficients:
            warn("the coefficients have no effect without a function of them, such as lambda u, du, x, k: k * u.")
        return values, weights
    require_function(function, "the function of the solution", "lambda u, du, x: u**2")
    require_pointwise(function, "the function of the solution", coefficients or ())

    arguments = values, slopes, x, Sampler(V, points, any_numbers=True).by_name(coefficients)
    results = map_points(functools.partial(_at_one_point, function), "the function of the solution", *arguments)
    if V.far:
        warn_if_rounded(_reads(function, arguments)[2], "the function's x")
    return results, weights


def _at_one_point(function: Function, u: Array, du: Array, x: Array, named: dict[str, Array]) -> Any:
    return _as_numbers(function(u, du, x, **named))


def _reads(function: Function, arguments: tuple[Any, ...]) -> Any:
    """For each array among the arguments, whether the function uses it."""
    one_point = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-2], leaf.dtype), arguments)
    traced, places = trace(functools.partial(_at_one_point, function), *one_point), itertools.count()
    return jax.tree.map(lambda _: traced.reads(next(places)), arguments)


def _can_jump(
    V: Spaces, u: Solution, function: Function | None, part: str, points: QuadraturePoints, given: Any
) -> bool:
    """Whether the function uses du, or a field or a coefficient that may have two values on a facet."""
    spaces = dict(V) if isinstance(V, Mapping) else V
    broken = jax.tree.map(lambda W: _is_broken(W, part), spaces, is_leaf=lambda W: isinstance(W, Space))
    if function is None:
        return any(jax.tree.leaves(broken))
    sampled = Sampler(finest(V), points, any_numbers=True).by_name(given)
    values, slopes, _, named = _reads(function, (*fields_at(V, u, points)[:3], sampled))
    piecewise = [name for name in named if holds([given[name]], Mapping | PerCell | WithNormal)]
    piecewise += [k for k in named if isinstance(given[k], Nodal) and _is_broken(given[k].space or finest(V), part)]
    jumping = jax.tree.map(operator.and_, values, broken)
    return any(jax.tree.leaves((jumping, slopes))) or any(named[name] for name in piecewise)


def _is_broken(V: Space, part: str) -> bool:
    return not V.element.continuous or True in V.jumps_on(part)


def _differ(first: Any, second: Any) -> bool:
    """Whether the sums of two trees of terms are further apart than their rounding."""
    return any(
        (np.abs((a - b).sum((-2, -1))) > epsilon() ** 0.5 * np.abs(a).sum((-2, -1)).max()).any()
        for a, b in zip(*(map(np.asarray, jax.tree.leaves(terms)) for terms in (first, second)))
    )


def _as_numbers(result: Any) -> Any:
    if isinstance(result, Mapping):
        return {name: _as_numbers(part) for name, part in result.items()}
    return require_numbers(result, "the function's result")


def _require_over(V: Space, over: str | None, side: str | None) -> Any:
    name = None if over is None else require_name(over, [*V.mesh.regions, *V.boundaries], "region or boundary")
    if name in V.boundaries and name in V.mesh.regions:
        raise ValueError(
            f"{name!r} names both a region and a boundary. Give one another name: "
            f"Mesh(mesh.points, mesh.cells, regions={{'inside': mesh.regions[{name!r}]}}, boundaries=mesh.boundaries)."
        )
    if side is not None and name not in V.boundaries:
        raise ValueError("side is for an integral over facets, so over= must name a boundary. Cells have no sides.")
    return name
