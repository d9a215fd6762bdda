"""`vmap` over any number of problems, a chunk at a time."""

import functools
import os
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxfem.base.checks import require_count, require_function
from jaxfem.base.closure import trace
from jaxfem.base.progress import progress_bar
from jaxfem.base.pytree import added_leaves
from jaxfem.base.tracing import under_transformation
from jaxfem.batches.checkpoint import Checkpoint
from jaxfem.batches.devices import (
    ChunkRunner,
    agree,
    default_chunk,
    device_mesh,
    is_shared,
    key_type,
    on_host,
    with_keys,
)
from jaxfem.batches.in_trace import map_in_trace


def batch(
    fn: Callable[[Any], Any],
    inputs: Any,
    *,
    chunk: int | None = None,
    progress: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    devices: Sequence[Any] | None = None,
) -> Any:
    """`jax.vmap(fn)(inputs)` in bounded memory, over every device. It compiles once, also for later calls.

    Results come back as NumPy arrays. Under `jax.distributed`, every process passes the same inputs and
    gets all the results. Under a transformation it is a loop over chunks.

    By default a chunk has up to 256 members for each CPU device, and fewer if its largest array would pass 4 MB, or 64
    MB on other devices. Under a transformation it has 64.

    A checkpoint's hash of the program changes with the versions of JAX and jaxfem and with the number of devices, and
    cannot see into a call to the host. In those cases an even sample of the stored members, as large as two chunks, is
    solved again, and must agree to half the digits. A change that affects none of them goes unseen, and a callback that
    returns random numbers is refused. A damaged chunk is solved again, and a resumed run keeps the folder's chunk size.

    With `devices` under `jit`, or under `grad` with several processes, an argument that is committed to one device is
    refused, so pass a NumPy array. An export needs as many devices to run. Within a batch that is spread already, or a
    `shard_map`, an inner batch stays where it is.

    Args:
        chunk: members at a time. By default as many as keep the arrays small.
        progress: show a bar.
        checkpoint: a folder that keeps each finished chunk, from which a killed run resumes. A later call may add
            members at the end, and only those are solved.
        devices: those to spread over, derivatives too. By default all of them, but none under a transformation.

    Example:
        >>> fem.batch(lambda a: a**2, jnp.arange(5.0), chunk=2).tolist()
        [0.0, 1.0, 4.0, 9.0, 16.0]
    """
    require_function(fn, "fn", "lambda p: solve(V, p=p, ...)")
    chunk = None if chunk is None else require_count(chunk, "chunk")
    leaves, structure = jax.tree.flatten(inputs)
    count, mesh = _common_length(leaves), None if devices is None else device_mesh(devices)
    if count == 0 or under_transformation():
        if checkpoint is not None and count:
            raise ValueError("a batch with a checkpoint writes files, so it cannot run under jit, vmap or grad.")
        return map_in_trace(fn, inputs, count, chunk, mesh) if count else jax.vmap(fn)(inputs)
    if mesh is None and jax.device_count() > 1:
        mesh = device_mesh(jax.devices())
    key_types, arrays = [key_type(leaf) for leaf in leaves], [on_host(leaf) for leaf in leaves]

    def member(*parts: Any) -> Any:
        return fn(jax.tree.unflatten(structure, with_keys(parts, key_types)))

    if is_shared(mesh):
        sums = [zlib.crc32(np.ascontiguousarray(array).data) >> 1 for array in arrays]
        agree(mesh, sums, "the processes passed different inputs to batch. Each must pass all of them.")
    folder = None if checkpoint is None else Checkpoint(checkpoint, arrays, structure, mesh)
    one = trace(member, *(jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in arrays), differentiable=False)
    chunk = min(chunk or default_chunk(one, mesh), count)
    chunk = chunk if folder is None else folder.chunk(chunk)
    # A batch inside the function must see, as it is traced, that the devices are taken.
    runner_of = functools.cache(lambda size: ChunkRunner(one.__call__ if mesh is None else member, arrays, size, mesh))
    runner = runner_of(chunk)
    results = [np.empty((count, *output.shape[1:]), output.dtype) for output in runner.outputs]
    spans = [slice(start, min(start + chunk, count)) for start in range(0, count, chunk)]
    done = np.zeros(count, bool) if folder is None else _resume(folder, runner_of, arrays, results, spans)
    for number in progress_bar([k for k, span in enumerate(spans) if not done[span].all()], progress, "chunk"):
        span = spans[number]
        missing = slice(span.start + done[span].sum(), span.stop)
        for result, value in zip(results, runner([array[missing] for array in arrays])):
            result[missing] = value
        if folder is not None:
            folder.save(number, [result[span] for result in results])
    return jax.tree.unflatten(runner.structure, with_keys(results, runner.key_types))


