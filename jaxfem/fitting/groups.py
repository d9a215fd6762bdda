"""The quantities among the parameters, each of which has its own unit."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from jaxfem.base.arrays import largest
from jaxfem.base.drivers import xp
from jaxfem.fitting.packing import Packing

# An array this short is taken for separate quantities, and a longer one for a field.
SEPARATE_ENTRIES = 8


@dataclasses.dataclass(frozen=True)
class Groups:
    """Divides the flat vector into groups that share a unit: a number, an entry of a short array, or a whole field."""

    packing: Packing

    @property
    def count(self) -> int:
        return int(self.numbers().max()) + 1

    def numbers(self) -> np.ndarray:
        """The group of each entry of the flat vector."""
        sizes = [self.packing.sizes[leaf] for leaf in self.packing.order]
        starts = np.concatenate([np.arange(size) < (size if size <= SEPARATE_ENTRIES else 1) for size in sizes])
        return np.cumsum(starts, dtype=np.int32) - 1

    def sizes(self, x: Array, otherwise: float = 1) -> Array:
        """At each entry, the largest magnitude in its group, or `otherwise` if that is zero."""
        parts = (x[self.packing.spans[leaf]] for leaf in self.packing.order)
        sizes = xp.concatenate(
            [xp.abs(part) if part.size <= SEPARATE_ENTRIES else xp.full_like(part, largest(part)) for part in parts]
        )
        return xp.where(sizes > 0, sizes, otherwise)

    def without_gradient(self, had_gradient: Array) -> Array:
        """The entries of the groups in which none has had a gradient."""
        return self.sizes(had_gradient.astype(np.float32), otherwise=0) == 0

    def gradient_warning(self, without_gradient: Any) -> str:
        """A remark that names those groups."""
        names, flags = [], np.asarray(without_gradient)
        for name, shape, span in zip(self.packing.names, self.packing.shapes, self.packing.spans):
            own = flags[span].reshape(shape)
            names += [name] if own.size and own.all() else [f"{name}{index.tolist()}" for index in np.argwhere(own)]
        return (
            f"{', '.join(names)} has no gradient, so it was not fitted, and the fit has not converged. Either nothing "
            "depends on it, or it acts only through a comparison, as in jnp.where(x < a, ...): use a smooth step there."
        )
