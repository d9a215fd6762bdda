"""The error of a step in time, from how much the rate of u has changed since the stage before.

That change passes through the mass and then the inverse of the stage's matrix, as in Hairer and Wanner's RADAU5. So
neither a sudden Dirichlet value nor a mode that the step has damped away counts as an error. Where rapid modes ring
on, the mass's own diagonal takes the place of that matrix.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import tally
from jaxfem.base.pytree import replace
from jaxfem.base.tracing import epsilon
from jaxfem.equations.storage import Storing
from jaxfem.linear.system import System
from jaxfem.problem.term import AssembledTerm
from jaxfem.solvers.custom import Custom
from jaxfem.solvers.solve import Options, solve_prepared
from jaxfem.spaces.fields import Solved, grouping_of

# The errors of all the steps add up to about this share of h² u'', at second order and on any smooth history.
SHARE = 0.08
# Those of a wave add up for a whole period at least.
WAVE_SHARE = 0.5


class Watch(NamedTuple):
    """Arrays have a first axis for u and, with inertia, its velocity.

    Attributes:
        rates: those at the last stage. A storage has its term in the equations instead.
        errors: the largest in each component, over the stages since they were last set to zero.
        drive: how far a unit of each component moves the others, as in `Coupling`.
        growth: the largest rate at which the equation amplifies the change of a stage, or zero if that is too slow to
            matter within the run.
    """

    rates: Array
    errors: Array
    drive: Any
    growth: Array


class Timing(NamedTuple):
    """`stretch` is the step's square, over τ and the time since the stage before. `whole` is the length of the run.

    Rapid modes ring on if there is inertia, or if the method does not damp them.
    """

    tau: Array
    stretch: Array
    whole: Array
    ring: bool


def watched(
    last: Watch,
    V: Solved,
    system: System,
    options: Options,
    inertial: Storing | AssembledTerm,
    stage: Any,
    unseen: Array | None,
    timing: Timing,
) -> Watch:
    """`inertial` is the term of the stage's masses, and `unseen` the change in the load after the last stage."""
    layout, grouping, change = V.layout, grouping_of(V), timing.tau * stage.rate
    force = inertial.residual(V, change)
    if isinstance(inertial, Storing):
        rates, jolts = force[None], [force - last.rates[0]]
    else:
        rates = jnp.stack([rate for rate in (stage.rate, stage.acceleration) if rate is not None])
        jolts = [inertial.residual(V, timing.tau * own) for own in rates - last.rates]
    if unseen is not None:
        jolts[-1] = jolts[-1] + unseen / timing.tau ** (len(jolts) - 1)

    masses = layout.operator(inertial.tangent(V, change))

    def response(load: Array) -> Array:
        load = jnp.where(system.free, layout.to_solver(load), 0)
        if timing.ring:
            return layout.from_solver(load / jnp.where(masses.diagonal() == 0, jnp.inf, masses.diagonal()))
        if not isinstance(options.solver, Custom):
            return layout.from_solver(system.precondition(load))
        # A user's function may be only a rough preconditioner.
        rough = replace(options, settings=replace(options.settings, tol=0.1))
        return layout.from_solver(solve_prepared(rough, system, load).x)

    sizes = tally(maxima=[grouping.apart(jnp.abs(response(jolt))) for jolt in jolts], axis=0)
    # The stage's matrix is the masses' and the stiffness. So it does less work than they do if that is negative.
    free = jnp.where(system.free, layout.to_solver(change), 0)
    whole, inert = tally([free * system.multiply(free), free * masses(free)])
    gain = jnp.where(inert - whole > 100 * epsilon() * jnp.abs(inert), (inert - whole) / jnp.abs(inert), 0)
    growth = gain ** (1 / len(jolts)) / timing.tau
    growth = jnp.maximum(last.growth, jnp.where(growth * timing.whole > 1, growth, 0))
    errors = jnp.maximum(last.errors, (SHARE if len(jolts) == 1 else WAVE_SHARE) * timing.stretch * jnp.stack(sizes))
    return Watch(rates, errors, system.coupling and system.coupling.drive, growth)
