"""Telling from a function's operations that it is affine over the reals. An unknown operation counts as nonlinear."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfem.base.closure import Closure
from jaxfem.base.jaxprs import evaluate, run_equations

_IN_ALL = "add add_any broadcast_in_dim concatenate copy cumsum neg pad reduce_sum reshape rev slice split squeeze"
# For each operation, the operands in which it is linear at once.
LINEAR_OPERANDS = {
    **dict.fromkeys([*_IN_ALL.split(), "stack", "sub", "transpose", "unstack"], slice(None)),
    **dict.fromkeys(["complex", "conj", "imag", "real"], slice(None)),
    **dict.fromkeys(["convert_element_type", "div", "dynamic_slice", "gather"], slice(1)),
    **dict.fromkeys(["scatter", "scatter-add"], slice(0, 3, 2)),
    "dynamic_update_slice": slice(2),
    "select_n": slice(1, None),
}
BILINEAR = ("mul", "dot_general")


class Dependence(enum.Enum):
    AFFINE = enum.auto()
    NONLINEAR = enum.auto()


def is_affine(function: Closure, count: int) -> bool:
    """Whether every result is affine in the first `count` arrays among the arguments."""
    program = function.program
    known: dict[int, Any] = dict.fromkeys(map(id, (*program.numbers, *program.arguments)))
    known |= dict.fromkeys(map(id, program.arguments[:count]), Dependence.AFFINE)
    results = run_equations(program.equations, known, program.results, _dependence)
    return not any(result is Dependence.NONLINEAR for result in results)


def _dependence(equation: Any, operands: list[Any]) -> Any:
    """Anything but a `Dependence` stands for a constant."""
    name = equation.primitive.name
    if name == "jit":
        return evaluate(equation.params["jaxpr"], operands, _dependence)
    varying = [k for k, operand in enumerate(operands) if isinstance(operand, Dependence)]
    allowed = varying[:1] if name in BILINEAR else range(len(operands))[LINEAR_OPERANDS.get(name, slice(0))]
    result = None
    if varying:
        affine = all(k in allowed and operands[k] is Dependence.AFFINE for k in varying)
        inexact = all(jnp.issubdtype(variable.aval.dtype, np.inexact) for variable in equation.outvars)
        result = Dependence.AFFINE if affine and inexact else Dependence.NONLINEAR
    return [result] * len(equation.outvars) if equation.primitive.multiple_results else result
