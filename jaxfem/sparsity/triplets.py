"""A small matrix as a list of its entries."""

from typing import Any

from jax import Array

from jaxfem.base.arrays import block_apply, scatter_add, segment_sum, take
from jaxfem.base.pytree import pytree, static


@pytree
class Triplets:
    """Its product is slower than that of `PaddedRows`, but it has two kernels to compile, where that has up to six."""

    rows: Any
    columns: Any
    blocks: Array
    n_rows: int = static()

    def multiply(self, x: Array, start: Array | None = None) -> Array:
        terms = block_apply(self.blocks, take(x, self.columns))
        return segment_sum(terms, self.rows, self.n_rows) if start is None else scatter_add(start, self.rows, terms)
