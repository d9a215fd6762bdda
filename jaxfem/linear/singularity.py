"""Finding a singular matrix before solving with it. With a load that balances, the iteration could not tell."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfem.base.arrays import segment_sum, take, unit_scale
from jaxfem.base.tracing import epsilon, when
from jaxfem.sparsity.chain import Chain
from jaxfem.sparsity.layout import Layout
from jaxfem.sparsity.matrix import Matrix


def loose_node(layout: Layout, matrix: Matrix, free: Array) -> Array:
    """A node of a piece of the mesh on which some component can shift at no cost, or -1."""
    held = ~free if matrix.row_sums is None else ~free | (matrix.row_sums != 0).any(1)
    if isinstance(layout, Chain) or layout.n_pieces == 1:
        return jnp.where(held.any(0).all(), -1, 0)
    loose = take((segment_sum(held.astype(jnp.int32), layout.pieces, layout.n_pieces) == 0).any(1), layout.pieces)
    return jnp.where(loose.any(), jnp.argmax(loose), -1)


def has_null_vector(layout: Layout, matrix: Matrix, system: Any, diagonal: Array, free: Array) -> Array:
    """Whether the preconditioner blows a rough load up into a vector whose energy is all cancellation.

    Diffusion alone has no such vector, but the constants on a piece that is loose or that p = 0 cuts off.
    `diagonal` and `free` are those of the system's core.
    """
    if matrix.row_sums is None and matrix.components == 1:
        return ((diagonal == 0) & free).any() & (diagonal >= 0).all()

    def cancels() -> Array:
        rough = 0.5 + jnp.sin(jnp.arange(system.free.size, dtype=diagonal.dtype) * 2.4 + 1).reshape(system.free.shape)
        response = system(jnp.where(system.free, rough * jnp.abs(system.operator.diagonal()), 0))
        response /= unit_scale(response)
        y = layout.from_solver(response)
        rows, columns = layout.edge_ends()
        steps = jnp.abs(take(y, rows) - take(y, columns))
        size = (steps[:, :, None] * jnp.abs(matrix.upper) * steps[:, None]).sum()
        if matrix.row_sums is not None:
            size += jnp.abs(y[:, :, None] * matrix.row_sums * y[:, None]).sum()
        return system.free.any() & ~(jnp.abs((response * system.multiply(response)).sum()) > 16 * epsilon() * size)

    if matrix.row_sums is None or matrix.components > 1:
        return cancels()
    return when((matrix.row_sums < 0).any() | ((diagonal <= 0) & free).any(), cancels, jnp.zeros((), bool))
