"""A user's solver that JAX cannot trace, such as one written with SciPy."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfem.host.cache import Factor
from jaxfem.linear.verdict import Status
from jaxfem.sparsity.layout import bcoo_from

# We cannot see the size of a user's factors, so we take them for this many times their matrix.
FILL = 10


class UsersFactoriser:
    """Calls `factor` with a BCOO of concrete arrays, and what it returns with NumPy vectors."""

    thread_safe = False
    fleeting = False

    def __init__(self, factor: Callable[[Any], Any], size: int) -> None:
        self.factor, self.size = factor, size

    def __hash__(self) -> int:
        return hash((id(self.factor), self.size))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, UsersFactoriser) and other.factor is self.factor and other.size == self.size

    def __call__(self, *arrays: np.ndarray) -> Factor:
        values, places = arrays[0].copy(), arrays[1].reshape(-1, 2).copy()
        if not np.isfinite(values).all():
            return Factor(None, status=Status.NOT_FINITE)
        precision = functools.partial(jax.enable_x64, values.dtype == np.float64)
        inverses: dict[bool, Callable[[np.ndarray], Any]] = {}

        def inverse(transposed: bool) -> Callable[[np.ndarray], Any]:
            if transposed not in inverses and transposed and _is_symmetric(values, places, self.size):
                inverses[True] = inverses[False]
            if transposed not in inverses:
                with precision():
                    inverses[transposed] = self.factor(
                        bcoo_from(values, places[:, :: -1 if transposed else 1], self.size)
                    )
            return inverses[transposed]

        def solve(loads: np.ndarray, transposed: bool) -> np.ndarray:
            with precision():
                return np.column_stack([self._solve(inverse(transposed), load) for load in loads.T])

        try:
            inverse(False)
        except (RuntimeError, np.linalg.LinAlgError) as error:
            if "singular" not in str(error).lower():
                raise
            return Factor(None, status=Status.SINGULAR)
        return Factor(solve, FILL * values.nbytes)

    def _solve(self, inverse: Callable[[np.ndarray], Any], load: np.ndarray) -> np.ndarray:
        """Krylov methods start with zeros, and a failed member of a batch has NaN. Libraries take neither well."""
        if not load.any() or not np.isfinite(load).all():
            return 0 * load
        x = np.asarray(inverse(load.copy()))
        if x.shape != load.shape:
            raise ValueError(f"the solver's function must return a vector like b, {load.shape}, not shape {x.shape}.")
        return x


def _is_symmetric(values: np.ndarray, places: np.ndarray, size: int) -> bool:
    from scipy import sparse

    matrix = sparse.csr_array((values, places.T), (size, size))
    scale = sparse.diags_array(
        1 / np.sqrt(np.maximum(abs(matrix).max(1).toarray().ravel(), np.finfo(values.dtype).tiny))
    )
    return abs(scale @ (matrix - matrix.T) @ scale).max() <= 100 * np.finfo(values.dtype).eps
