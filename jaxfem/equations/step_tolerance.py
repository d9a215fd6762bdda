"""How a step's estimated error compares with what `step_tol` allows. Arrays of components are as in `Watch`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfem.base.arrays import tally
from jaxfem.base.tracing import epsilon
from jaxfem.equations.step_errors import SHARE, Watch
from jaxfem.equations.stepping import State, Stepper
from jaxfem.linear.scales import Coupling, with_coupled
from jaxfem.spaces.fields import grouping_of

# Early errors count beside this share of the range that u will have, since a u at rest has no scale of its own.
EARLY_SHARE = 0.1
# An error is noise within so many roundings of u, or so many times the solver's tolerance.
ROUNDINGS, TOLERANCES = 64, 20


class Tolerance:
    def __init__(self, stepper: Stepper) -> None:
        self.run, self.only_diffuses = stepper.run, stepper.only_diffuses
        self.grouping, self.noise = grouping_of(self.run.V), TOLERANCES * self.run.options.settings.tol
        self.tol = jnp.maximum(self.run.step_tol ** (2 / self.run.plan.method.order), self.noise)

    def extremes(self, state: State) -> Array:
        """The largest values of minus each component, and of itself. Their sum is its range."""
        vectors = [sign * own for sign in (-1, 1) for own in (state.u, state.velocity) if own is not None]
        found = tally(maxima=[self.grouping.apart(vector, -np.inf) for vector in vectors], axis=0)
        return jnp.stack(found).reshape(2, -1, len(self.grouping))

    def allowed(self, extremes: Array, watch: Watch, least_range: Any = 0) -> Array:
        """An offset does not swell the range. What the other components drive has their noise too."""
        ranges, sizes = jnp.maximum(extremes.sum(0), least_range), jnp.abs(extremes).max(0)
        coupling = None if watch.drive is None else Coupling(sizes[0], watch.drive, None, self.grouping)
        noise = jnp.stack([with_coupled(own, coupling) for own in sizes]) * ROUNDINGS * epsilon()
        noise += jnp.stack([with_coupled(own, coupling) for own in ranges]) * self.noise
        limits = jnp.maximum(self.tol * ranges, noise)
        # A velocity that could not move u noticeably within the run does not count.
        limits = limits.at[1:].max(limits[0] / self.run.clock.elapsed[-1])
        return jnp.where(np.array(self.run.plan.massless), np.inf, limits)

    def excess(self, watch: Watch, extremes: Array, expected: Array, step: Array, until: Array) -> tuple[Array, Array]:
        """The error over what is allowed, and whether most of it will have died away `until` u is next wanted."""

        def beside(least_range: Any) -> Array:
            return jnp.where(watch.errors <= 0, 0, watch.errors / self.allowed(extremes, watch, least_range)).max()

        def unresolved(rate: Array) -> Array:
            return SHARE * (rate * step) ** 2 / self.tol

        excess = beside(expected * jnp.where(watch.growth > 0, epsilon() ** 0.5, EARLY_SHARE))
        # An early error grows as u does. So there a step must be accurate beside u as it is, or resolve the growth.
        excess = jnp.maximum(excess, jnp.minimum(beside(0), unresolved(watch.growth)))
        # Under constant diffusion, only the modes that last so long need be resolved.
        fades = self.only_diffuses & (watch.growth == 0) & (unresolved(1 / until) < excess)
        return jnp.where(fades, unresolved(1 / until), excess), fades
