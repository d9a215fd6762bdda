"""Integrals of a solution, and fields derived from it.

A function of the solution is called as `function(u, du, x, **coefficients)`, at one point.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array

from jaxfem.assembly.fields import solution_at
from jaxfem.base.checks import Numbers, require_function, require_name, require_real
from jaxfem.base.closure import trace
from jaxfem.base.drivers import xp
from jaxfem.equations.projection import project_loads
from jaxfem.problem.loads import Source
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.quadrature_points import QuadraturePoints, choose_rule, in_cells, on_facets
from jaxfem.spaces.remainders import warn_if_rounded
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space, nodal_values, require_same_mesh
from jaxfem.spaces.stack import Spaces, by_field, finest
from jaxfem.terms.coefficients import Coefficients, PerCell, PerPoint
from jaxfem.terms.pointwise import map_points
from jaxfem.terms.sampling import Sampler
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
    coefficients: Coefficients | None = None,
    quadrature: Quadrature | None = None,
) -> Any:
    """The integral of u, or of `integrand(u, du, x)`, over the domain or a named region or boundary.

    With a dict of spaces, u and du are dicts by field.
    """
    rule = choose_rule(finest(V), quadrature, extra=0 if holds(coefficients, PerPoint) else 1)
    values, weights = _sampled(V, u, integrand, _points_over(finest(V), over, rule), coefficients)
    return jax.tree.map(lambda part: (part * weights).sum((-2, -1)), values)


@in_numpy_if_small
def cell_average(
    V: Spaces,
    u: Solution,
    function: Function | None = None,
    *,
    coefficients: Coefficients | None = None,
    quadrature: Quadrature | None = None,
) -> Any:
    """The average in each cell of u or of `function(u, du, x)`, as `PerCell`: to plot, write or solve with."""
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
    """`function(u, du, x)`, such as the von Mises stress, projected onto a space on the same mesh."""
    W = finest(V)
    require_same_mesh(W, onto, "onto")
    if onto.degree > W.degree and holds(coefficients, PerPoint):
        raise ValueError(f"a PerPoint has too few points for degree {onto.degree}. Derive onto degree {W.degree}.")
    rule = choose_rule(W if W.degree > onto.degree else onto, None)
    values, _ = _sampled(V, u, function, in_cells(W, rule), coefficients)
    if values.shape[:-2] != onto.value_shape:
        raise ValueError(
            f"the function returns shape {values.shape[:-2]}, but the values of {onto} have shape {onto.value_shape}. "
            "Pass a space with as many components, or use cell_average."
        )
    return project_loads(onto, Domain(rule), [Source(values.reshape(-1, *values.shape[-2:]), Domain(rule))])


def fields_at(V: Spaces, u: Solution, points: QuadraturePoints) -> tuple[Any, Any, Array, Array]:
    """As `solution_at`, for values as users hold them. With a dict of spaces, u and du are dicts."""
    if not isinstance(V, Mapping):
        return solution_at(V, points, nodal_values(V, u).reshape(V.n_dofs, *V.value_shape))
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
        return values, weights
    require_function(function, "the function of the solution", "lambda u, du, x: u**2")

    def pointwise(u: Array, du: Array, x: Array, named: dict[str, Array]) -> Any:
        return _as_numbers(function(u, du, x, **named))

    arguments = values, slopes, x, Sampler(V, points).by_name(coefficients)
    results = map_points(pointwise, "the function of the solution", *arguments)
    if V.far:
        one_point = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-2], leaf.dtype), arguments)
        warn_if_rounded(trace(pointwise, *one_point).reads(2 * len(jax.tree.leaves(values))), "the function's x")
    return results, weights


def _as_numbers(result: Any) -> Any:
    if isinstance(result, Mapping):
        return {name: _as_numbers(part) for name, part in result.items()}
    return require_real(result, "the function's result")


def _points_over(V: Space, over: str | None, rule: Quadrature) -> QuadraturePoints:
    if over is None:
        return in_cells(V, rule)
    name = require_name(over, [*V.mesh.regions, *V.boundaries], "region or boundary")
    if name not in V.boundaries:
        return in_cells(V, rule, V.mesh.regions[name])
    if name in V.mesh.regions:
        raise ValueError(
            f"{name!r} names both a region and a boundary. Give one another name: "
            f"Mesh(mesh.points, mesh.cells, regions={{'inside': mesh.regions[{name!r}]}}, boundaries=mesh.boundaries)."
        )
    return on_facets(V, rule, V.boundary(name).sides)
