"""A batch under a transformation: a loop over chunks, whose compiled derivative is spread over the devices.

Only the derivative is spread, since a program that names several devices takes no argument that is committed to one.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AxisType, Mesh, PartitionSpec

from jaxfem.base.closure import Closure, trace
from jaxfem.base.tracing import varying

CHUNK = 64


def map_in_trace(fn: Callable[[Any], Any], inputs: Any, count: int, chunk: int | None) -> Any:
    if jax.local_device_count() == 1 or count == 1 or not _devices_are_free():
        return _loop(fn, inputs, count, chunk)
    inputs = jax.tree.map(jnp.asarray, inputs)
    member = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=leaf.weak_type), inputs
    )
    return _spread_if_differentiated(trace(fn, member), inputs, count, chunk)


def _loop(fn: Callable[[Any], Any], inputs: Any, count: int, chunk: int | None) -> Any:
    return lax.map(fn, inputs, batch_size=min(chunk or CHUNK, count))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _spread_if_differentiated(fn: Closure, inputs: Any, count: int, chunk: int | None) -> Any:
    return _loop(fn, inputs, count, chunk)


@functools.partial(_spread_if_differentiated.defjvp, symbolic_zeros=True)
def _derivative(count: int, chunk: int | None, primals: tuple, tangents: tuple) -> tuple[Any, Any]:
    (rebuilt, values, changes), mesh = varying(primals, tangents), _mesh(primals, count)
    run: Callable[..., Any] = _loop if mesh is None else functools.partial(_spread, mesh)
    return jax.jvp(lambda values: run(*rebuilt(values), count, chunk), (values,), (changes,))


def _spread(mesh: Any, fn: Closure, inputs: Any, count: int, chunk: int | None) -> Any:
    share, members = -(-count // mesh.size), PartitionSpec(mesh.axis_names)
    # Repeats of the last member, since made-up inputs could fail, and their NaN would reach the gradient.
    padded = jax.tree.map(lambda leaf: leaf[np.minimum(np.arange(share * mesh.size), count - 1)], inputs)
    loop = functools.partial(_loop, count=share, chunk=chunk and -(-chunk // mesh.size))
    spread = jax.shard_map(loop, mesh=mesh, in_specs=(PartitionSpec(), members), out_specs=members, check_vma=False)
    return jax.tree.map(lambda leaf: leaf[:count], spread(fn, padded))


def _devices_are_free() -> bool:
    """Not within another batch or `shard_map`, and not where the user has chosen a device or a mesh."""
    return jax.sharding.get_abstract_mesh().empty and jax.config.values["jax_default_device"] is None


def _mesh(arguments: Any, count: int) -> Any:
    """The mesh that the arguments are on, or else this process's devices; or None to stay on one."""
    # Only while JAX stages a program is the result of an operation on known numbers traced.
    if not _devices_are_free() or not isinstance(lax.neg(np.int32(1)), jax.core.Tracer):
        return None
    meshes = {jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arguments)}
    given = [mesh for mesh in meshes if not mesh.empty]
    if not given:
        return Mesh(np.array(jax.local_devices()[:count]), ("members",))
    return given[0] if len(given) == 1 and set(given[0].axis_types) == {AxisType.Auto} else None
