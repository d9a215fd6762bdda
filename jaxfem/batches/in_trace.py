"""A batch under a transformation: a loop over chunks, on each of the devices that were asked for.

By default it names no device, since a program that names several takes no argument that is committed to one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxfem.base.closure import Closure, trace
from jaxfem.base.drivers import compiled
from jaxfem.batches.devices import MEMBERS, is_shared

CHUNK = 64
EVERYWHERE = PartitionSpec()


def map_in_trace(fn: Callable[[Any], Any], inputs: Any, count: int, chunk: int | None, mesh: Mesh | None) -> Any:
    # Within another batch or a `shard_map`, the devices are already taken.
    if mesh is None or jax.sharding.get_abstract_mesh().manual_axes:
        return _loop(fn, inputs, count, chunk)
    inputs = jax.tree.map(jnp.asarray, inputs)
    member = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=leaf.weak_type), inputs
    )
    # The types of arrays name their mesh, so `fn` is traced with the one that it will meet within `shard_map`.
    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh.update_axis_types({"members": AxisType.Manual})):
        arguments = trace(fn, member), inputs
    # Under a transformation JAX cannot put an array on another process's devices. Each process has its own copy.
    arguments = arguments if is_shared(mesh) else jax.device_put(arguments, NamedSharding(mesh, EVERYWHERE))
    return _spread(*arguments, count=count, chunk=chunk, mesh=mesh)


def _loop(fn: Callable[[Any], Any], inputs: Any, count: int, chunk: int | None) -> Any:
    return lax.map(fn, inputs, batch_size=min(chunk or CHUNK, count))


@compiled
def _spread(fn: Closure, inputs: Any, *, count: int, chunk: int | None, mesh: Mesh) -> Any:
    share = -(-count // mesh.size)
    # Repeats of the last member, since made-up inputs could fail, and their NaN would reach the gradient.
    padded = jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(share * mesh.size), count - 1)], inputs)
    loop = functools.partial(_loop, count=share, chunk=chunk and -(-chunk // mesh.size))
    spread = jax.shard_map(loop, mesh=mesh, in_specs=(EVERYWHERE, MEMBERS), out_specs=MEMBERS, check_vma=False)
    results = jax.tree.map(lambda leaf: leaf[:count], spread(fn, padded))
    return lax.with_sharding_constraint(results, NamedSharding(mesh, EVERYWHERE)) if is_shared(mesh) else results
