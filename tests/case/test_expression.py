"""The expression parser: arithmetic as people mean it, and nothing else."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsplit as js
from jaxsplit._case.expression import parse

VALUES = {"x": 2.0, "y": -3.0}
SEEDED = settings(derandomize=True, max_examples=200, deadline=None, database=None)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("1 + 2*x^2", 9),
        ("-x^2", -4),
        ("2^3^2", 512),
        ("x**-1 * 4", 2),
        ("y^3", -27),
        ("1 - x - y", 2),
        ("12 / x / y", -2),
        ("x * -y", 6),
        ("(x > 0) + (y < 0) - (x == y)", 2),
        ("not x > 3 and y < 0 or 0", 1),
        ("where(x < y, 1, max(x, y))", 2),
        ("atan2(x, 0) + sin(pi/2) + log(e)", math.pi / 2 + 2),
        (" 1.5E+1 +\n.5", 15.5),
        ("x² − 2·y", 10),
        ("+".join(["x"] * 4000), 8000),
        ("(" * 99 + "x" + ")" * 99, 2),
    ],
    ids=lambda value: str(value)[:30],
)
def test_values(text, value):
    for xp in (np, jnp):
        assert float(parse(text, VALUES)(VALUES, xp)) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown name '__import__'"),
        ("x.real", "unexpected '.'"),
        ("x[0]", r"unexpected '\['"),
        ("lambda: 1", "unknown name"),
        ("sine(x)", "Did you mean 'sin'"),
        ("2x", "an operator"),
        ("0,5", "unexpected ','"),
        ("sin(x, y)", r"Expected '\)'"),
        ("(x", "unexpected end"),
        ("", "unexpected end"),
        ("0 < x < 1", "chained"),
        ("9**9**9**9", "too large"),
        ("1/0", "undefined"),
        ("-" * 200 + "x", "nesting"),
        ("(" * 3000 + "x" + ")" * 3000, "nesting"),
        ("x+" * 6000, "the limit is 10000"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals(text, message):
    with pytest.raises(js.InputError, match=message):
        parse(text, VALUES)


def joined(parts):
    """Text with as few brackets as precedence allows, its level, and its value."""
    (left, left_level, a), sign, (right, right_level, b) = parts
    level = 1 if sign == "*" else 0
    left = left if left_level >= level else f"({left})"
    right = right if right_level > level else f"({right})"
    return f"{left} {sign} {right}", level, {"+": a + b, "-": a - b, "*": a * b}[sign]


ATOMS = st.sampled_from([("x", 3, 2), ("y", 3, -3), ("5", 3, 5), ("-x^2", 2, -4), ("abs(y)", 3, 3)])
TREES = st.recursive(
    ATOMS, lambda t: st.tuples(t, st.sampled_from("+-*"), t).map(joined), max_leaves=12
)


@SEEDED
@given(TREES)
def test_any_tree_keeps_its_value(tree):
    assert parse(tree[0], VALUES)(VALUES, np) == tree[2]


@SEEDED
@given(
    st.lists(st.sampled_from([*"xy19.e+-*/^%(),<=_'²٣ ", "sin", "where", "not", "and"])).map(
        "".join
    )
)
def test_any_text_is_a_number_or_an_input_error(text):
    try:
        expression = parse(text, VALUES)
    except js.InputError as error:
        assert "character" in str(error)
    else:
        assert np.ndim(expression(VALUES, np)) == 0
