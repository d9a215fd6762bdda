"""A linear operator whose values and whose derivatives may come from different places."""

import dataclasses
from collections.abc import Callable

from jax import Array

from jaxfem.sparsity.layout import AnyMatrix, Layout, multiply


@dataclasses.dataclass(frozen=True)
class Tangent:
    """The assembled matrix, and perhaps the same map as a `product`, through which derivatives then pass.

    Differentiating a weak form's residual is much cheaper than differentiating its assembled tangent.
    `doubtful` says whether the coefficients allow the matrix to be singular.
    """

    layout: Layout
    matrix: AnyMatrix
    product: Callable[[Array], Array] | None = None
    doubtful: Array | None = None

    def __call__(self, x: Array) -> Array:
        return multiply(self.layout, self.matrix, x) if self.product is None else self.product(x)

    def plus(self, other: AnyMatrix) -> "Tangent":
        product = None if self.product is None else lambda x: self(x) + multiply(self.layout, other, x)
        return Tangent(self.layout, self.matrix + other, product, self.doubtful)
