"""A user's solver that JAX cannot trace, such as one written with SciPy."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxfem.host.cache import Factor, factor_cache
from jaxfem.linear.verdict import Status

# We cannot see the size of a user's factors, so we take them for this many times their matrix.
FILL = 10


class UsersFactoriser:
    """Calls `factor` with a BCOO of NumPy arrays, and what it returns with NumPy vectors."""

    thread_safe = False
    fleeting = False

    def __init__(self, factor: Callable[[Any], Any], size: int, unique: bool) -> None:
        self.factor, self.size, self.unique, self.device = factor, size, unique, factor_cache().spare_device

    def __hash__(self) -> int:
        return hash((id(self.factor), self.size))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, UsersFactoriser)
            and other.factor is self.factor
            and (other.size, other.unique) == (self.size, self.unique)
        )

    def __call__(self, *arrays: np.ndarray) -> Factor:
        values, places = arrays[0].copy(), arrays[1].reshape(-1, 2).copy()
        if not np.isfinite(values).all():
            return Factor(None, status=Status.NOT_FINITE)
        inverses: dict[bool, Callable[[np.ndarray], Any]] = {}

        def inverse(transposed: bool) -> Callable[[np.ndarray], Any]:
            if transposed not in inverses and transposed and _is_symmetric(values, places, self.size):
                inverses[True] = inverses[False]
            if transposed not in inverses:
                with self._users_jax(values.dtype):
                    inverses[transposed] = self.factor(
                        _bcoo(values, places[:, :: -1 if transposed else 1], self.size, self.unique)
                    )
            return inverses[transposed]

        def solve(loads: np.ndarray, transposed: bool) -> np.ndarray:
            with self._users_jax(values.dtype):
                return np.column_stack([self._solve(inverse(transposed), load) for load in loads.T])

        try:
            inverse(False)
        except (RuntimeError, np.linalg.LinAlgError) as error:
            if "singular" not in str(error).lower():
                raise
            return Factor(None, status=Status.SINGULAR)
        return Factor(solve, FILL * values.nbytes)

    @contextlib.contextmanager
    def _users_jax(self, kind: np.dtype) -> Iterator[None]:
        with jax.enable_x64(kind == np.float64), jax.default_device(self.device):
            yield

    def _solve(self, inverse: Callable[[np.ndarray], Any], load: np.ndarray) -> np.ndarray:
        """Krylov methods start with zeros, and a failed member of a batch has NaN. Libraries take neither well."""
        if not load.any() or not np.isfinite(load).all():
            return 0 * load
        x = np.asarray(inverse(load.copy()))
        if x.shape != load.shape:
            raise ValueError(f"the solver's function must return a vector like b, {load.shape}, not shape {x.shape}.")
        return x


class HostArray(np.ndarray):
    """A NumPy array that also has what only JAX's arrays have, such as `at`."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(name)
        return getattr(jax.numpy.asarray(np.asarray(self)), name)


def _bcoo(values: np.ndarray, places: np.ndarray, size: int, unique: bool) -> Any:
    """Its own constructor would run JAX."""
    from jax.experimental.sparse import BCOO

    facts = {"shape": (size, size), "indices_sorted": False, "unique_indices": unique}
    return BCOO.tree_unflatten(facts, [array.copy().view(HostArray) for array in (values, places)])


def _is_symmetric(values: np.ndarray, places: np.ndarray, size: int) -> bool:
    from scipy import sparse

    matrix = sparse.csr_array((values, places.T), (size, size))
    scale = sparse.diags_array(
        1 / np.sqrt(np.maximum(abs(matrix).max(1).toarray().ravel(), np.finfo(values.dtype).tiny))
    )
    return abs(scale @ (matrix - matrix.T) @ scale).max() <= 100 * np.finfo(values.dtype).eps
