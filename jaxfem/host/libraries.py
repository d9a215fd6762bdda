"""The libraries that factor. Each takes the values of a matrix at unit scale, in its pattern's order.

rslab is fast, takes indefinite and unsymmetric matrices, has the MIT licence, and tells how much memory a factor needs.
It is an extra because it is young and has one author. It pivots only within blocks, so each of its factors is tested
with one solve, and SuperLU takes the matrix if that fails. Of the others, qdldl does not pivot, CHOLMOD takes only
definite matrices and is partly under the GPL, and Pardiso needs MKL, which is not open source.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import linalg

from jaxfem.base import limits
from jaxfem.host.cache import Factor
from jaxfem.host.pattern import Pattern
from jaxfem.linear.verdict import Status

# A diagonal pivot is kept unless it is below this share of its column. Refinement wins back the digits that this costs.
PIVOT_THRESHOLD = 1e-3
# Factors whose backward error is above this are made again by SuperLU, which can pivot anywhere.
BACKWARD_ERROR = 1e-10
# A pressure's pivots are lifted to this size, so that they can stay on the diagonal.
LIFT = 1e-10
# Such factors are those of a nearby matrix. They serve if one refinement changes a solution by less than this share.
CONTRACTION = 1e-2
THREADED_WORK = 300_000
# For each value, with SuperLU's spare room.
SUPERLU_INDEX_BYTES = 4


def by_best(pattern: Pattern, values: np.ndarray, symmetric: bool, use_rslab: bool, superlu_bytes: int) -> Factor:
    factor = by_rslab(pattern, values, symmetric) if use_rslab else None
    if factor is None and superlu_bytes > limits.memory_bytes():
        raise MemoryError
    return factor or by_superlu(pattern, values)


def by_band(pattern: Pattern, values: np.ndarray, symmetric: bool, only_definite: bool) -> Factor:
    """LAPACK's banded Cholesky factor, or else its LU factors. With no analysis, they suit a small matrix."""
    width, order, rank, offsets, columns = pattern.band

    def stored(above: int) -> np.ndarray:
        """Entries that lie higher than the rows `above` the diagonal go to a spare place at the end."""
        height = above + width + 1
        band = np.zeros(height * len(order) + 1, values.dtype)
        band[np.where(offsets >= -above, columns * height + above + offsets, -1)] = values
        return band[:-1].reshape(-1, height).T

    if symmetric and np.isrealobj(values):
        root, failed = lapack.dpbtrf(stored(0), lower=1, overwrite_ab=1)
        if not failed:
            return Factor(lambda loads, _: lapack.dpbtrs(root, loads[order], lower=1)[0][rank])
    if not only_definite:
        factor, solve = lapack.get_lapack_funcs(("gbtrf", "gbtrs"), dtype=values.dtype)
        lu, pivots, failed = factor(stored(2 * width), width, width, overwrite_ab=1)
        if not failed:
            return Factor(lambda loads, turned: solve(lu, width, width, loads[order], pivots, turned)[0][rank])
    return Factor(None, status=Status.SINGULAR)


def by_superlu(pattern: Pattern, values: np.ndarray) -> Factor:
    matrix = pattern.matrix(values)
    # An ordering for A + Aᵀ fills about half as much, but only while the pivots stay on the diagonal.
    if not _has_small_pivots(pattern, values):
        factor = _superlu(matrix, PIVOT_THRESHOLD)
        return factor if factor.solve is None else factor._replace(error=_errors(matrix, factor)[0])
    lifted = _superlu(pattern.matrix(_lifted(pattern, values)), 0.0)
    return lifted if _contracts(matrix, lifted) else _superlu(matrix, None)


