"""Factors on the host, as a preconditioner that compiled code can call.

No callback of ours runs JAX. A program that waits for the host can hold every thread of JAX's CPU client, so even a
copy to a JAX array may never finish. A CPU therefore gets `buffer_callback`, and not `pure_callback`. What a user's own
solver asks of JAX runs on a second client.
"""

import dataclasses
import hashlib
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jax import Array
from jax.experimental.buffer_callback import buffer_callback

from jaxfem.base.drivers import in_numpy, xp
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


Parts = tuple[tuple[np.dtype, int], ...]


@pytree
class HostFactors:
    """The digest by which the host knows a factor, and then the matrix's arrays, as one array of words.

    Each argument of a callback takes time. `parts` has each array's type and words.
    """

    words: Array
    parts: Parts = static()
    factoriser: Factoriser = static()
    transposed: bool = static(default=False)

    def __call__(self, residual: Array) -> Array:
        flat = residual.ravel()
        solve = _Solve(self.factoriser, self.parts, self.transposed)
        return _call(solve, jax.ShapeDtypeStruct(flat.shape, flat.dtype), flat, self.words).reshape(residual.shape)

    def transpose(self) -> "HostFactors":
        return replace(self, transposed=not self.transposed)


def factor_on_host(factoriser: Factoriser, *arrays: Array) -> tuple[HostFactors, Array, Array]:
    """The factors, the `Status` with which they were made, and a bound on the relative error of one solve."""
    packed = [(a.astype(np.int32) if a.dtype == bool else a.ravel().view(np.int32)).ravel() for a in arrays]
    parts, words = tuple((a.dtype, part.size) for a, part in zip(arrays, packed)), xp.concatenate(packed)
    report = _call(_Prepare(factoriser, parts), jax.ShapeDtypeStruct((DIGEST_WORDS + 2,), np.int32), words)
    factors = HostFactors(xp.concatenate([report[:DIGEST_WORDS], words]), parts, factoriser)
    return factors, report[-2], report[-1].view(np.float32)


def _call(function: Any, result: Any, *arguments: Array) -> Array:
    if in_numpy():
        return function(*arguments)
    try:
        jax.local_devices(backend="cpu")
    except RuntimeError:
        raise ValueError(
            'this solver runs on the host, but JAX has no CPU device. Add "cpu" to JAX_PLATFORMS, as in '
            'JAX_PLATFORMS=cuda,cpu, or use solver="cg" or "gmres", which stay on the device.'
        ) from None
    # What a batch shares arrives once, with an axis of length 1, so all the loads of one matrix are solved together.
    if jax.default_backend() == "cpu":
        return buffer_callback(_InPlace(function), result, vmap_method="expand_dims")(*arguments)
    return jax.pure_callback(function, result, *arguments, vmap_method="expand_dims")


@dataclasses.dataclass(frozen=True)
class _InPlace:
    """The function on XLA's own buffers.

    `pure_callback` makes JAX arrays of them, on threads that a program on the CPU may all hold while it waits.
    """

    function: Callable[..., np.ndarray]

    def __call__(self, _context: Any, result: Any, *arguments: Any) -> None:
        np.asarray(result)[...] = self.function(*arguments)


@dataclasses.dataclass(frozen=True)
class _Prepare:
    factoriser: Factoriser
    parts: Parts

    def __call__(self, matrices: Any) -> np.ndarray:
        def findings(factor: Factor) -> np.ndarray:
            return np.array([factor.status, np.float32(np.fmin(factor.error, 1)).view(np.int32)])

        words, call = np.asarray(matrices), next(factor_cache().calls)
        reports = np.empty((*words.shape[:-1], DIGEST_WORDS + 2), np.int32)
        digests = {
            member: np.frombuffer(hashlib.sha256(np.ascontiguousarray(words[member]).data).digest(), np.int32)
            for member in np.ndindex(words.shape[:-1])
        }
        if self.factoriser.fleeting:
            factor_cache().drop_where(lambda key: key[0] == self.factoriser)
        factor_cache().drop_old({_key(self.factoriser, self.parts, digest) for digest in digests.values()})
        for member, digest in digests.items():
            reports[member] = [*digest, *_use(self.factoriser, self.parts, digest, words[member], call, findings)]
        return reports


@dataclasses.dataclass(frozen=True)
class _Solve:
    factoriser: Factoriser
    parts: Parts
    transposed: bool

    def __call__(self, *arguments: Any) -> np.ndarray:
        (loads, words), call = map(np.asarray, arguments), next(factor_cache().calls)
        matrices = words.shape[:-1]
        loads = np.broadcast_to(loads, np.broadcast_shapes(loads.shape, (*matrices, 1)))
        result = np.empty(loads.shape, loads.dtype)
        digests = words[..., :DIGEST_WORDS].reshape(-1, DIGEST_WORDS)
        factor_cache().drop_old({_key(self.factoriser, self.parts, digest) for digest in digests})
        for member in np.ndindex(matrices):
            sharing = tuple(index if count > 1 else slice(None) for index, count in zip(member, matrices))
            columns = loads[sharing].reshape(-1, loads.shape[-1]).T

            def solve(factor: Factor, columns: np.ndarray = columns) -> np.ndarray:
                return np.nan * columns if factor.solve is None else factor.solve(columns, self.transposed)

            digest, matrix = words[member][:DIGEST_WORDS], words[member][DIGEST_WORDS:]
            solutions = _use(self.factoriser, self.parts, digest, matrix, call, solve)
            with np.errstate(over="ignore"):
                result[sharing] = solutions.T.reshape(result[sharing].shape)
        return result


def _use(
    factoriser: Factoriser,
    parts: Parts,
    digest: np.ndarray,
    words: np.ndarray,
    call: int,
    job: Callable[[Factor], np.ndarray],
) -> np.ndarray:
    def make() -> Factor:
        pieces = np.split(np.ascontiguousarray(words), np.cumsum([size for _, size in parts])[:-1])
        return factoriser(
            *(
                piece != 0 if kind == np.bool_ else np.require(piece.view(kind), requirements="A")
                for piece, (kind, _) in zip(pieces, parts)
            )
        )

    def quietly(factor: Factor) -> np.ndarray:
        # Overflow and NaN get their verdict in the trace.
        with np.errstate(all="ignore"):
            return job(factor)

    lane = int(digest[0]) if factoriser.thread_safe and not factoriser.fleeting else None
    return factor_cache().use(_key(factoriser, parts, digest), call, lane, make, quietly)


def _key(factoriser: Factoriser, parts: Parts, digest: np.ndarray) -> tuple[Any, ...]:
    return factoriser, parts, digest.tobytes()
