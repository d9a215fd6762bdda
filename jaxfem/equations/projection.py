"""Putting a function into a space."""

import functools
from collections.abc import Mapping
from typing import Any

from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.checks import is_number
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import real
from jaxfem.equations.fallback import choose_solver, default_solver, with_fallback
from jaxfem.equations.steady import solve_problem
from jaxfem.linear.verdict import result_or_raise
from jaxfem.problem.diffusion import mass_term
from jaxfem.problem.dirichlet import state_constraints
from jaxfem.problem.loads import state_loads
from jaxfem.problem.problem import Problem
from jaxfem.problem.statement import real_or_complex, with_entries_counted
from jaxfem.problem.term import Domain
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.basis import nodal_moments
from jaxfem.spaces.fields import Spaces, by_field, equation_space, from_vector
from jaxfem.spaces.quadrature_points import at_nodes, choose_rule, in_cells
from jaxfem.spaces.size import in_numpy_if_small
from jaxfem.spaces.space import Space, require_space
from jaxfem.terms.coefficients import Coefficient, Loads, PerPoint
from jaxfem.terms.sampling import Sampler
from jaxfem.terms.substitution import holds


@in_numpy_if_small
def interpolate(V: Space, f: Coefficient) -> Array:
    """The values of any coefficient at the nodes. Where it jumps at a node, one side is taken.

    Of nodes that are periodic images, one gives its value to all. A Raviart-Thomas or Nedelec space takes the moments
    of a vector field over its edges, faces and cells.

    Example:
        >>> print(fem.interpolate(fem.lagrange(fem.interval(0, 2, 2)), lambda x: x**2))
        [0. 1. 4.]
    """
    require_space(V)
    points = at_nodes(V, _homes(V)) if V.element.nodal else in_cells(V, V.element)
    values = Sampler(V, points, any_numbers=True).field(f, "f")
    values = values[:, 0].T if V.element.nodal else nodal_moments(V, points, values)
    return xp.broadcast_to(values, (V.n_dofs, V.width)).reshape(V.n_dofs, *V.value_shape)


@in_numpy_if_small
def project(V: Space, f: Loads, quadrature: Quadrature | None = None, *, solver: SolverChoice | None = None) -> Array:
    """The best approximation of any coefficient in the L2 norm. `solver` is as for `solve`.

    Example:
        >>> print(fem.project(fem.lagrange(fem.interval(0, 1, 1)), lambda x: 6 * x**2).round(6))
        [-1.  5.]
    """
    cells = Domain(choose_rule(V, quadrature, extra=0 if holds(f, PerPoint) else 2))
    problem = real_or_complex(V, functools.partial(_projection, cells=cells, f=f)).assembled()
    problem = replace(problem, terms=(problem.capacity,), capacity=None)

    def run(choice: SolverChoice) -> Any:
        return solve_problem(problem, choose_solver(problem.V, choice))

    u, info = with_fallback(run, solver, default_solver(problem.V, "cg"), None)
    return result_or_raise(from_vector(V, problem.V, u), info, return_info=False)


def _projection(V: Space, cells: Domain, f: Loads) -> Problem:
    solved: Any = equation_space(V)
    loads, mass = state_loads(Sampler(V, cells.points(V)), cells, f), mass_term(solved, cells, xp.ones((1, 1), real()))
    unconstrained = state_constraints(V, solved, cells.rule, [], None, balanced=False)
    # It is summed as a mass, which a form is too.
    return replace(
        with_entries_counted(Problem(solved, (mass,), tuple(loads), unconstrained, cells.rule)), terms=(), capacity=mass
    )


def initial_values(V: Spaces, u0: Any, what: str = "u0") -> Any:
    """Nodal values as users hold them, from those or from any coefficient."""

    def nodal(W: Space, given: Any) -> Any:
        return given if getattr(given, "shape", ()) not in ((), W.field_shape) else interpolate(W, given)

    if not isinstance(V, Mapping):
        return nodal(V, u0)
    given = dict.fromkeys(V, u0) if is_number(u0) else by_field(V, u0, what)
    return {name: nodal(V[name], values) for name, values in given.items()}


def _homes(V: Space) -> Any:
    return V.homes if V.periodicity is None else take(V.periodicity.homes, V.periodicity.numbers)
