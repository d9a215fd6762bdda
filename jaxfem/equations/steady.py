"""-div(p grad u) + q u = f."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.assembly.system import held_values, load_vector, node_volumes, operator_matrix
from jaxfem.base.arrays import take
from jaxfem.base.tracing import is_traced, opaque
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.mean import pinned, require_mean, warn_if_unbalanced, with_multiplier
from jaxfem.linear.settings import Settings, make_settings
from jaxfem.linear.solve import solve_linear
from jaxfem.linear.verdict import Info, deliver, spoiled
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.quadrature_points import choose_rule
from jaxfem.spaces.space import Space
from jaxfem.sparsity.layout import lift
from jaxfem.terms.conditions import Conditions, Dirichlet, Robin, listed_conditions
from jaxfem.terms.equation import Equation, sample_equation


def solve(
    V: Space,
    *,
    p: Any = 1.0,
    q: Any = None,
    f: Any = None,
    bcs: Conditions = None,
    mean: Any = None,
    quadrature: Quadrature | None = None,
    solver: str = "cg",
    tol: Any = None,
    max_iterations: Any = None,
    return_info: bool = False,
) -> Any:
    """Solve -div(p grad u) + q u = f, and return the nodal values of u.

    A failed solve raises `SolveError`. Under a transformation it gives NaN instead.

    Args:
        p, q, f: each a number, a function of one point, `Nodal`, `PerCell`, or a dict by region.
            p may be a matrix; f may be `PointSources`, or a list of terms.
        bcs: `Dirichlet`, `Neumann` or `Robin` by boundary name. Other parts have zero flux.
        mean: the average of u, where no q, Dirichlet or Robin term fixes it.
        quadrature: `gauss(n)`, `lobatto(n)` or `clenshaw_curtis(n)`.
        solver: "cg", "cholesky", "gmres" for indefinite or unsymmetric systems, or "auto" to choose as it runs.
        tol: relative; 1e-12 by default, or 1e-6 in float32.
        return_info: return `(u, info)`, and leave raising to `check(info)`.
    """
    settings = make_settings(solver, tol, max_iterations)
    equation = sample_equation(V, choose_rule(V, quadrature), p, q, f, bcs)
    holds = _holding_terms(V, q, bcs)
    if mean is not None:
        mean = require_mean(V, mean, [name for name, value in holds if not _is_zero(value)])
    elif not holds:
        raise ValueError(
            "with no q, Dirichlet or Robin term the system is singular: u is fixed only up to a constant. Pass "
            "mean=c to set its average, or hold part of the boundary through bcs."
        )
    u, info = solve_equation(V, equation, mean, settings)
    warn_if_unbalanced(info)
    return deliver(u, info, return_info)


@jax.jit
def solve_equation(V: Space, equation: Equation, mean: Array | None, settings: Settings) -> tuple[Array, Info]:
    V = opaque(V)
    matrix = operator_matrix(V, equation)
    load = load_vector(V, equation.rule, equation.f, equation.natural)
    free, held = held_values(V, equation.held)
    if mean is None:
        nodes = [V.boundary(part.name).nodes for part in equation.held]
        u, info = solve_linear(V.layout, matrix, free, lift(V.layout, matrix, load, held, nodes), settings)
        u += held
        for chosen in nodes:
            info = info.unless_finite(take(held, chosen))
    else:
        # The matrix's columns sum to zero, so summing the equations gives the multiplier at once.
        volumes = node_volumes(V, equation.rule)
        multiplier = load.sum(0) / volumes.sum()
        u, info = solve_linear(V.layout, matrix, pinned(free), load - multiplier * volumes, settings)
        u += mean - (volumes * u).sum(0) / volumes.sum()
        info = with_multiplier(V, info, multiplier, volumes, load).unless_finite(u)
    info = diagnose(V, equation.rule, info)
    return spoiled(u, info).reshape(V.n_dofs, *V.value_shape), info


def _holding_terms(V: Space, q: Any, bcs: Conditions) -> list[tuple[str, Any]]:
    """The terms that can fix the level of u, each with the factor without which it does not."""
    terms = [] if q is None else [("q", q)]
    for name, condition in listed_conditions(V, bcs):
        if isinstance(condition, Dirichlet | Robin):
            factor = condition.alpha if isinstance(condition, Robin) else 1
            terms.append((f"the {type(condition).__name__} condition on {name!r}", factor))
    return terms


def _is_zero(value: Any) -> bool:
    return (
        isinstance(value, int | float | np.number | np.ndarray | Array) and not is_traced(value) and not np.any(value)
    )
