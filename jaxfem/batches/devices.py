"""One chunk, compiled once and spread over the devices, which may belong to several processes."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfem.base.checks import refuse_masked
from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import compiled
from jaxfem.base.jaxprs import nested

# A default chunk's largest array has at most this many bytes: small enough for a CPU's cache, or to fill a GPU.
CPU_CHUNK_BYTES, ACCELERATOR_CHUNK_BYTES = 2**22, 2**26
# More members than this fill a CPU's vector units no better.
MAX_CPU_CHUNK = 256
MEMBERS = PartitionSpec("members")


def device_mesh(devices: Any) -> Mesh:
    given = list(np.ravel(np.array(devices, object)))
    if not given or not all(isinstance(device, jax.Device) for device in given) or len(set(given)) < len(given):
        raise ValueError(f"devices must list different devices, as jax.devices() does, but it is {devices!r}.")
    return Mesh(np.array(given), ("members",))


class ChunkRunner:
    """`vmap(member)` over up to `chunk` members, padded to the one size that was compiled.

    Random keys come back as their data. `key_types` has the type of each result that is a key, and else None.
    """

    def __init__(self, member: Callable[..., Any], inputs: list[np.ndarray], chunk: int, mesh: Mesh | None) -> None:
        def with_key_data(*parts: Any) -> Any:
            results = jax.vmap(member)(*parts)
            self.key_types = [key_type(leaf) for leaf in jax.tree.leaves(results)]
            return jax.tree.map(lambda leaf: jax.random.key_data(leaf) if is_key(leaf) else leaf, results)

        self.mesh, self.size, mapped = mesh, chunk, with_key_data
        if mesh is not None:
            self.size = -(-chunk // mesh.size) * mesh.size
            # Each device runs its own loops to their own end, with no exchange in between.
            mapped = jax.shard_map(mapped, mesh=mesh, in_specs=MEMBERS, out_specs=MEMBERS, check_vma=False)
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
        parts = [self._place(leaf, MEMBERS) for leaf in padded]
        results = jax.tree.leaves(_run_chunk(self.placed, parts))
        if is_shared(self.mesh):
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


def default_chunk(member: Closure, mesh: Mesh | None) -> int:
    """A power of two members a device, as many as keep the largest array of the computation within a budget."""
    largest = 8 * member.program.largest_array
    on_cpu = jax.default_backend() == "cpu"
    fitting = min(CPU_CHUNK_BYTES // largest, MAX_CPU_CHUNK) if on_cpu else ACCELERATOR_CHUNK_BYTES // largest
    return 2 ** (max(1, fitting).bit_length() - 1) * (1 if mesh is None else mesh.size)


def is_shared(mesh: Mesh | None) -> bool:
    """Whether other processes take part."""
    return mesh is not None and mesh.is_multi_process


def agree(mesh: Mesh | None, value: Any, complaint: str) -> None:
    """Wait for every process that takes part, and make sure that they all hold the same value."""
    if is_shared(mesh):
        from jax.experimental import multihost_utils

        everyone = multihost_utils.process_allgather(np.asarray(value))
        if (everyone != everyone[0]).any():
            raise ValueError(complaint)


def is_key(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def key_type(leaf: Any) -> Any:
    return jax.random.key_impl(leaf) if is_key(leaf) else None


def with_keys(leaves: Sequence[Any], key_types: Sequence[Any]) -> list[Any]:
    return [
        leaf if kind is None else jax.random.wrap_key_data(leaf, impl=kind) for leaf, kind in zip(leaves, key_types)
    ]


def on_host(leaf: Any) -> np.ndarray:
    refuse_masked(leaf, "the inputs")
    array = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _constants(program: Any) -> Iterator[Any]:
    yield from getattr(program, "consts", ())
    for equation in getattr(program, "eqns", ()):
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal))
        for parameter in equation.params.values():
            for inner in parameter if isinstance(parameter, tuple) else (parameter,):
                yield from _constants(inner)