def _superlu(matrix: Any, threshold: float | None) -> Factor:
    """With a threshold for keeping a pivot on the diagonal, or with None, pivoting freely."""
    symmetric = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}, "diag_pivot_thresh": threshold}
    try:
        lu = linalg.splu(matrix, **({} if threshold is None else symmetric))
    except (RuntimeError, SystemError) as error:
        # SuperLU has no other way to say that an allocation failed, or that its counts overflowed.
        return Factor(None, status=Status.SINGULAR if "singular" in str(error) else Status.OUT_OF_MEMORY)
    return Factor(
        lambda loads, transposed: lu.solve(loads, "NT"[transposed]),
        (matrix.dtype.itemsize + SUPERLU_INDEX_BYTES) * lu.nnz,
    )


def by_rslab(pattern: Pattern, values: np.ndarray, symmetric: bool) -> Factor | None:
    """rslab pivots only within its blocks of columns. Where that is not enough, the result is None."""
    import rslab

    matrix, path = pattern.matrix(values), "ldlt" if symmetric else "lu"
    lifting = _has_small_pivots(pattern, values)
    if path not in pattern.analyses:
        # A matching would tie the analysis to the first matrix's values.
        options: dict[str, Any] = {} if symmetric else {"matching": False}
        if rslab.__version__.startswith("1."):
            # Left to itself, it times its first solves to decide on threads, and often decides against them.
            options |= {"solve_par_min_work": THREADED_WORK}
        pattern.analyses[path] = rslab.analyze(matrix, path=path, **options)
    analysis = pattern.analyses[path]
    if analysis.memory_plan(values.dtype.name)["peak_bytes"] > limits.memory_bytes():
        raise MemoryError
    # Its own floor takes no care of the sign, so it is only for the pivots that cancel on the way.
    settings, values = (
        {"preconditioner": LIFT / 100} if lifting else {},
        _lifted(pattern, values) if lifting else values,
    )
    try:
        factors = analysis.factor(
            values.take(pattern.lower) if symmetric else pattern.matrix(values), scaling="identity", **settings
        )
    except RuntimeError:
        return None

    def solve(loads: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed and not symmetric:
            return np.column_stack([factors.solve_transpose(np.ascontiguousarray(load)) for load in loads.T])
        return factors.solve(loads.ravel())[:, None] if loads.shape[1] == 1 else factors.solve_many(loads)

    factor = Factor(solve, factors.heap_bytes)
    if lifting:
        return factor if _contracts(matrix, factor) else None
    forward, backward = _errors(matrix, factor)
    return factor._replace(error=forward) if backward <= BACKWARD_ERROR else None


def _errors(matrix: Any, factor: Factor) -> tuple[float, float]:
    """The forward and backward errors of a solve whose answer is known, and has both a smooth and a rough part."""
    assert factor.solve is not None
    answer = 1 + _rough(matrix.shape[0]) / 2
    load = matrix @ answer
    x = factor.solve(load, False)
    return float(np.abs(x - answer).max()), float(np.abs(load - matrix @ x).max() / np.abs(x).max())


def _has_small_pivots(pattern: Pattern, values: np.ndarray) -> bool:
    return bool(np.abs(values[pattern.diagonal]).min() < PIVOT_THRESHOLD)


def _lifted(pattern: Pattern, values: np.ndarray) -> np.ndarray:
    """Each lift has the sign that eliminating the neighbours will give the pivot, so that the two cannot cancel."""
    places = pattern.diagonal
    through = np.add.reduceat(
        values * values[pattern.mirrors] * np.sign(values[places]).conj()[pattern.rows], pattern.starts[:-1]
    )
    lifted, small = values.copy(), np.abs(values[places]) < LIFT
    lifted[places[small]] = LIFT * np.where(through[small] == 0, 1, -np.sign(through[small]))
    return lifted


def _contracts(matrix: Any, factor: Factor) -> bool:
    """It does not for a singular matrix, whose response grows by as much again."""
    if factor.solve is None:
        return False
    load = _rough(matrix.shape[0]).astype(matrix.dtype)
    x = factor.solve(load, False)
    return bool(np.abs(factor.solve(load - matrix @ x, False)).max() <= CONTRACTION * np.abs(x).max() < np.inf)


def _rough(count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(-1, 1, (count, 1))
