"""From `velocity=` to a problem in which it carries u.

One tilt goes to every term, load and mass in the cells, so that none is left out of the stabilisation. If a form's
conductivity depends on u, so does the tilt: `evolve` takes it from the start of each step, and `solve_form` solves
twice.
"""

from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxfem.assembly.streamlines import fitting_element, streamline_tilt
from jaxfem.base.arrays import total
from jaxfem.base.checks import ComplexNumbers, is_zero
from jaxfem.base.drivers import compiled, xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import opaque
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.forms import WeakForm, by_side
from jaxfem.problem.loads import Source
from jaxfem.problem.penalty import continuation, continued
from jaxfem.problem.problem import Problem
from jaxfem.problem.regions import for_each_region
from jaxfem.problem.term import Domain
from jaxfem.problem.transport import Transport
from jaxfem.reference.discontinuous import Constant
from jaxfem.spaces.fields import INTERIOR, Spaces, grouping_of
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficient, PerPoint, Sampled
from jaxfem.terms.sampling import Sampler
from jaxfem.terms.substitution import substituted


def require_carried(V: Spaces) -> None:
    if isinstance(V, Mapping) or not V.element.nodal:
        raise TypeError(
            "velocity carries one field on a Lagrange or discontinuous space. Solve for the flow first, and pass it as "
            "Nodal(flow, its_space). If the fields act on each other, write the transport in the form."
        )


def sampled_velocity(V: Space, domain: Domain, velocity: Coefficient) -> Array:
    """As (dim, points, cells). On facets, a `PerPoint` is continued from inside the cells."""
    points, cells = domain.points(V), Domain(domain.rule).points(V)

    def from_inside(given: PerPoint) -> Sampled:
        element = fitting_element(V.mesh.cell, V.element.highest, domain.rule) or Constant(V.mesh.cell, 0)
        values = Sampler(V, cells)(given, "the velocity", None)
        return Sampled(lambda _: continued(points, continuation(element, cells, points), values))

    def as_vector(given: Any) -> Any:
        return xp.zeros(V.dim) if is_zero(given) and not getattr(given, "shape", ()) else given

    velocity = substituted(velocity, PerPoint, from_inside) if points.lie_on_facets else velocity
    velocity = for_each_region(velocity, as_vector) if V.dim > 1 else velocity
    try:
        shapes = ((V.dim,),) if V.dim > 1 else ((), (1,))
        values = Sampler(replace(V, is_complex=False), points)(velocity, "the velocity", shapes, elsewhere=0.0)
    except ComplexNumbers as error:
        raise TypeError(str(error)) from None
    return values.reshape(V.dim, *values.shape[-2:])


def with_velocity(problem: Problem, V: Space, velocity: Coefficient, around: Array | None) -> Problem:
    """A form's conductivity sets the tilt as it is at the vector `around`, or else where Newton's method starts."""
    solved: Any = problem.V
    first: Any = problem.terms[0]
    cells, between = Domain(problem.rule), Domain(problem.rule, INTERIOR, 2)
    transport = Transport(inside := sampled_velocity(V, cells, velocity))
    if V.element.continuous:
        if isinstance(first, WeakForm):
            p = first.slopes(solved, problem.constraints.level(grouping_of(solved)) if around is None else around)[0]
        else:
            p = first.p
        transport = replace(transport, tilt=_tilt(V, inside, p, domain=cells))
    elif V.n_cells > 1:
        transport = replace(transport, entering=_entering(V, sampled_velocity(V, between, velocity), domain=between))

    def tested_alike(part: Any) -> Any:
        if transport.tilt is None or getattr(part, "domain", None) != cells:
            return part
        if isinstance(part, Source | WeakForm):
            return replace(part, tilt=transport.tilt)
        return replace(part, transport=Transport(None, transport.tilt))

    if isinstance(first, Diffusion):
        terms = replace(first, transport=transport), *problem.terms[1:]
    else:
        terms = tested_alike(first), *problem.terms[1:], Diffusion(None, None, cells, transport)
    masses = {name: tested_alike(getattr(problem, name)) for name in ("capacity", "inertia", "storage")}
    return replace(problem, terms=terms, loads=tuple(map(tested_alike, problem.loads)), **masses)


def tilt_follows_u(problem: Problem) -> bool:
    """Whether it depends on `around`, as it does where a form's conductivity depends on u."""
    first = problem.terms[0]
    return isinstance(first, WeakForm) and first.tilt is not None and first.has_nonlinear_flux()


@compiled
def _tilt(V: Space, velocity: Array, p: Array, *, domain: Domain) -> Array:
    V = opaque(V)
    return streamline_tilt(V, domain.points(V), velocity, p)


@compiled
def _entering(V: Space, velocity: Array, *, domain: Domain) -> Array:
    """Both sides agree on what crosses a facet, so that none of it is lost."""
    V = opaque(V)
    first, second = by_side(total(map(xp.multiply, velocity, cell_geometry(V, domain.points(V)).normal)))
    return xp.maximum(xp.stack([second - first, first - second]) / 2, 0)
