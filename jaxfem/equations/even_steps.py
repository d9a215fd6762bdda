"""A linear stage for a run of steps that all have the same matrix. `Stepper._solve_linear_stage` is its plain form."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxfem.base.arrays import unfused
from jaxfem.base.kept_rules import with_rule_kept
from jaxfem.base.pytree import replace
from jaxfem.linear.constraints import Unknowns
from jaxfem.linear.guesses import KEPT, extended, project
from jaxfem.linear.system import System
from jaxfem.linear.verdict import Info
from jaxfem.problem.problem import Problem
from jaxfem.solvers.solve import Options, solve_linear
from jaxfem.sparsity.tangent import Tangent

# The name under which a reverse gradient keeps each stage's change, so that it need not solve for it again.
CHANGE = "jaxfem change"


class EvenSteps:
    """Each solve starts from a guess out of the last few, and gets its derivatives only afterwards."""

    def __init__(self, stiffness: Tangent, whole: Tangent, system: System, options: Options) -> None:
        self.whole, self.system, self.options, self.layout = whole, system, options, whole.layout
        self.stiffness: Any = self.layout.operator(lax.stop_gradient(stiffness.matrix))
        self.linear = stiffness.product is None

    def no_history(self) -> Array | None:
        return None if self.system.exact else jnp.zeros((KEPT, self.system.free.size), self.system.diagonal.dtype)

    def change(self, problem: Problem, u: Array, gap: Array, basis: Array | None) -> tuple[Array, Info, Array | None]:
        """The change, its verdict, and the basis for the next guess."""
        found, info, basis = self._solve(*lax.stop_gradient((problem, u, gap, basis)))
        free = problem.constraints.free

        def defect(change: Array) -> Array:
            return jnp.where(free, self.whole(change) + problem.residual(u), change - gap)

        def invert(_: Any, y: Array) -> Array:
            known = jnp.where(free, 0, y)
            return solve_linear(self.whole, problem.constraints, Unknowns(y), known, self.options, self.system)[0].u

        def implicit(found: Array) -> Array:
            return lax.custom_root(defect, found, lambda _, found: found, invert)

        return with_rule_kept(implicit, checkpoint_name(found, CHANGE)), info, basis

    def _solve(self, problem: Problem, u: Array, gap: Array, basis: Array | None) -> tuple[Array, Info, Array | None]:
        layout, system, constraints = self.layout, self.system, problem.constraints
        tangent = Tangent(layout, lax.stop_gradient(self.whole.matrix))
        if self.linear:
            load = problem.load() - layout.from_solver(unfused(self.stiffness(unfused(layout.to_solver(u)))))
        else:
            load = -problem.residual(u)
        load, lifted = unfused(constraints.lift(tangent, load, gap)), replace(constraints, nodes=constraints.nodes[:0])
        if basis is not None:
            guess, weights = project(basis, layout.to_solver(load).ravel())
            system = replace(system, guess=guess)
        (change, _), info = solve_linear(tangent, lifted, Unknowns(load), gap, self.options, system)
        if basis is not None:
            basis = extended(basis, weights, unfused(layout.to_solver(change).ravel() - guess), system.multiply)
        return change + gap, info.unless_finite(gap), basis
