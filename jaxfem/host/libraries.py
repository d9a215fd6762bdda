"""The sparse libraries. Each takes the values of a matrix at unit scale, in its pattern's order."""

import numpy as np
from scipy.sparse import linalg

from jaxfem.base import limits
from jaxfem.host.cache import Factor
from jaxfem.host.pattern import Pattern
from jaxfem.linear.verdict import Status

# A diagonal pivot is kept unless it is below this share of its column. Refinement wins back the digits that this costs.
PIVOT_THRESHOLD = 1e-3
# Factors whose backward error is above this are made again by SuperLU, which can pivot anywhere.
BACKWARD_ERROR = 1e-10
# A value and an index, with SuperLU's spare room.
SUPERLU_ENTRY_BYTES = 12


def by_superlu(pattern: Pattern, values: np.ndarray) -> Factor:
    matrix = pattern.matrix(values)
    # An ordering for A + Aᵀ fills about half as much, but only while the pivots stay on the diagonal.
    if np.abs(matrix.diagonal()).min() >= PIVOT_THRESHOLD:
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        options["diag_pivot_thresh"] = PIVOT_THRESHOLD  # type: ignore[assignment]
    else:
        options = {"permc_spec": "COLAMD"}
    try:
        lu = linalg.splu(matrix, **options)
    except (RuntimeError, SystemError) as error:
        # SuperLU has no other way to say that an allocation failed, or that its counts overflowed.
        return Factor(None, status=Status.SINGULAR if "singular" in str(error) else Status.OUT_OF_MEMORY)
    return Factor(lambda loads, transposed: lu.solve(loads, "NT"[transposed]), SUPERLU_ENTRY_BYTES * lu.nnz)


def by_rslab(pattern: Pattern, values: np.ndarray, symmetric: bool) -> Factor | None:
    """rslab pivots only within its blocks of columns. Where that is not enough, the result is None."""
    import rslab

    matrix, path = pattern.matrix(values), "ldlt" if symmetric else "lu"
    if path not in pattern.analyses:
        # A matching would tie the analysis to the first matrix's values.
        pattern.analyses[path] = rslab.analyze(matrix, path=path, **({} if symmetric else {"matching": False}))
    analysis = pattern.analyses[path]
    if analysis.memory_plan("float64")["peak_bytes"] > limits.memory_bytes():
        raise MemoryError
    try:
        factors = analysis.factor(matrix)
    except RuntimeError:
        return None

    def solve(loads: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed and not symmetric:
            return np.column_stack([factors.solve_transpose(np.ascontiguousarray(load)) for load in loads.T])
        return factors.solve(loads.ravel())[:, None] if loads.shape[1] == 1 else factors.solve_many(loads)

    load = np.cos(np.arange(matrix.shape[0]) * 2.4)
    x = factors.solve(load)
    stable = np.abs(matrix @ x - load).max() <= BACKWARD_ERROR * np.abs(x).max() < np.inf
    return Factor(solve, factors.heap_bytes) if stable else None
