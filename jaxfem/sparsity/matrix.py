"""The values of a sparse matrix, whatever its layout."""

import jax
from jax import Array

from jaxfem.base.arrays import block_diagonals, tally
from jaxfem.base.drivers import xp
from jaxfem.base.pytree import pytree, replace
from jaxfem.base.tracing import epsilon
from jaxfem.sparsity.components import Components, for_components


@pytree
class Matrix:
    """A matrix of blocks between nodes, held as (A u)ᵢ = sᵢ uᵢ + Σⱼ aᵢⱼ (uⱼ - uᵢ).

    Diffusion adds nothing to the row sums s. Storing them in place of the diagonal keeps constants an
    exact null space of that term, so round-off does not grow with the mesh.

    Shapes: upper (edges, c, c) holds aᵢⱼ for each edge i < j, and lower holds aⱼᵢ, or is None where the
    two are equal; row_sums (nodes, c, c) is None where they are all zero.
    """

    upper: Array
    lower: Array | None
    row_sums: Array | None

    @property
    def components(self) -> int:
        return self.upper.shape[-1]

    @property
    def grouping(self) -> Components:
        return Components((self.components,))

    @property
    def symmetric(self) -> bool:
        """Whether it is stored as such."""
        return self.lower is None

    @property
    def mirrored(self) -> Array:
        """aⱼᵢ for each edge."""
        return self.upper if self.lower is None else self.lower

    def is_symmetric(self, roundings: float = 100) -> Array:
        """Whether the edges' blocks mirror each other, to within some roundings of their components' largest."""
        if self.lower is None:
            return xp.ones((), bool)
        sizes, gaps = tally(maxima=[xp.abs(self.upper), xp.abs(self.upper - self.lower.mT)], axis=0)
        roots = xp.sqrt(block_diagonals(sizes[None])[0])
        return (gaps <= roundings * epsilon() * xp.maximum(sizes, roots[:, None] * roots)).all()

    def block_sizes(self) -> Array:
        """The largest magnitude (c, c) of each entry of the blocks."""
        return xp.stack([tally(maxima=[xp.abs(part)], axis=0)[0] for part in jax.tree.leaves(self)]).max(0)

    def __add__(self, other: "Matrix") -> "Matrix":
        lower = None if self.lower is None and other.lower is None else self.mirrored + other.mirrored
        sums = [part for part in (self.row_sums, other.row_sums) if part is not None]
        return Matrix(self.upper + other.upper, lower, sum(sums[1:], sums[0]) if sums else None)

    def __mul__(self, factor: Array | float) -> "Matrix":
        return jax.tree.map(lambda values: values * factor, self)

    def for_components(self, count: int) -> "Matrix":
        """The same scalar operator on each of several components, or if it is complex, on each pair of them."""
        whole = replace(self, lower=self.mirrored) if xp.iscomplexobj(self.upper) else self
        return jax.tree.map(lambda values: for_components(values, count), whole)
