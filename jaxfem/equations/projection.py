"""Putting a function into a space."""

from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.checks import is_number
from jaxfem.base.drivers import xp
from jaxfem.base.tracing import real
from jaxfem.equations.fallback import choose_solver, with_fallback
from jaxfem.equations.steady import solve_problem
from jaxfem.linear.verdict import result_or_raise
from jaxfem.problem.diffusion import Diffusion
from jaxfem.problem.dirichlet import state_constraints
from jaxfem.problem.loads import state_loads
from jaxfem.problem.problem import Problem
from jaxfem.problem.term import Domain, Load
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.quadrature_points import at_nodes, choose_rule
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space, joined, require_space
from jaxfem.spaces.stack import Spaces, by_field, from_stack, to_stack
from jaxfem.terms.coefficients import Coefficient, Loads, PerPoint
from jaxfem.terms.sampling import Sampler
from jaxfem.terms.substitution import holds


@in_numpy_if_small
def interpolate(V: Space, f: Coefficient) -> Array:
    """The values of any coefficient at the nodes. Where it jumps at a node, one side is taken.

    Of nodes that are periodic images, one gives its value to all.
    """
    require_space(V)
    values = Sampler(V, at_nodes(V, _homes(V))).field(f, "f")[:, 0].T
    return xp.broadcast_to(values, (V.n_dofs, V.width)).reshape(V.n_dofs, *V.value_shape)


@in_numpy_if_small
def project(V: Space, f: Loads, quadrature: Quadrature | None = None, *, solver: SolverChoice | None = None) -> Array:
    """The best approximation of any coefficient in the L2 norm. `solver` is as for `solve`."""
    cells = Domain(choose_rule(V, quadrature, extra=0 if holds(f, PerPoint) else 2))
    return project_loads(V, cells, state_loads(Sampler(V, cells.points(V)), cells, f), solver)


def project_loads(V: Space, cells: Domain, loads: list[Load], solver: SolverChoice | None = None) -> Array:
    mass = Diffusion(None, xp.ones((1, 1), real()), cells)
    unconstrained = state_constraints(V, cells.rule, [], None, balanced=False)
    problem = Problem(joined(V), (mass,), tuple(loads), unconstrained, cells.rule).assembled()
    u, info = with_fallback(lambda choice: solve_problem(problem, choose_solver(problem.V, choice)), solver, "cg", None)
    return result_or_raise(from_stack(V, problem.V, u), info, return_info=False)


def initial_values(V: Spaces, stacked: Space, u0: Any, what: str = "u0") -> Array:
    """Values (nodes, width) on the stacked space, from nodal values or from any coefficient."""

    def nodal(W: Space, given: Any) -> Any:
        return given if getattr(given, "shape", ()) not in ((), W.value_shape) else interpolate(W, given)

    if not isinstance(V, Mapping):
        return to_stack(V, stacked, nodal(V, u0), what)
    given = dict.fromkeys(V, u0) if is_number(u0) else by_field(V, u0, what)
    return to_stack(V, stacked, {name: nodal(V[name], values) for name, values in given.items()}, what)


def _homes(V: Space) -> Any:
    return V.homes if V.periodicity is None else take(V.periodicity.homes, V.periodicity.numbers)
