"""One symmetric W-cycle of smoothed-aggregation multigrid, inside the trace.

The smoother is l1-Jacobi, which needs no eigenvalue estimate. Large coarse levels are visited twice, which keeps the
number of iterations level as the mesh grows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfem.base.arrays import block_apply, block_diagonals, block_product, matmul, segment_sum, unfused
from jaxfem.base.pytree import pytree, replace, static
from jaxfem.base.tracing import epsilon
from jaxfem.linear.coarsening import galerkin, prolongator
from jaxfem.linear.dense import scaled_inverse
from jaxfem.linear.islands import MANY_NODES, Islands, find_islands
from jaxfem.sparsity.components import for_components
from jaxfem.sparsity.edges import EdgeOperator, Edges
from jaxfem.sparsity.graph import Graph
from jaxfem.sparsity.hierarchy import Level
from jaxfem.sparsity.matrix import Matrix
from jaxfem.sparsity.padded import PaddedRows
from jaxfem.sparsity.triplets import Triplets

# A level is visited twice if it has less than this share of the entries above it, which keeps the work linear.
TWICE_BELOW = 0.35
# On a level this small, a second visit costs more than the iterations that it saves.
FEW_NODES = 3000
# Up to this size a restriction is not worth padding. A prolongation, whose rows are short, is worth it sooner.
FEW_ENTRIES = 16_000


@pytree
class Stage:
    """One level's matrix and smoother, and the way to and from the next. `weights` includes the first step."""

    operator: EdgeOperator
    weights: Array
    prolong: PaddedRows | Triplets
    restrict: PaddedRows | Triplets
    sweeps: int = static()

    def smooth(self, x: Array, load: Array, steps: np.ndarray) -> Array:
        def sweep(x: Array, step: Array) -> tuple[Array, None]:
            return x - step * self.weights * self.operator(x, -load), None

        steps = steps.astype(x.dtype)
        if len(steps) <= 1:
            return sweep(unfused(x), steps[0])[0] if len(steps) else x
        return lax.scan(sweep, x, jnp.asarray(steps))[0]


@pytree
class Multigrid:
    """For a complex matrix, it is the cycle of that times `turn`, by which each residual is multiplied too."""

    stages: tuple[Stage, ...]
    coarsest: Array
    islands: Islands | None = None
    turn: Array | None = None

    def __call__(self, residual: Array) -> Array:
        if self.turn is not None:
            return replace(self, turn=None)(block_apply(self.turn, residual))
        if self.islands is not None:
            return self.islands.corrected(replace(self, islands=None)(residual), residual)
        if not self.stages:
            return matmul(self.coarsest, residual.ravel()).reshape(residual.shape)
        stage, coarser = self.stages[0], replace(self, stages=self.stages[1:])
        steps = _chebyshev_steps(stage.sweeps) / _chebyshev_steps(stage.sweeps)[0]
        x = unfused(stage.smooth(stage.weights * residual, residual, steps[1:]))
        # A x - residual, since the product can start from that sum in the same pass.
        excess = unfused(stage.restrict.multiply(unfused(stage.operator(x, -residual))))
        sizes = [stage.operator.couplings.size for stage in self.stages]
        repeat = len(excess) > FEW_NODES and sizes[1] < TWICE_BELOW * sizes[0]
        x = stage.prolong.multiply(unfused(-(coarser.twice(excess) if repeat else coarser(excess))), start=x)
        return stage.smooth(x, residual, steps[::-1])

    def transpose(self) -> "Multigrid":
        return self if self.turn is None else replace(self, turn=self.turn.T)

    def twice(self, load: Array) -> Array:
        """Two cycles. With one, each further level would add iterations."""

        def cycle(turn: Array, x: Array) -> Array:
            # The first turn starts from zero, and needs no product.
            return x - self(lax.cond(turn > 0, lambda: self.stages[0].operator(x, -load), lambda: -load))

        return lax.fori_loop(0, 2, cycle, jnp.zeros_like(load))


