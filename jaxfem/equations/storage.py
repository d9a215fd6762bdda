"""What a storage adds to a stage. The steps are taken in what is stored at each point, so its integral is conserved.

The line search goes by the slope of the stage's energy, since Newton's usual test, that the correction shrinks, fails
at a kink. Iterating in the enthalpy instead of u can go round in circles at Gauss's points.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import epsilon
from jaxfem.problem.forms import WeakForm
from jaxfem.spaces.fields import Solved
from jaxfem.sparsity.layout import AnyMatrix


@pytree
class Storing:
    """The rate (storage(origin + reach d) - before) / (reach τ), as a term in the change d."""

    storage: WeakForm
    origin: Array
    before: list[Array | None]
    tau: Array
    reach: float = static()

    @property
    def linear(self) -> bool:
        return self.storage.linear

    def residual(self, V: Solved, u: Array) -> Array:
        return replace(self.storage, less=self.before).residual(V, self.end(u)) / (self.reach * self.tau)

    def tangent(self, V: Solved, u: Array) -> AnyMatrix:
        return self.storage.tangent(V, self.end(u)) * (1 / self.tau)

    def doubtful(self, V: Solved, u: Array) -> Array:
        return jnp.zeros((), bool)

    def end(self, change: Array) -> Array:
        return self.origin + self.reach * change

    def magnitudes(self, V: Solved) -> Array:
        return self.storage.gross_residual(V, self.origin) / self.tau

    def gains(self, V: Solved, change: Array) -> list[Any]:
        """τ times the rate at the points, by field."""
        after = self.storage.densities(V, self.end(change))
        return [None if old is None else (new - old) / self.reach for new, old in zip(after, self.before)]


def falls(storage: WeakForm, V: Solved, u: Array) -> Array:
    """Whether some component's storage falls as it rises, by more than rounding."""
    storage, V, u = lax.stop_gradient((storage, V, u))
    slopes = storage.slopes(V, u)[2]
    return (slopes < -(epsilon() ** 0.75) * jnp.abs(slopes).max((1, 2), keepdims=True)).any()
