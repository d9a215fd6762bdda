"""Running a function under `vmap` with the batch along the last axis of every array.

JAX's own rules move the batch to the front at each gather and loop. A sparse product then reads single numbers, where
with the batch last it reads runs of them. So this walks the function's jaxpr, with rules that leave the axis alone.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap

from jaxfem.base.batch_rules import ARRAY_RULES, Operation, widen
from jaxfem.base.jaxprs import evaluate, loop_parts, solving_part
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.warn import warn

T = TypeVar("T")


def batch_last(function: Callable[..., T]) -> Callable[..., T]:
    """The same function. It must close over no traced value, and no derivative may pass through it.

    Calls do not nest.
    """

    @standard_promotion
    def batched(size: int, varies: Sequence[Any], *arguments: Any) -> tuple[Any, Any]:
        try:
            return _walk(function, size, varies, arguments)
        except Exception as failure:  # The walk reads JAX's internals, which a later release may change in any way.
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(varies))
            results = jax.vmap(function, axes, axis_size=size)(*arguments)
            _warn_once(f"{type(failure).__name__}: {failure}".splitlines()[0])
            return results, jax.tree.map(lambda _: True, results)

    wrapped = custom_vmap(function)
    wrapped.def_vmap(batched)
    return wrapped


def _walk(function: Callable[..., Any], size: int, varies: Sequence[Any], arguments: Any) -> tuple[Any, Any]:
    def one_member(leaf: Any, varies: bool) -> Any:
        return (
            jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype, weak_type=jax.typeof(leaf).weak_type) if varies else leaf
        )

    members = jax.tree.map(one_member, arguments, tuple(varies))
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*members)
    leaves = [
        jnp.moveaxis(leaf, 0, -1) if varies else leaf
        for leaf, varies in zip(jax.tree.leaves(arguments), jax.tree.leaves(varies))
    ]
    results = jax.tree.unflatten(jax.tree.structure(shapes), _Walker(size).run(jaxpr, *leaves))
    vary = jax.tree.map(lambda result, member: np.ndim(result) > member.ndim, results, shapes)
    return jax.tree.map(lambda leaf, varies: jnp.moveaxis(leaf, -1, 0) if varies else leaf, results, vary), vary


@functools.cache
def _warn_once(cause: str) -> None:
    warn(
        f"jaxfem's own batching does not work with JAX {jax.__version__} ({cause}), so batches use JAX's. They are "
        "right, but slower. Upgrade jaxfem, or go back to an earlier JAX."
    )


class _Walker:
    """Evaluates jaxprs for `size` members. A value varies if it has one axis more than the jaxpr says."""

    def __init__(self, size: int) -> None:
        self.size = size
        # A function that is called several times is then walked and lowered once.
        compiled = jax.jit(self.run, static_argnums=0)
        self.rules: dict[str, Callable[[Operation], Any]] = {
            **ARRAY_RULES,
            "jit": lambda op: compiled(op.params["jaxpr"], *op.operands),
            # `any_member`, whose result is the same for all.
            "custom_vmap_call": lambda op: op.by_vmap(None),
            "custom_linear_solve": self._linear_solve,
            "cond": self._cond,
            "scan": self._scan,
            "while": self._while,
        }

    def run(self, closed: Any, *arguments: Any) -> list[Any]:
        return evaluate(
            closed, arguments, lambda equation, operands: self._apply(Operation(equation, operands, self.size))
        )

    def _apply(self, op: Operation) -> Any:
        if not any(op.varies):
            return op.bind(*op.operands)
        results = self.rules.get(op.equation.primitive.name, Operation.by_vmap)(op)
        for result, variable in zip(jax.tree.leaves(results), op.equation.outvars, strict=True):
            if np.shape(result) not in (variable.aval.shape, (*variable.aval.shape, self.size)):
                raise TypeError(f"the rule for {op.equation.primitive.name} gives a result of the wrong shape")
        return results

    def _widened(self, values: Sequence[Any], variables: Sequence[Any], wanted: Sequence[bool]) -> list[Any]:
        return [
            widen(value, variable.aval.shape, self.size) if wide else value
            for value, variable, wide in zip(values, variables, wanted)
        ]

    def _linear_solve(self, op: Operation) -> list[Any]:
        jaxpr, arguments = solving_part(op.equation, op.operands)
        return self.run(jaxpr, *arguments)

    def _cond(self, op: Operation) -> list[Any]:
        if op.varies[0]:
            return op.by_vmap()
        (index, *operands), jaxprs = op.operands, op.params["branches"]
        vary = [any(flags) for flags in zip(*(_dependants(jaxpr, op.varies[1:]) for jaxpr in jaxprs))]

        def branch(jaxpr: Any) -> list[Any]:
            return self._widened(self.run(jaxpr, *operands), op.equation.outvars, vary)

        branches = [functools.partial(branch, jaxpr) for jaxpr in jaxprs]
        if (platforms := op.params.get("branches_platforms")) is None:
            return lax.switch(index, branches)
        return lax.platform_dependent(
            **{name: branch for names, branch in zip(platforms, branches) for name in names or ["default"]}
        )

    def _scan(self, op: Operation) -> list[Any]:
        body, results = op.params["jaxpr"], op.equation.outvars
        # Scanned arrays are those with an axis more outside than inside. Releases of JAX count them differently.
        end = sum(shape == inner.shape for shape, inner in zip(op.shapes, body.in_avals))
        carried = sum(outer.aval.shape == inner.shape for outer, inner in zip(results, body.out_avals))
        begin, varies = end - carried, op.varies
        for _ in range(carried):
            varies[begin:end] = [old or new for old, new in zip(varies[begin:end], _dependants(body, varies))]

        def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            values = self.run(body, *op.operands[:begin], *carry, *row)
            return self._widened(values, results, varies[begin:end]), values[carried:]

        start = self._widened(op.operands[begin:end], results, varies[begin:end])
        options = {name: op.params[name] for name in ("length", "reverse", "unroll")}
        carry, rows = lax.scan(step, start, op.operands[end:], **options)
        return [*carry, *rows]

    def _while(self, op: Operation) -> list[Any]:
        """Members that have finished keep their values while the others go on."""
        for_test, for_body, first = loop_parts(op.equation, op.operands)

        def widened(carry: list[Any]) -> list[Any]:
            return self._widened(carry, op.equation.outvars, [True] * len(carry))

        def with_test(carry: list[Any]) -> tuple[Any, list[Any]]:
            return self.run(op.params["cond_jaxpr"], *for_test, *carry)[0], carry

        def turn(state: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
            running, old = state
            new = widened(self.run(op.params["body_jaxpr"], *for_body, *old))
            return with_test([lax.select(jnp.broadcast_to(running, a.shape), a, b) for a, b in zip(new, old)])

        start = with_test(widened(list(first)))
        return lax.while_loop(lambda state: jnp.any(state[0]), turn, start)[1]


def _dependants(closed: Any, chosen: Sequence[bool]) -> list[bool]:
    """Which results may depend on the chosen arguments."""
    reached = {id(variable) for variable, flag in zip(closed.jaxpr.invars, chosen) if flag}
    for equation in closed.jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return [id(variable) in reached for variable in closed.jaxpr.outvars]
