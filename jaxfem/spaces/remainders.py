"""What float32 drops from coordinates. Added to their differences, it keeps cells exact far from the origin."""

from typing import Any

import jax
import numpy as np

from jaxfem.base.tracing import real
from jaxfem.base.warn import FLOAT64, warn

# A mesh is far from the origin if float32 spaces its coordinates by more than this share of its size.
COARSE = 2e-4


def remainder(coordinates: Any) -> np.ndarray | None:
    """None unless they are known in float64."""
    if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(coordinates)):
        return None
    exact = np.asarray(coordinates)
    with np.errstate(all="ignore"):
        return (
            None if exact.dtype == np.float32 else (exact - exact.astype(np.float32).astype(float)).astype(np.float32)
        )


def is_far(points: np.ndarray) -> bool:
    low, high = np.array([(axis.min(), axis.max()) for axis in points.T]).T
    return bool(np.finfo(np.float32).eps * np.abs([low, high]).max() > COARSE * (high - low).max())


def corner_remainders(points: Any, cell_points: Any, far: bool) -> jax.Array | None:
    """(dim, k, cells). They take memory, so float64 keeps them only where a later call in float32 would go wrong."""
    rest = remainder(points) if far or real() == np.float32 else None
    if rest is None:
        return None
    table = rest.reshape(len(rest), -1).T
    if isinstance(cell_points, jax.core.Tracer):
        return jax.numpy.asarray(table)[:, cell_points]
    with jax.ensure_compile_time_eval():
        return jax.device_put(table.take(np.asarray(cell_points), axis=1))


def warn_if_rounded(far: bool, what: str, remedy: str = "") -> None:
    if far and real() == np.float32:
        warn(
            f"float32 is too coarse for {what}, since the mesh lies so far from the origin: {FLOAT64}. Or subtract a "
            f"point near the mesh from all your coordinates{remedy}."
        )
