"""Factors on the host, as a preconditioner that compiled code can call."""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array

from jaxfem.base.pytree import pytree, replace, static
from jaxfem.host.cache import Factor, factor_cache

DIGEST_WORDS = 8


class Factoriser(Protocol):
    """Makes a factor from a matrix's arrays. It is hashable, and equal ones make the same factors."""

    @property
    def thread_safe(self) -> bool: ...

    @property
    def fleeting(self) -> bool:
        """Whether each factor is done with by the time that the next is made, as in Newton's method."""

    def __hash__(self) -> int: ...

    def __call__(self, *arrays: np.ndarray) -> Factor: ...


@pytree
class HostFactors:
    """A matrix as flat arrays, and the digest by which the host knows its factor."""

    digest: Array
    arrays: tuple[Array, ...]
    factoriser: Factoriser = static()
    transposed: bool = static(default=False)

    def __call__(self, residual: Array) -> Array:
        flat = residual.ravel()
        solve, result = _Solve(self.factoriser, self.transposed), jax.ShapeDtypeStruct(flat.shape, flat.dtype)
        return _call(solve, result, flat, self.digest, *self.arrays).reshape(residual.shape)

    def transpose(self) -> "HostFactors":
        return replace(self, transposed=not self.transposed)


def factor_on_host(factoriser: Factoriser, *arrays: Array) -> tuple[HostFactors, Array]:
    """The factors, and the `Status` with which they were made."""
    arrays = tuple(array.ravel() for array in arrays)
    report = _call(_Prepare(factoriser), jax.ShapeDtypeStruct((DIGEST_WORDS + 1,), np.int32), *arrays)
    return HostFactors(report, arrays, factoriser), report[-1]


def _call(function: Any, result: Any, *arguments: Array) -> Array:
    # What a batch shares arrives once, with an axis of length 1, so all the loads of one matrix are solved together.
    return jax.pure_callback(function, result, *arguments, vmap_method="expand_dims")


@dataclasses.dataclass(frozen=True)
class _Prepare:
    factoriser: Factoriser

    def __call__(self, *arrays: Any) -> np.ndarray:
        arrays, call = tuple(map(np.asarray, arrays)), next(factor_cache().calls)
        members = np.broadcast_shapes(*(array.shape[:-1] for array in arrays))
        reports = np.empty((*members, DIGEST_WORDS + 1), np.int32)
        factor_cache().drop_old()
        if self.factoriser.fleeting:
            factor_cache().drop_where(lambda key: key[0] == self.factoriser)
        for member in np.ndindex(members):
            own = [_of_member(array, member) for array in arrays]
            digest = reports[member][:-1] = _digest(own)
            reports[member][-1] = _use(self.factoriser, digest, own, call, lambda factor: np.asarray(factor.status))
        return reports


@dataclasses.dataclass(frozen=True)
class _Solve:
    factoriser: Factoriser
    transposed: bool

    def __call__(self, *arguments: Any) -> np.ndarray:
        (loads, reports, *arrays), call = map(np.asarray, arguments), next(factor_cache().calls)
        matrices = np.broadcast_shapes(*(array.shape[:-1] for array in (reports, *arrays)))
        loads = np.broadcast_to(loads, np.broadcast_shapes(loads.shape, (*matrices, 1)))
        result = np.empty(loads.shape, loads.dtype)
        factor_cache().drop_old()
        for member in np.ndindex(matrices):
            sharing = tuple(index if count > 1 else slice(None) for index, count in zip(member, matrices))
            columns = loads[sharing].reshape(-1, loads.shape[-1]).T

            def solve(factor: Factor, columns: np.ndarray = columns) -> np.ndarray:
                return np.nan * columns if factor.solve is None else factor.solve(columns, self.transposed)

            own = [_of_member(array, member) for array in arrays]
            solutions = _use(self.factoriser, _of_member(reports, member)[:-1], own, call, solve)
            with np.errstate(over="ignore"):
                result[sharing] = solutions.T.reshape(result[sharing].shape)
        return result


def _use(
    factoriser: Factoriser, digest: np.ndarray, arrays: list[np.ndarray], call: int, job: Callable[[Factor], np.ndarray]
) -> np.ndarray:
    def quietly(factor: Factor) -> np.ndarray:
        # Overflow and NaN get their verdict in the trace.
        with np.errstate(all="ignore"):
            return job(factor)

    # Memory that one thread frees is reused only by that thread.
    lane = int(digest[0]) if factoriser.thread_safe and not factoriser.fleeting else 0
    return factor_cache().use((factoriser, digest.tobytes()), call, lane, lambda: factoriser(*arrays), quietly)


def _of_member(array: np.ndarray, member: tuple[int, ...]) -> np.ndarray:
    return array[tuple(index if count > 1 else 0 for index, count in zip(member, array.shape))]


def _digest(arrays: list[np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256(repr([(array.dtype.str, array.size) for array in arrays]).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return np.frombuffer(digest.digest(), np.int32)
