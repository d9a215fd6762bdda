"""Equations given as a pointwise weak form."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfem.assembly.forms import flux_term, form_term, residual_vector, robin_term, tangent_matrix
from jaxfem.assembly.system import held_values, load_vector, node_volumes
from jaxfem.base.checks import require_count, require_function
from jaxfem.base.tracing import opaque
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.mean import require_mean, warn_if_unbalanced, with_multiplier
from jaxfem.equations.newton import Problem, find_root
from jaxfem.equations.projection import initial_values
from jaxfem.linear.settings import make_settings
from jaxfem.linear.verdict import Info, deliver, spoiled
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.quadrature_points import choose_rule, in_cells, on_facets
from jaxfem.spaces.space import Space
from jaxfem.terms.conditions import Conditions, Flux, listed_conditions
from jaxfem.terms.equation import sample_conditions, sample_load
from jaxfem.terms.sampling import Sampler


def solve_form(
    V: Space,
    form: Callable[..., Any],
    *,
    coefficients: Mapping[str, Any] | None = None,
    f: Any = None,
    bcs: Conditions = None,
    u0: Any = None,
    mean: Any = None,
    quadrature: Quadrature | None = None,
    solver: str = "auto",
    tol: Any = None,
    max_iterations: Any = None,
    max_steps: int = 50,
    return_info: bool = False,
) -> Any:
    """Solve s - div F = f by Newton's method, where `s, F = form(u, du, x, **coefficients)` at one point.

    Each call traces the form afresh, so put repeated calls under `jax.jit`.

    Args:
        coefficients: any form of coefficient by name; the form gets its value at the point.
        f: a load, in any of the forms that `solve` takes. It may as well stand in s.
        bcs: as for `solve`, with F n in place of p du/dn, and `Flux` as well.
        u0: where Newton's method starts. By default, the average of the Dirichlet values everywhere.
        solver: "auto" takes CG while the tangent is symmetric and definite, and GMRES otherwise.
        max_iterations: for each linear solve; `max_steps` limits Newton's steps.
    """
    require_function(form, "the form", "lambda u, du, x: (-1.0, du)")
    rule, conditions = choose_rule(V, quadrature), listed_conditions(V, bcs)
    settings, max_steps = make_settings(solver, tol, max_iterations), require_count(max_steps, "max_steps")
    sample = Sampler(V, in_cells(V, rule))
    named, source = sample.by_name(coefficients), sample_load(sample, f)
    held_parts, natural = sample_conditions(V, rule, conditions)
    start = None if u0 is None else initial_values(V, u0)
    if mean is not None:
        mean = require_mean(V, mean, [f"the Dirichlet condition on {part.name!r}" for part in held_parts])

    @jax.jit
    def run(V: Space, named: dict[str, Array]) -> tuple[Array, Info]:
        V = opaque(V)
        terms = [form_term(V, in_cells(V, rule), form, named)]
        for name, condition in conditions:
            if isinstance(condition, Flux):
                points = on_facets(V, rule, V.boundary(name).sides)
                terms.append(flux_term(V, points, condition.function, f"the Flux on {name!r}"))
        for part in natural:
            if part.alpha is not None:
                terms.append(robin_term(V, on_facets(V, rule, V.boundary(part.name).sides), part.alpha))
        load = load_vector(V, rule, source, natural)
        free, held = held_values(V, held_parts)
        volumes = None if mean is None else node_volumes(V, rule)
        residual = jax.jit(lambda u: residual_vector(V, terms, u) - load)
        tangent = jax.jit(lambda u: tangent_matrix(V, terms, u))
        level = held.sum(0) / jnp.maximum((~free).sum(0), 1) if mean is None else mean
        first = jnp.broadcast_to(level, free.shape) if start is None else start
        (u, multiplier), info = find_root(
            Problem(V.layout, residual, tangent, free, held, volumes, mean, settings), first, max_steps
        )
        info = diagnose(V, rule, info.unless_finite(u))
        if volumes is not None:
            info = with_multiplier(V, info, multiplier, volumes, residual(first))
        return spoiled(u, info).reshape(V.n_dofs, *V.value_shape), info

    u, info = run(V, named)
    warn_if_unbalanced(info)
    return deliver(u, info, return_info)
