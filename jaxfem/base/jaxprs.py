"""Running a traced function one operation at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from jax.extend import core

Apply = Callable[[Any, list[Any]], Any]


def bind(equation: Any, operands: Sequence[Any], **changes: Any) -> Any:
    """One operation of a jaxpr on new operands, perhaps with some of its parameters changed."""
    primitive = equation.primitive
    with equation.ctx.manager:
        return primitive.bind(*operands, **primitive.get_bind_params({**equation.params, **changes}))


def evaluate(closed: Any, arguments: Sequence[Any], apply: Apply = bind) -> list[Any]:
    """A closed jaxpr's results, with `apply(equation, operands)` in place of each operation."""
    jaxpr = closed.jaxpr
    known = dict(zip(map(id, (*jaxpr.constvars, *jaxpr.invars)), (*closed.consts, *arguments)))
    return run_equations(jaxpr.eqns, known, jaxpr.outvars, apply)


def run_equations(
    equations: Sequence[Any], known: dict[int, Any], results: Sequence[Any], apply: Apply = bind
) -> list[Any]:
    """`known` holds values by the `id` of their variable, or of a literal that they replace."""

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) and id(atom) not in known else known[id(atom)]

    for equation in equations:
        values = apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(map(id, equation.outvars), values if equation.primitive.multiple_results else [values]))
    return [read(atom) for atom in results]


def solving_part(equation: Any, operands: Sequence[Any]) -> tuple[Any, list[Any]]:
    """The jaxpr and the arguments with which a `custom_linear_solve` computes its result."""
    counts = equation.params["const_lengths"]
    constants = operands[counts.matvec + counts.vecmat :][: counts.solve]
    return equation.params["jaxprs"].solve, [*constants, *operands[sum(counts) :]]


def loop_parts(equation: Any, operands: Sequence[Any]) -> tuple[Sequence[Any], Sequence[Any], Sequence[Any]]:
    """A `while`'s operands: the constants of its test, those of its body, and its first state."""
    middle = equation.params["cond_nconsts"]
    end = middle + equation.params["body_nconsts"]
    return operands[:middle], operands[middle:end], operands[end:]


def nested(equations: Sequence[Any]) -> Iterator[Any]:
    """These operations, and all those inside them."""
    for equation in equations:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from nested(inner.eqns)


def largest_array(equations: Sequence[Any]) -> int:
    """The most entries that any result of these operations has, or of those inside them."""
    # A stopped gradient only renames an array that is already there.
    made = (equation for equation in nested(equations) if equation.primitive.name != "stop_gradient")
    results = (variable.aval for equation in made for variable in equation.outvars)
    return max([1, *(math.prod(getattr(result, "shape", ())) for result in results)])
