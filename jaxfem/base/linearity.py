"""Telling from a function's operations that it is constant, or affine over the reals. An unknown one is nonlinear."""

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


def is_affine(function: Closure, count: int, results: slice = slice(None)) -> bool:
    """Whether each of those results is affine in the first `count` arrays among the arguments."""
    program = function.program
    known: dict[int, Any] = dict.fromkeys(map(id, (*program.numbers, *program.arguments)))
    known |= dict.fromkeys(map(id, program.arguments[:count]), Dependence.AFFINE)
    found = run_equations(program.equations, known, program.results[results], _dependence)
    return not any(result is Dependence.NONLINEAR for result in found)


def varying_results(function: Closure, arguments: slice = slice(None)) -> Any:
    """The function's result, with a flag in place of each array: whether it may depend on those among the arguments."""
    program = function.program
    known: dict[int, Any] = dict.fromkeys(map(id, (*program.numbers, *program.arguments)))
    known |= dict.fromkeys(map(id, program.arguments[arguments]), Dependence.AFFINE)
    found = run_equations(program.equations, known, program.results, _dependence)
    return program.result_tree.unflatten(isinstance(result, Dependence) for result in found)


def _dependence(equation: Any, operands: list[Any]) -> Any:
    """Anything but a `Dependence` stands for a constant."""
    name = equation.primitive.name
    varying = [k for k, operand in enumerate(operands) if isinstance(operand, Dependence)]
    if name == "jit" and varying:
        return evaluate(equation.params["jaxpr"], operands, _dependence)
    allowed = varying[:1] if name in BILINEAR else range(len(operands))[LINEAR_OPERANDS.get(name, slice(0))]
    result = None
    if varying:
        affine = all(k in allowed and operands[k] is Dependence.AFFINE for k in varying)
        inexact = all(jnp.issubdtype(variable.aval.dtype, np.inexact) for variable in equation.outvars)
        result = Dependence.AFFINE if affine and inexact else Dependence.NONLINEAR
    return [result] * len(equation.outvars) if equation.primitive.multiple_results else result
