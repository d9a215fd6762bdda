"""An expression as Python source, for a script that the user copies. It has the builders of `formulas`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

SUM, PRODUCT, SIGN, POWER, ATOM = range(5)
ARITHMETIC = {"add": ("+", SUM), "subtract": ("-", SUM), "multiply": ("*", PRODUCT), "divide": ("/", PRODUCT)}
TESTS = ("less", "greater", "equal", "not_equal", "logical")


class Source(NamedTuple):
    """Text, and how tightly it binds. The parser takes what is callable as not constant."""

    text: str
    level: int = ATOM

    def __call__(self, *_: Any) -> None:
        raise TypeError("source text cannot be evaluated.")


class SourceBuilder:
    """`spellings` has the Python for each variable."""

    def __init__(self, spellings: Mapping[str, str]) -> None:
        self.spellings = spellings

    def variable(self, name: str) -> Source:
        return Source(self.spellings[name])

    def apply(self, name: str, *arguments: Any) -> Source:
        if name == "negative":
            return Source(f"-{written(arguments[0], POWER)}", SIGN)
        if name in ARITHMETIC:
            sign, level = ARITHMETIC[name]
            return Source(f"{written(arguments[0], level)} {sign} {written(arguments[1], level + 1)}", level)
        return Source(f"jnp.{name}({', '.join(map(written, arguments))})" + ".astype(float)" * name.startswith(TESTS))

    def chain(self, first: Any, rest: list[tuple[str, Any]]) -> Any:
        for name, part in rest:
            first = self.apply(name, first, part)
        return first

    def power(self, base: Any, exponent: Any) -> Source:
        whole = isinstance(exponent, float) and exponent.is_integer()
        return Source(f"{written(base, ATOM)}**{int(exponent) if whole else written(exponent, ATOM)}", POWER)

    def piecewise(self, cases: list[tuple[Any, Any]], otherwise: Any) -> Source:
        text = written(otherwise)
        for condition, value in reversed(cases):
            test = written(condition, ATOM).removesuffix(".astype(float)")
            text = f"jnp.where({test}, {written(value)}, {text})"
        return Source(text)


def written(part: Any, least_level: int = SUM) -> str:
    if not isinstance(part, Source):
        return {math.pi: "jnp.pi", math.e: "jnp.e"}.get(part, repr(part))
    return part.text if part.level >= least_level else f"({part.text})"
