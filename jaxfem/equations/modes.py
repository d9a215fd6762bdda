"""-div(p grad u) + q u = λ weight u."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.assembly.system import held_values, operator_matrix, term_matrix
from jaxfem.base.checks import require_count
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import as_real, epsilon, is_traced, opaque
from jaxfem.equations.diagnosis import diagnose
from jaxfem.linear.eigen import lowest_modes
from jaxfem.linear.settings import Settings, make_settings
from jaxfem.linear.verdict import Info, Status, deliver, spoiled
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.quadrature_points import choose_rule, in_cells
from jaxfem.spaces.space import Space
from jaxfem.terms.conditions import Conditions
from jaxfem.terms.equation import Equation, sample_equation
from jaxfem.terms.sampling import Sampler


def eigenmodes(
    V: Space,
    k: int,
    *,
    p: Any = 1.0,
    q: Any = None,
    weight: Any = 1.0,
    bcs: Conditions = None,
    quadrature: Quadrature | None = None,
    tol: Any = None,
    max_iterations: Any = None,
    return_info: bool = False,
) -> Any:
    """The k lowest eigenvalues (k,) and their weight-orthonormal modes (k, n_dofs). Both are differentiable.

    Conditions count as homogeneous: only which parts are held, and Robin's alpha, matter. Of a repeated
    eigenvalue, only the sum of the copies has derivatives. `tol` bounds the modes' error.
    """
    rule = choose_rule(V, quadrature)
    if V.components is not None:
        raise ValueError(f"eigenmodes is for scalar problems, but {V} has components.")
    equation = sample_equation(V, rule, p, q, None, bcs)
    free, _ = held_values(V, equation.held)
    k = require_count(
        k, "k, which cannot pass the number of free nodes,", 1, V.n_dofs if is_traced(free) else int(free.sum())
    )
    settings = make_settings(
        "cg", epsilon() ** 0.62 if tol is None else tol, 1000 if max_iterations is None else max_iterations
    )
    result, info = _modes(V, equation, Sampler(V, in_cells(V, rule))(weight, "the weight"), settings, k)
    return deliver(result, info, return_info)


@functools.partial(jax.jit, static_argnames="k")
def _modes(V: Space, equation: Equation, weight: Array, settings: Settings, k: int) -> tuple[tuple[Array, Array], Info]:
    V = opaque(V)
    stiffness, mass = operator_matrix(V, equation), term_matrix(V, in_cells(V, equation.rule), None, weight)
    definite = operator_matrix(V, _made_definite(V, *lax.stop_gradient((equation, weight))))
    free, _ = held_values(V, equation.held)
    values, modes, info = lowest_modes(V.layout, stiffness, mass, definite, free, k, settings)
    p = as_real(equation.p)
    skew = p.ndim == 4 and (jnp.abs(p - p.swapaxes(0, 1)) > 100 * epsilon() * jnp.abs(p).max()).any()
    info = info.overruled((weight <= 0).any() | (_least_conductivity(p) <= 0) | skew, Status.MODES_FAILED)
    info = diagnose(V, equation.rule, info)
    return (spoiled(values, info), spoiled(modes, info)), info


def _least_conductivity(p: Array) -> Array:
    return (p if p.ndim == 2 else jnp.diagonal(p)).min()


def _made_definite(V: Space, equation: Equation, weight: Array) -> Equation:
    """The equation shifted to just below its lowest eigenvalue, where it preconditions best."""
    q = 0 * weight if equation.q is None else equation.q
    diameter = jnp.linalg.norm(jnp.ptp(as_real(V.mesh.points), axis=0))
    margin = _least_conductivity(as_real(equation.p)) / weight.max() / diameter**2
    natural = tuple(
        part if part.alpha is None else replace(part, alpha=jnp.abs(part.alpha)) for part in equation.natural
    )
    return replace(equation, q=jnp.maximum(q - (q / weight).min() * weight, 0) + margin * weight, natural=natural)
