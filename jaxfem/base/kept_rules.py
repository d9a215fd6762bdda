"""Keeping a custom derivative rule alive inside `lax.scan`.

Before release 0.12, JAX drops such rules from a scan's body as it takes a reverse gradient. A second derivative then
sees a solution that is a constant, and comes out wrong with no error. An operation of our own is not looked into.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core

from jaxfem.base.jaxprs import run_equations

T = TypeVar("T")


def with_rule_kept(function: Callable[[T], T], found: T) -> T:
    """`function(found)`, where the function returns its argument and only gives it derivatives."""
    if jax.__version_info__ >= (0, 12):
        return function(found)
    leaves, tree = jax.tree.flatten(found)
    closed = jax.make_jaxpr(function)(found)
    return jax.tree.unflatten(tree, _primitive().bind(*leaves, *closed.consts, jaxpr=closed.jaxpr))


@functools.cache
def _primitive() -> Any:
    from jax.interpreters import ad, batching, mlir

    primitive = core.Primitive("with_rule_kept")
    primitive.multiple_results = True

    def first(*operands: Any, jaxpr: Any) -> list[Any]:
        return list(operands[: len(jaxpr.invars)])

    def evaluate(jaxpr: Any, *operands: Any) -> list[Any]:
        return run_equations(jaxpr.eqns, dict(zip(map(id, (*jaxpr.invars, *jaxpr.constvars)), operands)), jaxpr.outvars)

    def jvp(primals: list[Any], tangents: list[Any], *, jaxpr: Any) -> tuple[list[Any], list[Any]]:
        found = primitive.bind(*primals, jaxpr=jaxpr)
        moving = [k for k in range(len(found), len(primals)) if not isinstance(tangents[k], ad.Zero)]

        def of_moving(*values: Any) -> list[Any]:
            return evaluate(
                jaxpr, *(dict(enumerate(primals)) | dict(enumerate(found)) | dict(zip(moving, values))).values()
            )

        return found, jax.jvp(of_moving, [primals[k] for k in moving], [tangents[k] for k in moving])[1]

    def batched(operands: list[Any], axes: list[Any], *, jaxpr: Any) -> tuple[list[Any], list[int]]:
        count, size = len(jaxpr.invars), next(x.shape[axis] for x, axis in zip(operands, axes) if axis is not None)
        found = [
            jnp.broadcast_to(x, (size, *x.shape)) if axis is None else jnp.moveaxis(x, axis, 0)
            for x, axis in zip(operands[:count], axes)
        ]
        mapped = jax.vmap(functools.partial(evaluate, jaxpr), (*[0] * count, *axes[count:]))
        return with_rule_kept(lambda found: mapped(*found, *operands[count:]), found), [0] * count

    primitive.def_impl(first)
    primitive.def_abstract_eval(first)
    mlir.register_lowering(primitive, lambda _, *operands, jaxpr: first(*operands, jaxpr=jaxpr))
    ad.primitive_jvps[primitive], batching.primitive_batchers[primitive] = jvp, batched
    return primitive
