"""Counting calls inside JAX's Krylov methods, which do not report their iterations.

Their operations are run with a counter added. Those of a later JAX that cannot be read run as they are, which gives too
low a count and the same solution.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfem.base.jaxprs import bind, evaluate, loop_parts, nested, solving_part


def count_calls(function: Callable[[], Array], jaxpr: Any, counted: Callable[..., Any]) -> tuple[Array, Array]:
    """The result of a function of no arguments with that jaxpr, and how often it ran the jitted `counted`.

    The operations are the function's own, with a counter added to each `while_loop` that holds such a call. Only
    `ldexp` is left out, by which JAX 0.12's CG scales its load down and its result up again. Our loads have unit size.
    No derivative may pass through it. Calls within operations that we cannot read are not counted.
    """
    try:
        (result,), count = _run(jaxpr, [], counted.__name__, jnp.int32(0))
    except Exception:  # A later JAX may change its operations in any way.
        return function(), jnp.int32(0)
    return result, count


def _run(closed: Any, arguments: list[Any], name: str, count: Array) -> tuple[list[Any], Array]:
    def apply(equation: Any, operands: list[Any]) -> Any:
        nonlocal count
        kind = equation.primitive.name
        if _is_call(equation, name):
            count += 1
        elif jax.__version_info__[:2] == (0, 12) and _is_call(equation, "ldexp") and jnp.ndim(operands[1]) == 0:
            return [jnp.asarray(operands[0], equation.outvars[0].aval.dtype)]
        elif _holds_call(equation, name):
            if kind == "while":
                results, count = _counted_loop(equation, operands, name, count)
            elif kind == "custom_linear_solve":
                results, count = _run(*solving_part(equation, operands), name, count)
            elif kind == "jit":
                results, count = _run(equation.params["jaxpr"], operands, name, count)
            else:
                results = bind(equation, operands)
            return results
        return bind(equation, operands)

    results = evaluate(closed, arguments, apply)
    return results, count


def _counted_loop(equation: Any, operands: list[Any], name: str, count: Array) -> tuple[list[Any], Array]:
    for_test, for_body, first = loop_parts(equation, operands)
    return lax.while_loop(
        lambda state: evaluate(equation.params["cond_jaxpr"], [*for_test, *state[0]])[0],
        lambda state: _run(equation.params["body_jaxpr"], [*for_body, *state[0]], name, state[1]),
        (list(first), count),
    )


def _is_call(equation: Any, name: str) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"] == name


def _holds_call(equation: Any, name: str) -> bool:
    return any(_is_call(each, name) for each in nested([equation]))
