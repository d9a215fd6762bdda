"""Fluxes of a field whose unknowns are moments."""

from typing import Any, cast

import numpy as np
from jax import Array

from jaxfem.assembly.kernels import tested
from jaxfem.assembly.sums import sum_vector
from jaxfem.base.drivers import at, xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import as_real, is_traced, nan_unless
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.statement import is_one, state_problem
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.results.balance import term_on
from jaxfem.results.flux_checks import IMBALANCE, complain
from jaxfem.spaces.basis import facet_mask, field_values, nodal_moments
from jaxfem.spaces.fields import from_vector, has_complex, to_vector
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import on_facets
from jaxfem.spaces.space import Space


def mapped_flux(V: Space, u: Array, name: str, rule: Quadrature, check: bool | None, terms: dict[str, Any]) -> Array:
    """The integral of u·n, or with a form of F n. The residual corrects that, as far as the unknowns can tell."""
    if name not in V.boundaries or V.boundary(name).opposite is not None:
        raise ValueError(
            f"{name!r} is not on the outside, so it has no outward normal. Use integrate with over= and side=, and the "
            "normal as the coefficient WithNormal(lambda x, n: n)."
        )
    if terms["form"] is None and V.element.shape and terms["q"] is None and is_one(terms["p"]):
        geometry = cell_geometry(V, points := Domain(rule, name).points(V))
        return (field_values(V, points, u) * geometry.normal * geometry.weights(points)).sum()
    problem = state_problem(V, rule, is_complex=has_complex(u), **terms | {"bcs": None})
    W: Any = problem.V
    vector, stated = to_vector(V, W, u), cast(list[WeakForm], problem.terms)
    inner = [term for term in stated if term.domain.boundary is None or term.domain.sides == 2]
    residual = replace(problem, terms=tuple(inner)).residual(vector)

    def estimated(part: str) -> tuple[Array, Array, Array]:
        """The integral of F n, that of F n·v for each unknown, and how many of the part's facets hold each."""
        points, density = Domain(rule, part).points(W), term_on(problem, part, terms).normal_flux(W, vector)
        geometry, on_facet = cell_geometry(W, points), points.pick(facet_mask(W))
        local = sum_vector(W, points, tested(W, points, geometry, density, None))
        return (density * geometry.weights(points)).sum((-2, -1)), local, sum_vector(W, points, on_facet[None])

    (direct, _, own), (_, known, every) = estimated(name), estimated("boundary")
    directions = as_real(np.eye(V.dim) if V.element.shape else np.ones(1))[..., None, None]
    constants = nodal_moments(W, on_facets(W, W.element, W.boundary(name).sides), directions)
    remainder = ((residual - known) * own / xp.maximum(every, 1))[:, :, None] * constants[:, None]
    flux = from_vector(
        V, W, (direct + remainder.sum(0).reshape(direct.shape)).T.reshape(*V.element.shape, *W.value_shape)
    )
    free = xp.ones((V.n_dofs, 1), bool)
    for part in (*V.boundaries, *(terms["bcs"] or ())):
        free = at(free)[V.part(part).nodes].set(False)
    unsolved = (free * xp.abs(residual)).sum() > IMBALANCE * (
        problem.gross_residual(vector) + xp.abs(problem.load())
    ).sum()
    if not is_traced(unsolved) and unsolved and check is not False:
        complain(check)
    return nan_unless(~(unsolved & bool(check)), flux)
