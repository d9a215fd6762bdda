"""The compiled solve of a steady problem that is not linear, or that has bounds."""

import functools

import numpy as np
from jax import Array

from jaxfem.base.drivers import compiled
from jaxfem.base.tracing import real
from jaxfem.equations.active_set import solve_within
from jaxfem.equations.diagnosis import diagnose
from jaxfem.equations.mean import load_at_start, with_multiplier
from jaxfem.equations.newton import find_root
from jaxfem.linear.verdict import Info, Status, contained_solve, nan_unless_converged
from jaxfem.problem.bounds import Bounds
from jaxfem.problem.problem import Problem
from jaxfem.solvers.solve import Options
from jaxfem.spaces.fields import grouping_of


@functools.partial(compiled, within=contained_solve)
def solve_by_newton(
    problem: Problem, start: Array | None, options: Options, max_steps: int, bounds: Bounds | None
) -> tuple[Array, Info]:
    problem = problem.hidden_from_folding()
    V, constraints = problem.V, problem.constraints
    start = constraints.level(grouping_of(V)) if start is None else start
    x, info = (
        find_root(problem, start, options, max_steps)
        if bounds is None
        else solve_within(problem, bounds, start, options, max_steps)
    )
    info = info.unless_finite(x.u)
    if bounds is not None and real() == np.float32:
        info = info.overruled(info.converged & problem.lost_to_rounding(x.u), Status.LOST_TO_ROUNDING)
    if constraints.mean is not None:
        info = with_multiplier(V, info, x, constraints, load_at_start(problem, start, x.u))
    return nan_unless_converged(x.u, info).reshape(V.n_dofs, *V.value_shape), diagnose(problem, info)
