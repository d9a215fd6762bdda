"""The values of multigrid's prolongators and coarse matrices, from the traced fine matrix."""

import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.arrays import block_product, scatter_add, segment_sum, take
from jaxfem.base.tracing import as_real
from jaxfem.sparsity.edges import Edges
from jaxfem.sparsity.hierarchy import Aggregation, Interpolation, Level, Product
from jaxfem.sparsity.periods import shortest

# The weight, on the l1 diagonal, of the Jacobi step that smooths the prolongator. It is larger for a solid,
# whose highest eigenvalue lies further below what that diagonal allows.
SMOOTHING, SOLID_SMOOTHING = 1.5, 2.0
# The numbers in one piece of a large product, and the most pieces that are not worth a loop.
PIECE, FEW_PIECES = 2**17, 16


def prolongator(level: Level, edges: Edges, diagonal: Array, upper: Array, weights: Array, free: Array) -> Array:
    """P's blocks (entries, fine, coarse). Its rows are zero where a value is not free.

    `weights` (nodes, c) is the reciprocal l1 diagonal, which is zero there too.
    """
    plan, free = level.coarsening, free.astype(upper.dtype)
    if isinstance(plan, Interpolation):
        kept = take(free, level.rows) * take(take(free, plan.vertices), level.columns)
        return (as_real(plan.weights)[:, None] * kept)[:, :, None] * jnp.eye(free.shape[1], dtype=upper.dtype)

    def modes(nodes: Any, entries: Any) -> Array:
        return take(free, nodes)[:, :, None] * _rigid_modes(plan, nodes, take(level.columns, entries), free.shape[1])

    nodes = jnp.arange(len(free), dtype=jnp.int32)
    own = modes(nodes, jnp.asarray(plan.own_entries))
    product = segment_sum(block_product(diagonal, own), plan.own_entries, len(level.rows))
    for blocks, neighbours, targets in zip((upper, upper.mT), (edges.columns, edges.rows), plan.edge_entries):
        product = scatter_add(product, targets, block_product(blocks, modes(neighbours, targets)))
    smoothing = SMOOTHING if plan.points is None else SOLID_SMOOTHING
    return scatter_add(-smoothing * take(weights, level.rows)[:, :, None] * product, plan.own_entries, own)


def galerkin(level: Level, diagonal: Array, upper: Array, prolong: Array) -> tuple[Array, Array]:
    """The diagonal and upper blocks of Pᵀ A P, for a symmetric A."""
    half = _multiply(level.first, jnp.concatenate([diagonal / 2, upper]), prolong)
    whole = _multiply(level.second, prolong.mT, half)
    diagonal, upper, lower = jnp.split(whole, [level.n_coarse, level.n_coarse + len(level.coarse.rows)])
    return diagonal + diagonal.mT, upper + lower.mT


def _multiply(product: Product, left: Array, right: Array) -> Array:
    def blocks(own_left: Any, own_right: Any) -> Array:
        return block_product(take(left, own_left), take(right, own_right))

    piece = PIECE // (left.shape[1] * right.shape[2])
    if len(product.target) > FEW_PIECES * piece:
        return _in_pieces(product, blocks, piece, jnp.zeros((product.size, left.shape[1], right.shape[2]), left.dtype))
    return segment_sum(blocks(product.left, product.right), product.target, product.size)


def _in_pieces(product: Product, blocks: Callable[[Array, Array], Array], piece: int, zeros: Array) -> Array:
    """So many terms at a time, which stay in the cache. All at once, they take several times the matrix's memory."""
    terms, count = list(map(jnp.asarray, (product.left, product.right, product.target))), len(product.target)

    def add(turn: Array, sums: Array) -> Array:
        # The last piece overlaps the one before.
        start = jnp.minimum(turn * piece, count - piece)
        left, right, target = (lax.dynamic_slice_in_dim(part, start, piece) for part in terms)
        new = jnp.arange(piece)[:, None, None] >= turn * piece - start
        return scatter_add(sums, target, jnp.where(new, blocks(left, right), 0))

    return lax.fori_loop(0, -(-count // piece), add, zeros)


def _rigid_modes(plan: Aggregation, nodes: Array, aggregates: Array, rows: int) -> Array:
    """The nodes' values, (n, rows, modes), as their aggregates translate, and rotate about their centres."""
    if plan.points is None:
        return jnp.eye(rows, dtype=as_real(0).dtype)
    arm = shortest(take(as_real(plan.points), nodes) - take(as_real(plan.centres), aggregates), plan.periods)
    dim = arm.shape[1]
    planes = list(itertools.combinations(range(dim), 2))
    identity = jnp.eye(dim + len(planes), dtype=arm.dtype)
    modes = identity
    for k, (a, b) in enumerate(planes):
        turn = arm[:, b, None] * identity[a] - arm[:, a, None] * identity[b]
        modes = modes + turn[:, :, None] * identity[dim + k]
    return modes[:, :rows]
