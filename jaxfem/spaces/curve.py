"""An order of the cells in which those near in the list are near in space."""

import numpy as np


def curve_order(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Cells sorted along Morton's space-filling curve, by their first point.

    The curve runs through the ranks of the coordinates, so it is as fine where a graded mesh is.
    """
    dim = points.shape[1]
    if dim == 1:
        return np.argsort(points[cells[:, 0], 0], kind="stable")
    ranks = [np.unique(axis, return_inverse=True)[1] for axis in points.T]
    bits = min(int(max(axis.max() for axis in ranks)).bit_length(), 63 // dim)
    steps = np.arange(2**bits)
    spread = sum(((steps >> bit) & 1) << (bit * dim) for bit in range(bits))
    codes = sum(np.take(spread, axis * (2**bits - 1) // axis.max()) << k for k, axis in enumerate(ranks))
    return np.argsort(np.take(codes, cells[:, 0]))
