"""From a matrix's edges and row sums to its sparse factors, always in float64."""

from collections.abc import Callable

import numpy as np

from jaxfem.host.balancing import balancing_factors, unbalanced
from jaxfem.host.cache import Factor
from jaxfem.host.pattern import Pattern, find_pattern
from jaxfem.linear.verdict import Status

# At unit scale, entries that differ from their mirror images by less than this differ by rounding alone.
SYMMETRY = 1e-13
# Another load's error may be this many times that of the one that we try.
MARGIN = 100
# Above the default tolerance, so that by default a correction still wins the last digits.
LEAST_ERROR = 1e-11


def factor_sparse(
    edges: tuple[np.ndarray, np.ndarray],
    blocks: tuple[np.ndarray, np.ndarray, np.ndarray],
    free: np.ndarray,
    library: Callable[[Pattern, np.ndarray, bool], Factor],
) -> Factor:
    """`blocks` holds the upper and lower blocks and the row sums, as in `Matrix`. `free` is flat.

    The library gets the values at unit scale, and whether they are symmetric.
    """
    if not all(np.isfinite(part).all() for part in blocks):
        return Factor(None, status=Status.NOT_FINITE)
    if not free.any():
        return Factor(lambda loads, _: np.zeros(loads.shape))
    factors = balancing_factors(blocks)
    upper, lower, row_sums = blocks if factors is None else (part * (factors / factors[:, None]) for part in blocks)
    pattern = find_pattern(*edges, free, upper.shape[-1])
    values, anchored = _entries(pattern, edges, upper, lower, row_sums)
    if _has_floating_piece(pattern, values, anchored):
        return Factor(None, status=Status.SINGULAR)
    values, scale = _equilibrated(pattern, values)
    scalar = upper.shape[-1] == 1
    symmetric = scalar and lower is upper or bool(np.abs(values - values.take(pattern.mirrors)).max() <= SYMMETRY)
    try:
        factor = library(pattern, values, symmetric)
        error = LEAST_ERROR + MARGIN * factor.error if scalar and symmetric else 1.0
        return unbalanced(_on_all_unknowns(factor._replace(error=error), free, scale[:, None]), factors, len(free))
    except MemoryError:
        return Factor(None, status=Status.OUT_OF_MEMORY)


def _sum_by(nodes: np.ndarray, blocks: np.ndarray, count: int) -> np.ndarray:
    sums = [np.bincount(nodes, entry, count) for entry in blocks.reshape(len(blocks), -1).T]
    return np.stack(sums, axis=1).reshape(count, *blocks.shape[1:])


def _entries(
    pattern: Pattern, edges: tuple[np.ndarray, np.ndarray], upper: np.ndarray, lower: np.ndarray, row_sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The values in the pattern's order, and which unknowns a row sum or a constrained neighbour holds."""
    # Summed here, the diagonal keeps constants a null space of diffusion to float64's rounding.
    diagonal = row_sums - _sum_by(edges[0], upper, len(row_sums)) - _sum_by(edges[1], lower, len(row_sums))
    entries, anchored = np.concatenate([diagonal, upper, lower]).ravel(), row_sums.any(2).ravel()[pattern.unknowns]
    anchored[pattern.beside_constrained[entries[pattern.to_constrained] != 0]] = True
    return entries.take(pattern.sources), anchored


def _has_floating_piece(pattern: Pattern, values: np.ndarray, anchored: np.ndarray) -> bool:
    """Whether couplings that are zero cut off some unknowns that nothing holds. Rounding would hide that pivot."""
    if anchored.all():
        return False
    return not np.bincount(pattern.pieces(values), anchored).all()


def _equilibrated(pattern: Pattern, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values with rows and columns scaled alike, so that units and contrasts do not sway the pivots; and the scale.

    A unit diagonal does that for a definite matrix, whose other entries are then below 1. Others take Ruiz's method.
    """

    def rescaled(values: np.ndarray, scale: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors = 1 / np.sqrt(np.where(sizes > 0, sizes, 1))
        return pattern.scaled(values, factors), scale * factors

    def largest(entries: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(np.abs(entries), pattern.starts[:-1])

    diagonal, ones = np.abs(values[pattern.diagonal]), np.ones(pattern.shape[0])
    unit, scale = rescaled(values, ones, diagonal)
    if not diagonal.all():
        # A pressure takes its scale from the velocity that it acts on, or that would come out tiny in some units.
        values, scale = rescaled(
            unit, scale, np.where(diagonal == 0, largest(unit) * largest(unit[pattern.mirrors]), 1)
        )
    elif max(unit.max(), -unit.min()) <= 1 + SYMMETRY:
        return unit, scale
    else:
        values, scale = rescaled(values, ones, largest(values))
    return rescaled(values, scale, largest(values))


def _on_all_unknowns(factor: Factor, free: np.ndarray, scale: np.ndarray) -> Factor:
    if (inner := factor.solve) is None:
        return factor
    # Gathers are quicker than scatters. What is not free reads any unknown, with a factor of zero.
    unknowns, numbers = np.flatnonzero(free), np.maximum(np.cumsum(free) - 1, 0)
    all_scales = scale[numbers] * free[:, None]

    def solve(loads: np.ndarray, transposed: bool) -> np.ndarray:
        scaled = loads[unknowns].astype(np.float64, copy=False)
        scaled *= scale
        solutions = inner(scaled, transposed).take(numbers, 0)
        solutions *= all_scales
        return solutions

    return factor._replace(solve=solve)
