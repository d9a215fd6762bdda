"""Reading mathematics as people type it. Nothing is ever run as Python."""

import math
from collections.abc import Callable, Collection
from typing import Any

from jaxfem.base.checks import suggestion
from jaxfem.cli import formulas
from jaxfem.cli.formulas import CONSTANTS, FUNCTIONS, MAX_POWER, OPERATORS, PIECEWISE, Formula
from jaxfem.cli.tokens import ExpressionError, Token, tokenize

MAX_NESTING = 30
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")


def parse(text: str, variables: Collection[str], build: Any = formulas) -> Formula:
    """A number, or a function of a dict that holds the variables' values. `build` may make something else."""
    parser = Parser(text, variables, build)
    formula = parser.conditional()
    if parser.next.kind != "end":
        hint = " Decimals take a point." if parser.next.text == "," else ""
        raise parser.mistake(parser.next, f"{parser.next.text!r} was not expected here.{hint}")
    return formula


class Parser:
    """Recursive descent, with one method for each level of precedence from the lowest up."""

    def __init__(self, text: str, variables: Collection[str], build: Any) -> None:
        self.text, self.variables, self.tokens = text, tuple(variables), tokenize(text)
        self.build, self.index, self.depth = build, 0, 0

    @property
    def next(self) -> Token:
        return self.tokens[self.index]

    def accept(self, *words: str) -> str | None:
        if self.next.text not in words:
            return None
        self.index += 1
        return self.tokens[self.index - 1].text

    def expect(self, word: str, complaint: str) -> None:
        if not self.accept(word):
            raise self.mistake(self.next, complaint)

    def mistake(self, token: Token, complaint: str) -> ExpressionError:
        return ExpressionError(self.text, token.position, complaint)

    def nested(self, read: Callable[[], Formula]) -> Formula:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.mistake(self.next, f"the expression is nested too deeply: the limit is {MAX_NESTING} levels.")
        formula = read()
        self.depth -= 1
        return formula

    def finite(self, token: Token, formula: Formula) -> Formula:
        if not callable(formula) and not math.isfinite(formula):
            raise self.mistake(token, "this has no finite value: it is too large, undefined, or divides by zero.")
        return formula

    def conditional(self) -> Formula:
        first = self.series(("or",), lambda: self.series(("and",), self.negation))
        if self.accept("if"):
            condition = self.nested(self.conditional)
            self.expect("else", "'else' is missing: write a if condition else b.")
            return self.build.piecewise([(condition, first)], self.nested(self.conditional))
        if self.accept("?"):
            chosen = self.nested(self.conditional)
            self.expect(":", "':' is missing: write condition ? a : b.")
            return self.build.piecewise([(first, chosen)], self.nested(self.conditional))
        return first

    def series(self, words: tuple[str, ...], read: Callable[[], Formula]) -> Formula:
        start, first, rest = self.next, read(), []
        while word := self.accept(*words):
            rest.append((OPERATORS[word], read()))
        return self.finite(start, self.build.chain(first, rest))

    def negation(self) -> Formula:
        return self.build.apply("logical_not", self.nested(self.negation)) if self.accept("not") else self.comparison()

    def comparison(self) -> Formula:
        left, tests = self.series(("+", "-"), self.product), []
        while word := self.accept(*COMPARISONS):
            right = self.series(("+", "-"), self.product)
            tests.append(self.build.apply(OPERATORS[word], left, right))
            left = right
        return self.build.chain(tests[0], [("logical_and", test) for test in tests[1:]]) if tests else left

    def product(self) -> Formula:
        start, first = self.next, self.signed()
        rest: list[tuple[str, Formula]] = []
        while (word := self.accept("*", "/")) or self.factor_follows():
            if word is None and rest and rest[-1][0] == "divide":
                raise self.mistake(self.next, "this is ambiguous after '/': write a/(b*c) or a/b*c.")
            rest.append((OPERATORS[word or "*"], self.signed()))
        return self.finite(start, self.build.chain(first, rest))

    def factor_follows(self) -> bool:
        """As in 2x or (x + 1)(x - 1). In `a if (c) else b`, the `if` is no function."""
        return self.next.text == "(" or self.next.kind == "name" and (self.next.text != "if" or self.is_if_call())

    def is_if_call(self) -> bool:
        depth = 0
        for token in self.tokens[self.index + 1 :]:
            depth += (token.text == "(") - (token.text == ")")
            if depth <= 0 or (depth, token.text) == (1, ","):
                return depth == 1
        return False

    def signed(self) -> Formula:
        if sign := self.accept("-", "+"):
            operand = self.nested(self.signed)
            return self.build.apply("negative", operand) if sign == "-" else operand
        base, caret = self.atom(), self.next
        if not self.accept("^"):
            return base
        exponent = self.nested(self.signed)
        if not callable(exponent) and abs(exponent) > MAX_POWER:
            raise self.mistake(caret, f"this power is too large: the limit for an exponent is {MAX_POWER}.")
        before = self.tokens[self.index - 1]
        if not callable(base) and before.kind == "number" and self.next.text in self.variables:
            raise self.mistake(self.next, "this is ambiguous after a power: write e^(2x) or e^2*x.")
        return self.finite(caret, self.build.power(base, exponent))

    def atom(self) -> Formula:
        token = self.next
        if self.accept("("):
            inner = self.nested(self.conditional)
            self.expect(")", "a ')' is missing here.")
            return inner
        if token.kind not in ("number", "name"):
            raise self.mistake(token, "a number, a name or a '(' is missing here.")
        self.index += 1
        if token.kind == "number":
            return self.finite(token, float(token.text))
        if token.text in FUNCTIONS or token.text in PIECEWISE:
            return self.finite(token, self.call(token))
        if token.text in self.variables:
            return self.build.variable(token.text)
        if token.text in CONSTANTS:
            return CONSTANTS[token.text]
        known = [*self.variables, *CONSTANTS]
        hint = suggestion(token.text, [*known, *FUNCTIONS, *PIECEWISE])
        if set(token.text) <= set(self.variables):
            hint = f" Did you mean {'*'.join(token.text[:8])}?"
        functions = ", ".join(name for name in (*FUNCTIONS, *PIECEWISE) if not name.startswith("arc"))
        listing = f"The functions are: {functions}." if self.next.text == "(" else f"The names are: {', '.join(known)}."
        raise self.mistake(token, f"unknown name {token.text[:40]!r}.{hint} {listing}")

    def call(self, token: Token) -> Formula:
        self.expect("(", f"{token.text} needs its argument in brackets, as in {token.text}(x).")
        arguments = [self.nested(self.conditional)]
        while self.accept(","):
            arguments.append(self.nested(self.conditional))
        self.expect(")", "a ')' is missing here.")
        if token.text in PIECEWISE:
            if len(arguments) < 3 or len(arguments) % 2 == 0:
                raise self.mistake(token, f"write {token.text}(condition, value, ..., value elsewhere).")
            return self.build.piecewise(list(zip(arguments[:-1:2], arguments[1::2])), arguments[-1])
        name, count = FUNCTIONS[token.text]
        if token.text in ("min", "max") and len(arguments) > count:
            return self.build.chain(arguments[0], [(name, argument) for argument in arguments[1:]])
        if len(arguments) != count:
            raise self.mistake(token, f"{token.text} takes {count} argument{'s' * (count > 1)}, not {len(arguments)}.")
        return self.build.apply(name, *arguments)
