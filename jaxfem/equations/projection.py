"""Putting a function into a space."""

import jax.numpy as jnp
from jax import Array

from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import real
from jaxfem.equations.fallback import choose_solver, with_fallback
from jaxfem.equations.steady import solve_problem
from jaxfem.linear.verdict import result_or_raise
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.dirichlet import state_constraints
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import state_loads
from jaxfem.problem.term import Domain, Load
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.quadrature_points import at_nodes, choose_rule
from jaxfem.spaces.space import Space, nodal_values, require_space
from jaxfem.terms.coefficients import Coefficient, Loads
from jaxfem.terms.sampling import Sampler


@standard_promotion
def interpolate(V: Space, f: Coefficient) -> Array:
    """The values of any coefficient at the nodes. Where it jumps at a node, one side is taken."""
    require_space(V)
    values = Sampler(V, at_nodes(V, V.homes)).field(f, "f")[:, 0].T
    return jnp.broadcast_to(values, (V.n_dofs, V.width)).reshape(V.n_dofs, *V.value_shape)


@standard_promotion
def project(V: Space, f: Loads, quadrature: Quadrature | None = None, *, solver: SolverChoice | None = None) -> Array:
    """The best approximation of any coefficient in the L2 norm. `solver` is as for `solve`."""
    cells = Domain(choose_rule(V, quadrature, extra=2))
    return project_loads(V, cells, state_loads(Sampler(V, cells.points(V)), cells, f), solver)


def project_loads(V: Space, cells: Domain, loads: list[Load], solver: SolverChoice | None = None) -> Array:
    mass = Diffusion(None, jnp.ones((1, 1), real()), cells)
    unconstrained = state_constraints(V, cells.rule, [], None, balanced=False)
    problem = Problem(V, (mass,), tuple(loads), unconstrained, cells.rule).assembled()
    u, info = with_fallback(lambda choice: solve_problem(problem, choose_solver(V, choice)), solver, "cg", None)
    return result_or_raise(u, info, return_info=False)


def initial_values(V: Space, u0: Coefficient, what: str = "u0") -> Array:
    """Nodal values (nodes, width), from those or from any coefficient."""
    if getattr(u0, "shape", ()) not in ((), V.value_shape):
        return nodal_values(V, u0, what)
    return interpolate(V, u0).reshape(V.n_dofs, V.width)
