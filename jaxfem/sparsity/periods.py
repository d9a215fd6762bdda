"""Distances on a periodic mesh."""

from typing import Any

import numpy as np

from jaxfem.base.pytree import pytree


@pytree
class Periods:
    """Independent translations (n, dim), and the `duals` (dim, n) that count how many of each a vector holds."""

    shifts: np.ndarray
    duals: np.ndarray


def periods_of(shifts: list[np.ndarray]) -> Periods:
    """A hexagon's third translation follows from the other two, and is left out."""
    kept = shifts[:1]
    for shift in shifts[1:]:
        if np.linalg.matrix_rank(np.array([*kept, shift]), 1e-4 * np.abs(shift).max()) > len(kept):
            kept.append(shift)
    return Periods(np.array(kept), np.linalg.pinv(kept))


def shortest(vectors: Any, periods: Periods | None) -> Any:
    """Vectors (n, dim) between nodes, by the way across a seam where that is shorter. They may be traced."""
    if periods is None:
        return vectors
    shifts, duals = (part.astype(vectors.dtype) for part in (periods.shifts, periods.duals))
    return vectors - ((vectors[:, :, None] * duals[None]).sum(1).round()[:, :, None] * shifts[None]).sum(1)
