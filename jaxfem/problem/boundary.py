"""What each natural condition adds to the weak form. Dirichlet values and electrodes are constraints instead."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.forms import boundary_flux, reaction_form, weak_form
from jaxfem.problem.loads import Source
from jaxfem.problem.term import Domain, Load, Term
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.space import Space
from jaxfem.terms.conditions import Condition, Electrode, Flux, Neumann, Robin
from jaxfem.terms.pointwise import as_seen
from jaxfem.terms.sampling import Sampler
from jaxfem.terms.sides import warn_of_side


def boundary_terms(
    V: Space, domain: Domain, condition: Condition, field: tuple[str, Space] | None = None
) -> tuple[list[Term], list[Load]]:
    """If V stacks several fields, `field` is the name and the space of the one that has this condition."""
    name, W = field or (None, V)
    where = f"on {domain.boundary!r}" + ("" if field is None else f" for {name!r}")
    if isinstance(condition, Electrode) and field is not None:
        raise TypeError(f"the condition {where} is an Electrode, which needs a single field. Use Dirichlet or Robin.")
    if isinstance(condition, Flux):
        if name is None:
            term = boundary_flux(V, domain, condition.function)
            return [_one_sided(V, term, term.function.reads(2), where)], []

        def outflow(u: Any, du: Any, x: Array, n: Array) -> Any:
            return {name: -jnp.asarray(condition.function(u, x, n))}, {}

        form = weak_form(V, domain, outflow, {"n": as_seen(cell_geometry(W, domain.points(W)).normal)})
        return [_one_sided(V, form, form.function.reads(-1), where)], []
    if not isinstance(condition, Neumann | Robin):
        return [], []
    sample = Sampler(W, domain.points(W), part=domain.names[0])
    terms: list[Term] = []
    if isinstance(condition, Robin):
        alpha = sample(condition.alpha, f"alpha {where}")
        terms.append(Diffusion(None, alpha, domain) if name is None else reaction_form(V, domain, {name: alpha}))
    return terms, [Source(sample.field(condition.g, f"g {where}"), domain)]


def _one_sided(V: Space, term: Any, reads_normal: bool, where: str) -> Term:
    (part,) = term.domain.names
    if reads_normal and V.boundary(part).opposite is not None:
        warn_of_side(V, part, f"the Flux {where}", "Write the direction that you mean in place of n.")
    return term
