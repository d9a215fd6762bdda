"""What each natural condition adds to the weak form. Dirichlet values and electrodes are constraints instead."""

from typing import Any

from jax import Array

from jaxfem.base.checks import require_pointwise
from jaxfem.base.drivers import xp
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.loads import Source
from jaxfem.problem.term import Domain, Load, Term
from jaxfem.problem.users_forms import weak_form
from jaxfem.reference.discontinuous import Discontinuous
from jaxfem.spaces.fields import Solved
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.space import Space
from jaxfem.terms.conditions import Condition, Dirichlet, Electrode, Flux, Robin
from jaxfem.terms.pointwise import as_seen
from jaxfem.terms.sampling import Sampler
from jaxfem.terms.sides import warn_of_side


def boundary_terms(
    V: Solved, W: Space, domain: Domain, condition: Condition, name: str | None = None
) -> tuple[list[Term], list[Load]]:
    """W is the space of the field that has this condition. With a dict of spaces, `name` is that field's."""
    if isinstance(condition, Dirichlet):
        return [], []
    (part,), where = domain.names, f"on {domain.boundary!r}" + ("" if name is None else f" for {name!r}")
    two_sided, points = W.boundary(part).opposite is not None, domain.points(W)
    if two_sided and isinstance(W.element, Discontinuous):
        raise ValueError(
            f"the condition {where} lies between cells, where a discontinuous field has two values. Write it as a term "
            "in facets=, which gets both."
        )
    if isinstance(condition, Electrode):
        if name is not None or not W.element.nodal or W.degree == 0:
            raise TypeError(
                f"the condition {where} is an Electrode, which needs a single field with nodes on the part. Use "
                "Dirichlet or Robin."
            )
        return [], []

    def term(outflow: Any, what: str, **named: Array) -> Any:
        def form(u: Any, du: Any, x: Array, **named: Array) -> Any:
            return (outflow(u, x, **named), 0.0) if name is None else ({name: outflow(u, x, **named)}, 0.0)

        return weak_form(V, domain, form, named | {"n": as_seen(cell_geometry(W, points).normal)}, what)

    if isinstance(condition, Flux):
        require_pointwise(condition.function, what := f"the Flux {where}", (), "u, x, n")
        flux = term(lambda u, x, n: -xp.asarray(condition.function(u, x, n)), what)
        if two_sided and flux.function.reads(-1):
            warn_of_side(W, part, what, "Write the direction that you mean in place of n.")
        return [flux], []
    sample = Sampler(W, points, part=part)
    g = sample.field(condition.g, f"g {where}")
    if not isinstance(condition, Robin):
        return [], [Source(g, domain)]
    alpha = sample(condition.alpha, f"alpha {where}")
    if name is None and W.element.nodal:
        return [Diffusion(None, alpha, domain)], [Source(g, domain)]
    spring = term(lambda u, x, alpha, n: alpha * _trace(W, u if name is None else u[name], n, 0), "Robin", alpha=alpha)
    return [spring], [Source(_trace(W, g, cell_geometry(W, points).normal, -3), domain)]


def _trace(W: Space, vector: Array, normal: Array, axis: int) -> Array:
    """The part of a value that is continuous on the space."""
    if not W.element.shape:
        return vector
    across = (vector * normal).sum(axis, keepdims=True) * normal
    return across if W.element.tables.mapping == "contravariantPiola" else vector - across