def _resume(
    folder: Checkpoint,
    runner_of: Callable[[int], ChunkRunner],
    inputs: list[np.ndarray],
    results: list[np.ndarray],
    spans: list[slice],
) -> np.ndarray:
    """Read the finished members into the results, and say which those are. A refusal comes before any writing."""
    unshared = f"the processes see different contents in {folder.folder}. It must be on a file system that they share."
    runner, done = runner_of(spans[0].stop), np.zeros(len(inputs[0]), bool)
    agree(runner.mesh, folder.manifest is None, unshared)
    unproven = folder.manifest is not None and folder.match(runner_of(folder.manifest["chunk"]).fingerprint())
    lacking = [False] * len(results)
    for number, whole in enumerate(spans):
        stored = folder.load(number)
        if stored is None:
            continue
        span = slice(whole.start, min(whole.start + len(stored[0]), whole.stop))
        if len(stored) < len(results) and len(stored) == (added := added_leaves(runner.structure)).count(False):
            kept, lacking = iter(stored), added
            stored = [np.full_like(result[span], np.nan) if new else next(kept) for result, new in zip(results, added)]
        if [(leaf.shape, leaf.itemsize) for leaf in stored] != [(leaf[span].shape, leaf.itemsize) for leaf in results]:
            raise folder.refusal("was left by another computation: its results have other shapes or types")
        for result, leaf in zip(results, stored):
            result[span] = leaf.view(result.dtype)
        done[span] = True
    agree(runner.mesh, [done[span].sum() for span in spans], unshared)
    if done.any() and (unproven or runner.calls_out()):
        members = np.flatnonzero(done)
        for sample in np.array_split(members[np.linspace(0, len(members) - 1, 2 * runner.size).astype(int)], 2):
            again = runner([leaf[sample] for leaf in inputs])
            if not all(unknown or _close(new, old[sample]) for new, old, unknown in zip(again, results, lacking)):
                raise folder.refusal(
                    "was left by another computation: members that were solved again came out differently"
                )
    if folder.manifest is None or folder.members < len(done):
        folder.claim(runner.fingerprint(), spans[0].stop)
    return done


def _close(new: np.ndarray, old: np.ndarray) -> bool:
    if new.dtype.kind != "f":
        return np.array_equal(new, old)
    slack = float(np.finfo(new.dtype).eps) ** 0.5
    return np.allclose(
        new,
        old,
        slack,
        slack * np.abs(old[np.isfinite(old)]).max(initial=0) + 1e3 * np.finfo(new.dtype).tiny,
        equal_nan=True,
    )


def _common_length(leaves: list[Any]) -> int:
    shapes = [np.shape(leaf) for leaf in leaves]
    if not shapes or not all(shapes) or len({shape[0] for shape in shapes}) > 1:
        raise ValueError(
            f"the inputs must be arrays with the same first axis, one entry a problem, but their shapes are "
            f"{shapes[:8]}. A list counts as several inputs: stack it with np.array."
        )
    return shapes[0][0]
