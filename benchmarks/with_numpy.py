"""The 1D problems in hand-vectorised NumPy, with LAPACK's banded Cholesky."""

from collections.abc import Callable

import numpy as np
from problems import Problem, wavy_load
from scipy.linalg import solveh_banded


def prepare(problem: Problem) -> Callable[[np.ndarray], np.ndarray]:
    roots, weights = np.polynomial.legendre.leggauss(4)
    roots, weights = (roots + 1) / 2, weights / 2
    monomials = np.linalg.inv(np.vander(np.linspace(0, 1, 4), increasing=True))
    values = np.vander(roots, 4, increasing=True) @ monomials
    slopes = (np.vander(roots, 3, increasing=True) * [1, 2, 3]) @ monomials[1:]
    rows, columns = np.triu_indices(4)
    stiffness_table, load_table = (slopes[:, rows] * slopes[:, columns]).T * weights, values.T * weights
    h = np.diff(problem.points)
    x, last = problem.points[:-1] + h * roots[:, None], 3 * len(h)

    def one(s: float) -> np.ndarray:
        bands, load = np.zeros((4, last + 1)), np.zeros(last + 1)
        for entries, i, j in zip(stiffness_table @ ((1 + s * (x - 1)) / h), rows, columns):
            bands[j - i, i : last + i : 3] += entries
        for i, entries in enumerate(load_table @ ((wavy_load(np, x) if problem.kind == "wavy" else x - 1.5) * h)):
            load[i : last + i : 3] += entries
        load[-1] += 2
        load[1:] = solveh_banded(bands[:, 1:], load[1:], lower=True, check_finite=False)
        load[0] = 0
        return load[::3]

    return one if problem.kind != "lines" else lambda inputs: np.array([one(s) for s in inputs])
