"""Errors against an exact solution, and loads that have one."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfem.assembly.fields import solution_at
from jaxfem.base.arrays import matmul, unit_scale
from jaxfem.base.checks import Numbers, require_choice, require_function, require_numbers, users_code
from jaxfem.base.drivers import compiled, stop_gradient, xp
from jaxfem.base.tracing import as_real
from jaxfem.equations.projection import interpolate
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.geometry import cell_geometry
from jaxfem.spaces.quadrature_points import choose_rule, in_cells
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space, nodal_values
from jaxfem.terms.coefficients import Coefficient, Nodal
from jaxfem.terms.pointwise import map_points
from jaxfem.terms.sampling import Sampler

NORMS = ("L2", "H1", "H1-semi", "max", "mse")


@in_numpy_if_small
def error(V: Space, u: Numbers, exact: Coefficient, norm: str = "L2", quadrature: Quadrature | None = None) -> Array:
    """The size of u - exact, where exact is a function of one point, a constant or `Nodal`.

    `norm` is "L2", "H1" (the full norm), "H1-semi", or over the nodes "max" or "mse". Where the unknowns are not values
    at nodes, those two are over the quadrature points. Gradients are taken cell by cell.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 1))
        >>> print(f"{fem.error(V, V.points, lambda x: x**2) ** 2:.4f}")  # 1/30
        0.0333
    """
    return error_norms(V, u, exact, [norm], quadrature)[norm]


def error_norms(
    V: Space, u: Any, exact: Any, norms: Sequence[str], quadrature: Quadrature | None = None
) -> dict[str, Array]:
    """Several norms of one error, which share their work."""
    u, wanted = nodal_values(V, u, numbers=require_numbers), {require_choice(norm, NORMS, "norm") for norm in norms}
    points = in_cells(V, choose_rule(V, quadrature, extra=3))
    found: dict[str, Array] = {}
    at_nodes = {"max", "mse"} if V.element.nodal else set()
    if wanted - at_nodes:
        values, slopes, x, weights = solution_at(V, points, u.reshape(V.n_dofs, *V.value_shape))
        gaps = values - Sampler(V, points, any_numbers=True)(exact, "exact", ((), V.field_shape))
        found["L2"] = _weighted_norm(gaps, weights)
    if wanted & {"max", "mse"}:
        counted = True if V.padding is None else ~xp.asarray(V.padding)[:, None]
        gaps = xp.where(counted, u - interpolate(V, exact).reshape(u.shape), 0) if at_nodes else gaps
        found |= {"max": xp.abs(gaps).max(), "mse": xp.mean(xp.abs(gaps) ** 2, where=counted)}
    if wanted & {"H1", "H1-semi"}:
        if isinstance(exact, Nodal):
            slopes = slopes - solution_at(exact.space or V, points, _numbers(exact.values))[1]
        elif callable(exact):
            slopes = slopes - map_points(jax.jacfwd(lambda point: _numbers(exact(point))), "exact", x)
        else:
            require_numbers(exact, "for the H1 norm, exact is a function, Nodal or a constant, which")
        found["H1-semi"] = _weighted_norm(slopes, weights)
        found["H1"] = xp.hypot(found["L2"], found["H1-semi"])
    return {norm: found[norm] for norm in norms}


def exact_mean(V: Space, exact: Callable[[Array], Any]) -> Array:
    points = in_cells(V, choose_rule(V, None, extra=5))
    weights = cell_geometry(V, points).weights(points)
    return (Sampler(V, points)(exact, "exact") * weights).sum() / weights.sum()


@compiled
def _weighted_norm(values: Array, weights: Array) -> Array:
    values = xp.abs(values) if xp.iscomplexobj(values) else values
    # Squares of values near 1e±20 leave float32's range.
    scale = stop_gradient(unit_scale(values))
    return scale * xp.sqrt(((values / scale) ** 2 * weights).sum())


def manufacture(
    exact: Callable[[Array], Any],
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    *,
    velocity: Coefficient | None = None,
    axisymmetric: bool = False,
) -> Callable[[Array], Array]:
    """The f for which `exact` solves velocity · grad u - div(p grad u) + q u = f, for constants or functions.

    Example:
        >>> print(f"{fem.manufacture(lambda x: x**3, p=2.0)(1.0):.4f}")
        -12.0000
    """
    flow, reaction = exact_flow(exact, p), _as_function(0.0 if q is None else q, "q")
    carrying = None if velocity is None else _as_function(velocity, "the velocity")

    def f(x: Array) -> Array:
        x = as_real(x)
        with users_code("the exact solution, p or q"):
            slopes = jax.jacfwd(flow)(x)
            load = reaction(x) * exact(x) - (slopes if x.ndim == 0 else jnp.trace(slopes, axis1=-2, axis2=-1))
            if axisymmetric:
                load = load - (flow(x) / x if x.ndim == 0 else flow(x)[..., 0] / x[0])
            if carrying is not None:
                carried = exact_flow(exact, 1.0)(x) * carrying(x).reshape(x.shape)
                load = load + (carried if x.ndim == 0 else carried.sum(-1))
            return load

    return f


def exact_flow(exact: Callable[[Array], Any], p: Any) -> Callable[[Array], Array]:
    """x ↦ p grad(exact)."""
    require_function(exact, "exact", "lambda x: jnp.sin(x)")
    conductivity = _as_function(p, "p")

    def flow(x: Array) -> Array:
        slope, value = jax.jacfwd(lambda point: _numbers(exact(point)))(x), conductivity(x)
        return matmul(slope, value.T) if value.ndim == 2 and x.ndim else value.reshape(()) * slope

    return flow


def _as_function(coefficient: Any, what: str) -> Callable[[Array], Array]:
    if callable(coefficient):
        return lambda x: _numbers(coefficient(x))
    value = require_numbers(coefficient, f"to manufacture a load, {what} is a function or a constant, which")
    return lambda _: value


def _numbers(value: Any) -> Array:
    return require_numbers(value, "the exact solution, p or q")
