"""One chunk, compiled once and spread over every device of every process."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import compiled
from jaxfem.base.jaxprs import nested

# A default chunk's largest array has at most this many bytes: small enough for a CPU's cache, or to fill a GPU.
CPU_CHUNK_BYTES, ACCELERATOR_CHUNK_BYTES = 2**22, 2**26
# More members than this fill a CPU's vector units no better.
MAX_CPU_CHUNK = 256


class ChunkRunner:
    """`vmap(member)` over up to `chunk` members, padded to the one size that was compiled."""

    def __init__(self, member: Callable[..., Any], inputs: list[np.ndarray], chunk: int) -> None:
        self.size, self.mesh, mapped = -(-chunk // jax.device_count()) * jax.device_count(), None, jax.vmap(member)
        if jax.device_count() > 1:
            self.mesh = Mesh(np.array(jax.devices()), ("members",))
            # Each device runs its own loops to their own end, with no exchange in between.
            mapped = jax.shard_map(
                mapped,
                mesh=self.mesh,
                in_specs=PartitionSpec("members"),
                out_specs=PartitionSpec("members"),
                check_vma=False,
            )
        self.shapes = [jax.ShapeDtypeStruct((self.size, *leaf.shape[1:]), leaf.dtype) for leaf in inputs]
        self.mapped = trace(mapped, *self.shapes, differentiable=False)
        self.outputs = [atom.aval for atom in self.mapped.program.results]
        self.structure = self.mapped.program.result_tree
        self.placed = jax.tree.map(lambda leaf: self._place(leaf, PartitionSpec()), self.mapped)

    def fingerprint(self) -> str:
        """Of the program and of the values that it closes over, which its text may leave out."""
        traced = jax.jit(lambda *parts: self.mapped(*parts)).trace(*self.shapes)
        digest = hashlib.sha256(traced.lower().as_text().encode())
        for constant in _constants(traced.jaxpr):
            digest.update(np.ascontiguousarray(on_host(constant)).reshape(-1).view(np.uint8).data)
        return digest.hexdigest()

    def calls_out(self) -> bool:
        """Whether its results may come from a callback or a foreign function, which the fingerprint cannot see into."""
        return any(
            equation.primitive.name in ("pure_callback", "io_callback", "buffer_callback", "ffi_call")
            for equation in nested(self.mapped.program.equations)
        )

    def __call__(self, members: list[np.ndarray]) -> list[np.ndarray]:
        count = len(members[0])
        # Repeats of the last member, since made-up inputs could fail or run long.
        padded = [np.take(leaf, np.arange(self.size), axis=0, mode="clip") for leaf in members]
        parts = [self._place(leaf, PartitionSpec("members")) for leaf in padded]
        results = jax.tree.leaves(_run_chunk(self.placed, parts))
        if jax.process_count() > 1:
            from jax.experimental import multihost_utils

            results = multihost_utils.process_allgather(results, tiled=True)
        return [np.asarray(leaf)[:count] for leaf in results]

    def _place(self, leaf: Any, spec: PartitionSpec) -> Any:
        if self.mesh is None or is_key(leaf):
            return jax.device_put(leaf)
        array = on_host(leaf)
        return jax.make_array_from_callback(array.shape, NamedSharding(self.mesh, spec), array.__getitem__)


@compiled
def _run_chunk(mapped: Closure, parts: list[Any]) -> Any:
    return mapped(*parts)


def default_chunk(member: Closure) -> int:
    """A power of two members a device, as many as keep the largest array of the computation within a budget."""
    largest = 8 * member.program.largest_array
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
