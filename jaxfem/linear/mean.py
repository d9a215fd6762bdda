"""The average of u, prescribed through Lagrange multipliers."""

from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.drivers import at, each_row, xp
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.linear.border import Border
from jaxfem.sparsity.components import Components


@pytree
class Mean(Border):
    """The averages `value` of some `components`. `volumes` are the basis functions' integrals, and zero in the others.

    `balanced` says that the matrix's rows and columns are known to sum to zero.
    """

    value: Array
    volumes: Array
    components: tuple[int, ...] = static()
    grouping: Components = static()
    balanced: bool = static()
    tied = matrix = None

    def widened(self, values: Array) -> Array:
        """From a number for each of its components to one for each of all."""
        if len(self.components) == len(self.grouping):
            return values
        return at(xp.zeros(len(self.grouping), values.dtype))[np.array(self.components)].set(values)

    def integral(self, u: Any) -> Array:
        sums = self.grouping.apart(xp.broadcast_to(self.volumes * u, self.grouping.shape)).sum(0)
        return sums if len(self.components) == len(sums) else sums[np.array(self.components)]

    def at_rest(self, u: Array) -> Array:
        return xp.zeros(len(self.components), u.dtype)

    def act(self, u: Array, z: Array) -> tuple[Array, Array]:
        multipliers, level = (self.grouping.each(self.widened(values)) for values in (z, self.value))
        return xp.broadcast_to(multipliers * self.volumes, u.shape), self.integral(u - level)

    def wanting(self, totals: Array | None) -> "Mean":
        return replace(self, value=xp.zeros_like(self.value) if totals is None else totals / self.integral(1))

    def totals(self) -> Array:
        return self.value * self.integral(1)

    def distance(self, excess: Array, stiffness: Array) -> Array:
        counts = np.repeat(self.grouping.counts, self.grouping.widths)
        return self.widened(xp.abs(excess) / self.integral(1)) * np.sqrt(counts).astype(excess.dtype)

    def pins(self) -> np.ndarray:
        return self.grouping.first_values()[list(self.components)]

    def shifts(self, free: Array) -> Array:
        return each_row(lambda row: self.grouping.each(row) & free)(
            np.eye(len(self.grouping), dtype=bool)[list(self.components)]
        )
