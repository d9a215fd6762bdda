"""One chunk, compiled once and spread over every device of every process."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfem.base.jaxprs import largest_array, nested

# A default chunk's largest array has at most this many bytes: small enough for a CPU's cache, or to fill a GPU.
CPU_CHUNK_BYTES, ACCELERATOR_CHUNK_BYTES = 2**22, 2**26
# More members than this fill a CPU's vector units no better.
MAX_CPU_CHUNK = 256


class ChunkRunner:
    """`vmap(member)` over up to `chunk` members, padded to the one size that was compiled."""

    def __init__(self, member: Callable[..., Any], inputs: list[np.ndarray], chunk: int) -> None:
        self.size = -(-chunk // jax.device_count()) * jax.device_count()
        self.sharding = None
        mapped = jax.vmap(member)
        if jax.device_count() > 1:
            mesh, spec = Mesh(np.array(jax.devices()), ("members",)), PartitionSpec("members")
            self.sharding = NamedSharding(mesh, spec)
            # Each device runs its own loops to their own end, with no exchange in between.
            mapped = jax.shard_map(mapped, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
        shapes = [
            jax.ShapeDtypeStruct((self.size, *leaf.shape[1:]), leaf.dtype, sharding=self.sharding) for leaf in inputs
        ]
        self.traced = jax.jit(mapped).trace(*shapes)
        self.lowered = self.traced.lower()
        self.outputs, self.structure = jax.tree.flatten(self.lowered.out_info)
        self.compiled: Any = None

    def fingerprint(self) -> str:
        """Of the program and of the values that it closes over, which its text may leave out."""
        digest = hashlib.sha256(self.lowered.as_text().encode())
        for constant in _constants(self.traced.jaxpr):
            digest.update(np.ascontiguousarray(on_host(constant)).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()

    def calls_out(self) -> bool:
        """Whether its results may come from a callback or a foreign function, which the fingerprint cannot see into."""
        return any(
            equation.primitive.name in ("pure_callback", "io_callback", "buffer_callback", "ffi_call")
            for equation in nested(self.traced.jaxpr.eqns)
        )

    def __call__(self, members: list[np.ndarray]) -> list[np.ndarray]:
        self.compiled = self.compiled or self.lowered.compile()
        count = len(members[0])
        # Repeats of the last member, since made-up inputs could fail or run long.
        padded: list[Any] = [np.take(leaf, np.arange(self.size), axis=0, mode="clip") for leaf in members]
        if self.sharding is not None:
            padded = [jax.make_array_from_callback(leaf.shape, self.sharding, leaf.__getitem__) for leaf in padded]
        results = jax.tree.leaves(self.compiled(*padded))
        if jax.process_count() > 1:
            from jax.experimental import multihost_utils

            results = multihost_utils.process_allgather(results, tiled=True)
        return [np.asarray(leaf)[:count] for leaf in results]


def default_chunk(member: Any, inputs: list[np.ndarray]) -> int:
    """A power of two members a device, as many as keep the largest array of the computation within a budget."""
    jaxpr = member.trace(*(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in inputs)).jaxpr
    largest = 8 * largest_array(jaxpr.jaxpr.eqns)
    on_cpu = jax.default_backend() == "cpu"
    fitting = min(CPU_CHUNK_BYTES // largest, MAX_CPU_CHUNK) if on_cpu else ACCELERATOR_CHUNK_BYTES // largest
    return 2 ** (max(1, fitting).bit_length() - 1) * jax.device_count()


def agree(value: Any, complaint: str) -> None:
    """Wait for every process, and make sure that they all hold the same value."""
    if jax.process_count() > 1:
        from jax.experimental import multihost_utils

        everyone = multihost_utils.process_allgather(np.asarray(value))
        if (everyone != everyone[0]).any():
            raise ValueError(complaint)


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def on_host(leaf: Any) -> np.ndarray:
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _constants(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    for equation in getattr(program, "eqns", ()):
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from _constants(inner)
