"""Which cells a round of `adapt` refines, and when it stops."""

from collections.abc import Callable

import numpy as np

from jaxfem.base.tracing import epsilon
from jaxfem.mesh.sides import OBLIQUE
from jaxfem.results.estimator import LocalErrors
from jaxfem.spaces.space import Space

# A round refines the worst cells that hold this share of the squared estimate (Dörfler, 1996), or near the end less.
BULK, LEAST_BULK = 0.5, 0.05
# A cell is too small to refine if it is within this many roundings of its coordinates.
ROUNDINGS = 1000
# If this many rounds in a row gain less than a tenth, the estimate will not get much smaller.
STALLED_ROUNDS = 12


class Marker:
    """Follows the estimates from round to round.

    Attributes:
        goal: the error to reach.
        aim: the estimate to reach, which is lowered if the error turns out to be larger than the estimate.
        estimates: those since the aim was set and the waves were resolved.
    """

    def __init__(self, goal: float) -> None:
        self.goal = self.aim = goal
        self.estimates: list[float] = []
        self.error, self.rounds, self.misses_waves = np.inf, 0, False

    @property
    def at_aim(self) -> bool:
        return self.estimates[-1] <= self.aim

    def choose(self, V: Space, errors: LocalErrors, measure: Callable[[], float]) -> np.ndarray:
        """The cells to refine, or none to stop. `measure` finds the error where its estimate may be too low."""
        indicators, indefinite, wavenumbers = errors
        self.error = estimate = float(np.linalg.norm(indicators))
        self.rounds += 1
        coarse = _too_coarse_for_waves(V, wavenumbers)
        self.misses_waves = len(coarse) > 0
        if self.misses_waves:
            self.estimates = [estimate]
            return coarse
        self.estimates.append(estimate)
        if indefinite and self.at_aim:
            self.error = max(estimate, measure())
            if self.error > self.goal:
                # The error of phase falls as the square of the cells' own errors.
                self.aim, self.estimates = estimate * min(0.9, (self.goal / self.error) ** 0.5), [estimate]
        return np.zeros(0, int) if self.at_aim or _stalled(self.estimates) else _worst_cells(V, indicators, self.aim)


def _stalled(estimates: list[float]) -> bool:
    return len(estimates) > STALLED_ROUNDS and min(estimates[-STALLED_ROUNDS:]) > 0.9 * estimates[-STALLED_ROUNDS - 1]


def _too_coarse_for_waves(V: Space, wavenumbers: np.ndarray) -> np.ndarray:
    """With fewer than a node to the radian, u may lack the waves at this degree and the next, and look converged."""
    if not wavenumbers.any():
        return np.zeros(0, int)
    cells = np.flatnonzero(wavenumbers * np.linalg.norm(np.ptp(V.mesh.points[V.mesh.cells], axis=1), axis=1) > V.degree)
    return _in_order(V, cells, 0 * cells)


def _worst_cells(V: Space, indicators: np.ndarray, goal: float) -> np.ndarray:
    """The worst first. Near the goal, only about as many as will reach it."""
    corners = V.mesh.points[V.mesh.cells]
    # float32 keeps what it drops from the corners only for a mesh that lies far from the origin.
    resolved = np.ptp(corners, axis=1).max(1) > ROUNDINGS * epsilon() * np.abs(corners - V.far * V.mesh.points[0]).max(
        (1, 2)
    )
    squares, whole = indicators**2, (indicators**2).sum()
    if squares[~resolved].sum() > whole / 2:
        return np.zeros(0, int)
    order = np.argsort(-squares * resolved, kind="stable")
    share = np.clip(1.5 * (1 - goal**2 / whole), LEAST_BULK, BULK)
    order = order[: np.count_nonzero(resolved)]
    last = min(np.searchsorted(np.cumsum(squares[order]), share * squares[resolved].sum()), len(order) - 1)
    # Cells that a symmetry makes equal go together, or the numbering would choose among them.
    ranks = np.cumsum(np.append(0, squares[order[1:]] < (1 - epsilon() ** 0.5) * squares[order[:-1]]))
    return _in_order(V, order[ranks <= ranks[last]], ranks[ranks <= ranks[last]])


def _in_order(V: Space, cells: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """By rank, and then by position."""
    return cells[np.lexsort((V.mesh.points[V.mesh.cells[cells]].sum(1) @ OBLIQUE[: V.dim], ranks))]
