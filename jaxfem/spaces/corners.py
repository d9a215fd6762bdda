"""The coordinates of each cell's points, (dim, k, cells), which a space stores so that no solve has to gather them."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfem.base.arrays import take
from jaxfem.base.drivers import in_numpy, xp
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import as_real, real


def look_up(points: Any, cell_points: Any) -> Array:
    dim = points.shape[1]
    axes = np.arange(dim, dtype=np.int32)[:, None, None]
    return take(as_real(points).reshape(-1), dim * xp.asarray(cell_points) + axes)


def recall(stored: Array | None, points: Any, cell_points: Any) -> Array:
    """`look_up`, from what is stored unless that is in another precision. Derivatives go to the points all the same."""
    if stored is None or stored.dtype != real():
        return look_up(points, cell_points)
    return xp.asarray(stored) if in_numpy() else _stored(stored, points, cell_points)


@jax.custom_jvp
def _stored(corners: Array, points: Array, cell_points: Array) -> Array:
    return corners


@_stored.defjvp
@standard_promotion
def _stored_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # Looked up afresh, so that it keeps its derivative where a scan drops this rule: see `with_rule_kept`.
    return look_up(*primals[1:]), look_up(tangents[1], primals[2])
