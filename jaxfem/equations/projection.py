"""Putting a function into a space."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfem.equations.steady import solve_equation
from jaxfem.linear.settings import make_settings
from jaxfem.linear.verdict import deliver
from jaxfem.reference.quadrature import Quadrature
from jaxfem.spaces.quadrature_points import at_nodes, choose_rule, in_cells
from jaxfem.spaces.space import Space, nodal_values, require_space
from jaxfem.terms.equation import Equation, Load, sample_field, sample_load
from jaxfem.terms.sampling import Sampler


def interpolate(V: Space, f: Any) -> Array:
    """The values of any coefficient at the nodes. Where it jumps at a node, one side is taken."""
    require_space(V)
    values = sample_field(Sampler(V, at_nodes(V, V.homes)), f, "f")[:, 0].T
    return jnp.broadcast_to(values, (V.n_dofs, V.width)).reshape(V.n_dofs, *V.value_shape)


def project(V: Space, f: Any, quadrature: Quadrature | None = None) -> Array:
    """The best approximation of any coefficient in the L2 norm."""
    rule = choose_rule(V, quadrature, extra=2)
    return project_load(V, rule, sample_load(Sampler(V, in_cells(V, rule)), f))


def project_load(V: Space, rule: Quadrature, load: Load) -> Array:
    equation = Equation(None, jnp.ones((1, 1)), load, (), (), rule)
    u, info = solve_equation(V, equation, None, make_settings())
    return deliver(u, info, return_info=False)


def initial_values(V: Space, u0: Any) -> Array:
    """Nodal values (nodes, width), from those or from any coefficient."""
    if getattr(u0, "ndim", 0) > 0 and u0.shape != V.value_shape:
        return nodal_values(V, u0, "u0")
    return interpolate(V, u0).reshape(V.n_dofs, V.width)
