"""From `facets=` to terms."""

from collections.abc import Callable, Mapping
from typing import Any

from jax import Array

from jaxfem.base.checks import require_function, require_name, require_pointwise, require_type
from jaxfem.base.drivers import compiled
from jaxfem.base.tracing import opaque
from jaxfem.base.warn import warn
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.term import Domain
from jaxfem.problem.users_forms import taken_by, weak_form
from jaxfem.reference.discontinuous import Discontinuous
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.fields import INTERIOR, Solved, listed
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import in_cells
from jaxfem.spaces.space import Space, planar
from jaxfem.terms.coefficients import Coefficients, Facets, Form
from jaxfem.terms.pointwise import as_seen
from jaxfem.terms.sampling import Sampler

FacetFunctions = list[tuple[Domain, Callable[..., Any]]]
# Their spaces keep these apart from the names of coefficients.
NORMAL, SIZE = " n ", " h "


def facet_functions(V: Space, rule: Quadrature, facets: Facets | None, form: Form | None) -> FacetFunctions:
    """Each function with its domain, in the order of their names."""
    example = "lambda u, du, x, n, h: (u / h, 0.0)"
    require_type({} if facets is None else facets, Mapping, "facets", f'Write facets={{"interior": {example}}}.')
    if facets and form is None:
        raise TypeError("facets add to a form. Pass form= as well, such as lambda u, du, x: (0.0, du).")
    found = []
    for key, function in (facets or {}).items():
        require_function(function, f"the term on {key!r}", example)
        domain = _domain(V, rule, require_name(key, [*V.boundaries, "interior"], "boundary"))
        found += [(domain, function)] if domain.boundary != INTERIOR or V.n_cells > 1 else []
    return sorted(found, key=lambda entry: entry[0].names)


def facet_terms(V: Solved, W: Space, functions: FacetFunctions, coefficients: Coefficients | None) -> list[WeakForm]:
    """Coefficients are sampled on W."""
    return [_term(V, W, *entry, coefficients or {}) for entry in functions]


def warn_if_uncoupled(V: Solved, form: WeakForm, terms: list[WeakForm]) -> None:
    joined = {k for term in terms if term.domain.sides == 2 for k in term.fields}
    if any(isinstance((W := listed(V)[k]).element, Discontinuous) and W.n_cells > 1 for k in form.given()[1] - joined):
        warn(
            "a discontinuous field has an F, but no term between the cells, so none of that flux crosses a facet. Pass "
            'facets={"interior": ...}, or use p and q, which bring their own.'
        )


def _domain(V: Space, rule: Quadrature, name: str) -> Domain:
    if name == "interior":
        if name in V.boundaries:
            raise ValueError(
                "in facets, 'interior' is every facet between two cells, but this mesh has a part of that name too. "
                "Give the part another name, through Mesh(boundaries=)."
            )
        if V.periodic:
            raise ValueError(
                "'interior' would leave out the facets where periodic sides meet, so it cannot be used on a periodic "
                "space. Name the facets with mark."
            )
        return Domain(rule, INTERIOR, 2)
    inside = V.boundary(name).opposite is not None
    if inside and any({name, "boundary"} <= group for group in V.covers):
        raise ValueError(
            f"{name!r} has facets both between cells and on the outside, so a function there would get two sides and "
            "one. Split it into two parts with mark."
        )
    return Domain(rule, name, 1 + inside)


def _term(V: Solved, W: Space, domain: Domain, function: Callable[..., Any], coefficients: Coefficients) -> WeakForm:
    what = f"the term on {domain.names[0].strip()!r}"
    taken = taken_by(function, coefficients)
    require_pointwise(function, what, taken, "u, du, x, n, h")
    named = Sampler(W, domain.points(W)).by_name(taken) | _normals_and_sizes(W, domain=domain)

    def form(u: Any, du: Any, x: Array, /, **named: Array) -> Any:
        normal, size = named.pop(NORMAL), named.pop(SIZE)
        return function(u, du, x, normal[0] if domain.sides == 2 else normal, size, **named)

    return weak_form(V, domain, form, named, what)


@compiled
def _normals_and_sizes(V: Space, *, domain: Domain) -> dict[str, Array]:
    V = planar(opaque(V))
    points, cells = domain.points(V), in_cells(V, domain.rule)
    geometry, volumes = cell_geometry(V, points), cell_geometry(V, cells).weights(cells).sum(0)
    return {NORMAL: as_seen(geometry.normal), SIZE: (points.of_cells(volumes) / geometry.weights(points).sum(0))[None]}
