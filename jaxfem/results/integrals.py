"""Integrals of a solution, and fields derived from it.

A function of the solution is called as `function(u, du, x, **coefficients)`, at one point.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfem.assembly.fields import solution_at
from jaxfem.base.checks import Numbers, require_function, require_name, require_real
from jaxfem.base.closure import trace
from jaxfem.base.promotion import standard_promotion
from jaxfem.equations.projection import project_loads
from jaxfem.problem.loads import Source
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.quadrature_points import QuadraturePoints, choose_rule, in_cells, on_facets
from jaxfem.spaces.remainders import warn_if_rounded
from jaxfem.spaces.space import Space, nodal_values, require_same_mesh, require_space
from jaxfem.terms.coefficients import Coefficients, PerCell
from jaxfem.terms.pointwise import map_points
from jaxfem.terms.sampling import Sampler

Function = Callable[..., Any]


@standard_promotion
def integrate(
    V: Space,
    u: Numbers,
    integrand: Function | None = None,
    over: str | None = None,
    *,
    coefficients: Coefficients | None = None,
    quadrature: Quadrature | None = None,
) -> Array:
    """The integral of u, or of `integrand(u, du, x)`, over the domain or a named region or boundary."""
    points = _sites(V, over, choose_rule(V, quadrature, extra=1))
    values, weights = _sampled(V, u, integrand, points, coefficients)
    return (values * weights).sum((-2, -1))


@standard_promotion
def cell_average(
    V: Space, u: Numbers, function: Function | None = None, *, coefficients: Coefficients | None = None
) -> PerCell:
    """The average in each cell of u or of `function(u, du, x)`, to plot, write or use as a coefficient."""
    values, weights = _sampled(V, u, function, in_cells(V, choose_rule(V, None)), coefficients)
    return PerCell(jnp.moveaxis((values * weights).sum(-2) / weights.sum(0), -1, 0))


@standard_promotion
def derive(V: Space, u: Numbers, function: Function, onto: Space, *, coefficients: Coefficients | None = None) -> Array:
    """`function(u, du, x)`, such as the von Mises stress, projected onto a space on the same mesh."""
    require_space(V)
    require_same_mesh(V, onto, "onto")
    rule = choose_rule(V if V.degree > onto.degree else onto, None)
    values, _ = _sampled(V, u, function, in_cells(V, rule), coefficients)
    if values.shape[:-2] != onto.value_shape:
        raise ValueError(
            f"the function returns shape {values.shape[:-2]}, but the values of {onto} have shape {onto.value_shape}. "
            "Pass a space with as many components, or use cell_average."
        )
    return project_loads(onto, Domain(rule), [Source(values.reshape(-1, *values.shape[-2:]), Domain(rule))])


def _sampled(
    V: Space, u: Numbers, function: Function | None, points: QuadraturePoints, coefficients: Coefficients | None
) -> tuple[Array, Array]:
    values, slopes, x, weights = solution_at(V, points, nodal_values(V, u).reshape(V.n_dofs, *V.value_shape))
    if function is None:
        return values, weights
    require_function(function, "the function of the solution", "lambda u, du, x: u**2")

    def pointwise(u: Array, du: Array, x: Array, named: dict[str, Array]) -> Array:
        return require_real(function(u, du, x, **named), "the function's result")

    arguments = values, slopes, x, Sampler(V, points).by_name(coefficients)
    results = map_points(pointwise, "the function of the solution", *arguments)
    if V.far:
        one_point = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[:-2], leaf.dtype), arguments)
        warn_if_rounded(trace(pointwise, *one_point).reads(2), "the function's x")
    return results, weights


def _sites(V: Space, over: str | None, rule: Quadrature) -> QuadraturePoints:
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
