import math

import jax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close

from jaxfem.cli.expressions import parse
from jaxfem.cli.formulas import value_of
from jaxfem.cli.tokens import ExpressionError


def value(text, x=3.0):
    return value_of(parse(text, "xy"), {"x": x, "y": 2.0})


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-12*x^2", -108),
        ("2x + 3(x - 1)y", 18),
        ("(x+1)(x-1)", 8),
        ("2^3^2", 512),
        ("2**-x", 0.125),
        ("(-x)^3", -27),
        ("3/2*x - 1/2", 4),
        ("x^2y", 18),
        ("2x²y - x⁻¹ (x + 1)² + 10⁻¹", 36 - 16 / 3 + 0.1),
        ("2e-3 + 2e", 0.002 + 2 * math.e),
        ("2pi ln(e^x)", 6 * math.pi),
        ("2π − x × y", 2 * math.pi - 6),
        ("max(1, x, y) + atan2(0, 1) + abs(-y)", 5),
        ("if(x < 1, 5, 7)", 7),
        ("2 if(x > 1, 5, 7)", 10),
        ("piecewise(x < 1, 5, x < 4, 6, 7)", 6),
        ("5 if (x > 1) and not y > 2 else 7", 5),
        ("x <= 1 || y == 2 ? 5 : 7", 5),
        ("(1 < x < 2) + (x > 0) + (y > 0)", 2),
        ("+".join("x" * 300), 900),
    ],
    ids=lambda value: str(value)[:40],
)
def test_expressions_are_read_as_mathematics(text, expected):
    close(value(text), expected)


def test_derivatives_are_finite_at_zero_and_beside_a_branch_that_is_nan():
    assert jax.hessian(lambda x: value("x^2 + x^1", x))(0.0) == 2
    assert jax.grad(lambda x: value("if(x > 1, sqrt(x - 1), 4x)", x))(0.5) == 4


@pytest.mark.parametrize(
    ("text", "position", "message"),
    [
        ("2 * sinn(x)", 4, "Did you mean 'sin'"),
        ("xy", 0, r"x\*y"),
        ("z + 1", 0, "names are: x, y, pi, e"),
        ("sin x", 4, "brackets"),
        ("(x + 1", 6, r"'\)' is missing"),
        ("x +* 2", 3, "missing"),
        ("1,5", 1, "Decimals take a point"),
        ("2 3", 2, "not expected"),
        ("1/2x", 3, "ambiguous"),
        ("e^2x", 3, "ambiguous"),
        ("1/0", 0, "no finite value"),
        ("9^9^9^9", 3, "too large"),
        ("__import__('os')", 11, "cannot stand here"),
        ("x₂", 1, "cannot stand here"),
        ("x.real", 1, "cannot stand here"),
        ("", 0, "missing"),
        ("(" * 40 + "x" + ")" * 40, 31, "nested too deeply"),
        ("-" * 1000 + "x", 31, "nested too deeply"),
        ("x+" * 10**6, 50, "too long"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_mistake_is_pointed_at(text, position, message):
    with pytest.raises(ExpressionError, match=message) as caught:
        parse(text, "xy")
    assert str(caught.value).splitlines()[-1] == "  " + " " * position + "^"


@settings(max_examples=1000)
@given(
    st.text()
    | st.lists(st.sampled_from([*"xye019.+-*/^()<>=,?: ", "sin(", "if", " else ", "max(", "if(", "not ", "**"])).map(
        "".join
    )
)
@pytest.mark.slow
def test_any_text_gives_a_number_or_our_own_error(text):
    try:
        assert isinstance(float(value(text)), float)
    except ExpressionError as error:
        assert str(error).endswith("^")
