"""An option's text as formulas, numbers, names and lists."""

import re
from collections.abc import Collection

from jaxfem.base.messages import Message
from jaxfem.cli.expressions import parse
from jaxfem.cli.formulas import CONSTANTS, FUNCTIONS, PIECEWISE, Formula, value_of
from jaxfem.cli.tokens import ExpressionError

RESERVED = ("x", "y", "z", "and", "or", "not", "else", *CONSTANTS, *FUNCTIONS, *PIECEWISE)
# An equals sign that is not part of a comparison.
ASSIGNMENT = re.compile(r"(?<![<>=!])=(?!=)")


def read_formula(text: str, field: str, variables: Collection[str]) -> Formula:
    try:
        return parse(text.strip(), variables)
    except ExpressionError as error:
        raise ValueError(Message(str(error), field)) from None


def read_number(text: str, field: str) -> float:
    return float(value_of(read_formula(text, field, ()), {}))


def read_assignments(texts: list[str], field: str, taken: Collection[str]) -> dict[str, float]:
    """New names for the expressions, with their values."""
    values: dict[str, float] = {}
    for name, value in map(split_name, texts):
        if value is None or not name.isidentifier():
            raise ValueError(f"write --{field} NAME=VALUE, such as a=1, and not {name!r}.")
        if name in (*RESERVED, *taken, *values):
            raise ValueError(Message(f"a number cannot be named {name!r}: that name is taken.", f"{field} {name}"))
        values[name] = read_number(value, f"{field} {name}")
    return values


def split_name(text: str) -> tuple[str, str | None]:
    """NAME=REST as its two sides, or NAME and None."""
    name, *rest = ASSIGNMENT.split(text, maxsplit=1)
    return name.strip(), rest[0] if rest else None


def split_list(text: str) -> list[str]:
    """The parts between the commas or semicolons that stand outside all brackets."""
    parts, depth = [""], 0
    for letter in text:
        depth += (letter == "(") - (letter == ")")
        if letter in ",;" and depth == 0:
            parts.append("")
        else:
            parts[-1] += letter
    return parts
