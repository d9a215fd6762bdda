"""From a matrix's parts to its sparse factors, always in double precision.

A pressure has zeros on the diagonal. Small numbers take their place, which keeps the factors sparse, and corrections
remove the difference. If those would not converge, SuperLU factors the true matrix with full freedom to exchange rows.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfem.base.arrays import segment_sum
from jaxfem.base.drivers import driver
from jaxfem.host.balancing import balancing_factors, unbalanced
from jaxfem.host.cache import Factor
from jaxfem.host.pattern import Pattern, edge_pattern, element_pattern
from jaxfem.linear.verdict import Status
from jaxfem.sparsity.complex import complex_form
from jaxfem.sparsity.element_matrix import ElementMatrix
from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.layout import AnyMatrix
from jaxfem.sparsity.matrix import Matrix

# At unit scale, entries that differ from their mirror images by less than this differ by rounding alone.
SYMMETRY = 1e-13
# Another load's error may be this many times that of the one that we try.
MARGIN = 100
# Above the default tolerance, so that by default a correction still wins the last digits.
LEAST_ERROR = 1e-11


def factor_sparse(
    layout: Any,
    matrix: AnyMatrix,
    free: np.ndarray,
    paired: bool,
    library: Callable[[Pattern, np.ndarray, bool], Factor],
) -> Factor:
    """The layout is elemental, or else the ends of the edges. `paired` components are a complex number's two parts.

    The library gets the values at unit scale, and whether they are symmetric.
    """
    leaves = jax.tree.leaves(matrix)
    if not all(np.isfinite(part).all() for part in leaves):
        return Factor(None, status=Status.NOT_FINITE)
    if not free.any():
        return Factor(lambda loads, _: np.zeros(loads.shape))
    rounding, matrix = float(np.finfo(leaves[0].dtype).eps), jax.tree.map(lambda x: np.asarray(x, np.float64), matrix)
    try:
        with driver(numpy=True):
            factor = as_complex(layout, matrix, free, rounding, library) if paired else None
            return factor or _factor(layout, matrix, free.ravel(), library)
    except MemoryError:
        return Factor(None, status=Status.OUT_OF_MEMORY)


def as_complex(layout: Any, matrix: AnyMatrix, free: np.ndarray, rounding: float, library: Any) -> Factor | None:
    """Complex factors take half the work of the real ones, or a quarter if they are symmetric. There may be none."""
    layout, matrix, exact = complex_form(layout, matrix, rounding)
    if not exact or not np.array_equal(*(pairs := free.reshape(-1, 2).T)):
        return None
    factor = _factor(layout, matrix, np.ascontiguousarray(pairs[0]), library)
    if (inner := factor.solve) is None:
        return factor

    def solve(loads: np.ndarray, transposed: bool) -> np.ndarray:
        sign, x = -1 if transposed else 1, np.empty(loads.shape)
        found = inner(loads[::2] + sign * 1j * loads[1::2], transposed)
        x[::2], x[1::2] = found.real, sign * found.imag
        return x

    return factor._replace(solve=solve)


def _factor(layout: Any, matrix: AnyMatrix, free: np.ndarray, library: Any) -> Factor:
    scalar, factors = matrix.components == 1, balancing_factors(matrix)
    pattern, entries, anchored = (_of_elements if isinstance(layout, Elemental) else _of_edges)(layout, matrix, free)
    values = pattern.values(entries)
    anchored[pattern.beside_constrained[entries[pattern.to_constrained] != 0]] = True
    del entries
    if _has_floating_piece(pattern, values, anchored):
        return Factor(None, status=Status.SINGULAR)
    if factors is not None:
        factors = np.resize(matrix.grouping.each(factors), len(free))
        own = factors[pattern.unknowns]
        values *= own.repeat(np.diff(pattern.starts))
        values /= own.take(pattern.rows)
    scale = _equilibrate(pattern, values)
    symmetric = scalar and matrix.symmetric or _is_symmetric(pattern, values)
    factor = library(pattern, values, symmetric)
    error = LEAST_ERROR + MARGIN * factor.error if scalar and symmetric else 1.0
    return unbalanced(_on_all_unknowns(factor._replace(error=error), free, scale[:, None]), factors)


def _is_symmetric(pattern: Pattern, values: np.ndarray) -> bool:
    gaps = values.take(pattern.mirrors)
    gaps -= values
    return bool(np.abs(gaps).max() <= SYMMETRY)


def _of_edges(edges: Any, matrix: Matrix, free: np.ndarray) -> tuple[Pattern, np.ndarray, np.ndarray]:
    """The pattern, its entries, and which unknowns a row sum holds."""
    c, upper, lower = matrix.components, matrix.upper, matrix.mirrored
    pattern = edge_pattern(edges[0], edges[1], free, c)
    row_sums: Any = np.zeros((len(free) // c, c, c), upper.dtype) if matrix.row_sums is None else matrix.row_sums
    # Summed here, the diagonal keeps constants a null space of diffusion to float64's rounding.
    diagonal = row_sums - segment_sum(upper, edges[0], len(row_sums)) - segment_sum(lower, edges[1], len(row_sums))
    return pattern, np.concatenate([diagonal, upper, lower]).ravel(), row_sums.any(2).ravel()[pattern.unknowns]


def _of_elements(layout: Elemental, matrix: ElementMatrix, free: np.ndarray) -> tuple[Pattern, np.ndarray, np.ndarray]:
    """As `_of_edges`. The row sums leave out what other components add, so with any of those all count as held."""
    pattern, parts = element_pattern(layout, tuple(matrix.blocks), free), matrix.blocks.values()
    entries = np.concatenate([part.ravel() for part in (layout.operator(matrix).diagonal(), *parts)])
    return pattern, entries, (np.ravel(matrix.row_sums)[pattern.unknowns] != 0) | (matrix.components > 1)


def _has_floating_piece(pattern: Pattern, values: np.ndarray, anchored: np.ndarray) -> bool:
    """Whether couplings that are zero cut off some unknowns that nothing holds. Rounding would hide that pivot."""
    if anchored.all():
        return False
    return not np.bincount(pattern.pieces(values), anchored).all()


def _equilibrate(pattern: Pattern, values: np.ndarray) -> np.ndarray:
    """Scale rows and columns alike, in place, so that units and contrasts do not sway the pivots. It gives the scale.

    A unit diagonal does that for a definite matrix, whose other entries are then below 1. Others take Ruiz's method.
    """

    def rescale(sizes: np.ndarray) -> np.ndarray:
        pattern.scale(values, factors := 1 / np.sqrt(np.where(sizes > 0, sizes, 1)))
        return factors

    def largest(entries: np.ndarray) -> np.ndarray:
        return np.maximum.reduceat(np.abs(entries), pattern.starts[:-1])

    diagonal = np.abs(values[pattern.diagonal])
    scale = rescale(diagonal)
    if not diagonal.all():
        # A pressure takes its scale from the velocity that it acts on, or that would come out tiny in some units.
        scale *= rescale(np.where(diagonal == 0, largest(values) * largest(values.take(pattern.mirrors)), 1))
    elif np.abs(values).max() <= 1 + SYMMETRY:
        return scale
    else:
        pattern.scale(values, 1 / scale)
        scale = rescale(largest(values))
    return scale * rescale(largest(values))


def _on_all_unknowns(factor: Factor, free: np.ndarray, scale: np.ndarray) -> Factor:
    if (inner := factor.solve) is None:
        return factor
    # Gathers are quicker than scatters. What is not free reads any unknown, with a factor of zero.
    unknowns, numbers = np.flatnonzero(free), np.maximum(np.cumsum(free) - 1, 0)
    all_scales = scale[numbers] * free[:, None]

    def solve(loads: np.ndarray, transposed: bool) -> np.ndarray:
        scaled = loads[unknowns].astype(np.result_type(loads, np.float64), copy=False)
        scaled *= scale
        solutions = inner(scaled, transposed).take(numbers, 0)
        solutions *= all_scales
        return solutions

    return factor._replace(solve=solve)