def build_multigrid(
    graph: Graph, matrix: Matrix, operator: EdgeOperator, free: Array, paired: bool = False
) -> Multigrid:
    """The cycle for the matrix's symmetric part, on the values that are free (in the solver's order)."""
    edges, upper, diagonal = graph.edges, matrix.upper, operator.diagonal_blocks()
    turn = _towards_real(diagonal) if paired and matrix.lower is not None else None
    if (lower := matrix.lower) is not None:
        if turn is not None:
            upper, lower, diagonal = (block_product(blocks, turn) for blocks in (upper, lower, diagonal))
        upper, diagonal = (upper + lower.mT) / 2, (diagonal + diagonal.mT) / 2
        operator = edges.operator(upper, upper.mT, diagonal, differences=False)
    stages, wanted = [], matrix.components == 1 and graph.n_nodes >= MANY_NODES
    islands = find_islands(graph, matrix, diagonal.ravel(), free.ravel()) if wanted else None
    for level in graph.levels:
        step = float(_chebyshev_steps(level.sweeps)[0])
        weights = unfused(step * _l1_weights(operator, diagonal, free))
        prolong = prolongator(level, edges, diagonal, upper, weights * (1 / step), free)
        stages.append(Stage(operator, weights, *_transfers(level, prolong, len(free)), level.sweeps))
        diagonal, upper = galerkin(level, diagonal, upper, prolong)
        edges, free = level.coarse, block_diagonals(diagonal) != 0
        operator = edges.operator(upper, upper.mT, diagonal, differences=False)
    return Multigrid(tuple(stages), _dense_inverse(edges, diagonal, upper), islands, turn)


def _towards_real(diagonal: Array) -> Array:
    """1 ∓ i, as a block. Times that, a matrix a + ib has the symmetric part a + |b|, whichever is the larger."""
    return for_components(1 - 1j * jnp.sign(block_diagonals(diagonal[:, 1::2, ::2]).sum()), diagonal.shape[-1])


def _transfers(level: Level, prolong: Array, n_fine: int) -> tuple[PaddedRows | Triplets, PaddedRows | Triplets]:
    """P and its transpose. Small ones are left as triplets."""
    up = Triplets(level.rows, level.columns, prolong, n_fine)
    down = Triplets(level.columns, level.rows, prolong.mT, level.n_coarse)
    return (
        up if prolong.size <= FEW_ENTRIES // 8 else level.prolong.fill(prolong),
        down if prolong.size <= FEW_ENTRIES else level.restrict.fill(prolong.mT),
    )


def _l1_weights(operator: EdgeOperator, diagonal: Array, free: Array) -> Array:
    """Jacobi weights W for which W A has no eigenvalue above 1, whatever the coefficients."""
    own = block_diagonals(diagonal)
    magnitudes = operator.couplings.map(jnp.abs)
    if own.shape[1] == 1:
        sums = jnp.abs(own) + magnitudes.row_sums()[:, 0]
    else:
        # Components differ in units, as displacements and rotations do, so weigh them at unit diagonal.
        unit = jnp.where(own != 0, lax.rsqrt(jnp.abs(own)), 0)
        sums = EdgeOperator(magnitudes, jnp.abs(diagonal), differences=False)(unit) * jnp.sqrt(jnp.abs(own))
    return jnp.where(free & (sums > 0), jnp.sign(own) / sums, 0)


def _chebyshev_steps(count: int) -> np.ndarray:
    """Step lengths that together damp the eigenvalues of W A from a small share up to 1."""
    low = 1 / (2 + 4 * count**1.6)
    return 2 / (1 + low + (1 - low) * np.cos(np.pi * (np.arange(count) + 0.5) / count))


def _dense_inverse(edges: Edges, diagonal: Array, upper: Array) -> Array:
    count, size, _ = diagonal.shape
    own = block_diagonals(diagonal).ravel()
    dense = segment_sum(upper, jnp.asarray(edges.rows) * count + edges.columns, count**2).reshape(
        count, count, size, size
    )
    dense = jnp.where(
        jnp.eye(count, dtype=bool)[..., None, None], diagonal[:, None], dense + dense.transpose(1, 0, 3, 2)
    )
    dense = dense.swapaxes(1, 2).reshape(count * size, -1)
    # Wholly constrained aggregates give empty rows, and thin ones a rotation that moves nothing.
    raised = jnp.where(own == 0, 1, (1 + 8 * epsilon()) * own)
    return scaled_inverse(jnp.where(jnp.eye(len(dense), dtype=bool), raised, dense), jnp.abs(raised))
