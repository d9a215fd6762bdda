"""The words of a mathematical expression."""

import re
from typing import NamedTuple

MAX_LENGTH = 5000
SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
AS_DIGITS = str.maketrans(SUPERSCRIPTS, "0123456789-")
TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)"
    rf"|(?P<power>[{SUPERSCRIPTS}]+)"
    rf"|(?P<name>[^\W\d{SUPERSCRIPTS}][^\W{SUPERSCRIPTS}]*)"
    r"|(?P<symbol>\*\*|<=|>=|==|!=|&&|\|\||[-+*/^(),<>&|?:])"
)
# What arrives when mathematics is pasted from a document. Each stands for one character, so positions hold.
LOOKALIKES = str.maketrans("−–×·÷\n\t\r", "--**/   ")
SYNONYMS = {"**": "^", "&&": "and", "&": "and", "||": "or", "|": "or", "π": "pi"}
HINTS = {
    "=": " To compare, write ==.",
    "[": " Brackets are round, and the coordinates are x, y and z.",
    "{": " Brackets are round. For a piecewise definition, write if(x < 1, a, b).",
    ".": " Functions need no prefix: write sin(x).",
}


class ExpressionError(ValueError):
    """A mistake in an expression, with a mark under its place."""

    def __init__(self, text: str, position: int, complaint: str) -> None:
        start = max(0, position - 50)
        shown = "".join(letter if letter.isprintable() else " " for letter in text[start : position + 30])
        super().__init__(f"{complaint}\n  {shown}\n  {' ' * (position - start)}^")


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def tokenize(text: str) -> list[Token]:
    """The tokens, and then one of kind "end"."""
    if len(text) > MAX_LENGTH:
        raise ExpressionError(text, MAX_LENGTH, f"the expression is too long: the limit is {MAX_LENGTH} characters.")
    plain, tokens, position = text.translate(LOOKALIKES), [], 0
    while position < len(plain):
        found = TOKEN.match(plain, position)
        if found and found.lastgroup == "power":
            exponent = tokenize(f"^({found[0].translate(AS_DIGITS)})")[:-1]
            tokens += [token._replace(position=position) for token in exponent]
        elif found and found.lastgroup == "name" and not found[0].isidentifier():
            # Such as ½ or a lowered digit, which would pass for part of a name.
            k = next(k for k in range(len(found[0])) if not found[0][: k + 1].isidentifier())
            raise ExpressionError(text, position + k, f"{found[0][k]!r} cannot stand here. Use plain digits.")
        elif found:
            word = SYNONYMS.get(found[0], found[0])
            tokens.append(
                Token("symbol" if word in ("and", "or", "not", "else") else str(found.lastgroup), word, position)
            )
        elif not plain[position].isspace():
            raise ExpressionError(
                text, position, f"{plain[position]!r} cannot stand here.{HINTS.get(plain[position], '')}"
            )
        position = found.end() if found else position + 1
    return [*tokens, Token("end", "", len(text))]
