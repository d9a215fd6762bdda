"""Moving and turning points."""

from typing import NamedTuple

import numpy as np


class Placement(NamedTuple):
    """x goes to x @ turn + shift."""

    turn: np.ndarray
    shift: np.ndarray

    def __call__(self, points: np.ndarray) -> np.ndarray:
        return points @ self.turn + self.shift


def cosine_and_sine(degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Exact at right angles, so that what is flat or touching stays so."""
    radians, right = np.radians(degrees), degrees % 90 == 0
    cosine, sine = (np.where(right, np.round(values), values) for values in (np.cos(radians), np.sin(radians)))
    return cosine, sine
