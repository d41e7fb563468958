"""Arithmetic in case files. Text is parsed into a list of whitelisted operations, never run."""

import math
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _limits
from .._errors import InputError, shorten, suggest

CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
# Name → what NumPy and JAX call it, and its number of arguments.
FUNCTIONS = {
    **{name: (name, 1) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log")},
    **{name: (name, 1) for name in ("log10", "sqrt", "abs", "sign", "floor", "ceil")},
    **{start + end: ("arc" + end, 1) for start in ("a", "arc") for end in ("sin", "cos", "tan")},
    **dict.fromkeys(("atan2", "arctan2"), ("arctan2", 2)),
    "hypot": ("hypot", 2),
    "min": ("minimum", 2),
    "max": ("maximum", 2),
    "where": ("where", 3),
}
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER = range(8)
_INFIX = {
    "or": (_OR, "logical_or"),
    "and": (_AND, "logical_and"),
    "<": (_COMPARISON, "less"),
    "<=": (_COMPARISON, "less_equal"),
    ">": (_COMPARISON, "greater"),
    ">=": (_COMPARISON, "greater_equal"),
    "==": (_COMPARISON, "equal"),
    "!=": (_COMPARISON, "not_equal"),
    "+": (_SUM, "add"),
    "-": (_SUM, "subtract"),
    "*": (_PRODUCT, "multiply"),
    "/": (_PRODUCT, "divide"),
    "%": (_PRODUCT, "mod"),
    "**": (_POWER, "power"),
    "^": (_POWER, "power"),
}
_PREFIX = {"not": (_NOT, "logical_not"), "-": (_SIGN, "negative"), "+": (_SIGN, "positive")}
RESERVED = {*CONSTANTS, *FUNCTIONS, "and", "or", "not", "t", "x", "y", "z", "u"} - {"e"}
NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{NAME}|\*\*|[<>=!]=|\S")
_TYPOGRAPHY = str.maketrans({"−": "-", "×": "*", "·": "*", "²": "^2", "³": "^3"})
_LARGEST_WHOLE_POWER = 64

Operation = float | str | tuple[str, int]  # a number, a variable, or a function of the last few


@dataclass(frozen=True)
class Expression:
    operations: tuple[Operation, ...]  # in postfix order

    @property
    def variables(self) -> set[str]:
        return {operation for operation in self.operations if isinstance(operation, str)}

    def __call__(self, values: Mapping[str, Any], xp: Any) -> Any:
        """`xp` is `numpy` or `jax.numpy`. True and false are 1 and 0."""
        stack: list[Any] = []
        for operation in self.operations:
            if isinstance(operation, tuple):
                name, count = operation
                stack[-count:] = [_apply(name, stack[-count:], xp)]
            else:
                stack.append(values[operation] if isinstance(operation, str) else operation)
        return stack[0]


def parse(text: str, variables: Collection[str]) -> Expression:
    if len(text) > _limits.EXPRESSION_LENGTH:
        raise InputError(
            f"the expression has {len(text)} characters; the limit is "
            f"{_limits.EXPRESSION_LENGTH}. Shorten it."
        )
    parser = _Parser(text.translate(_TYPOGRAPHY), variables)
    parser.expression(_OR, 0)
    parser.expect("")
    return Expression(tuple(parser.operations))


def _apply(name: str, arguments: list[Any], xp: Any) -> Any:
    if name == "power" and isinstance(power := arguments[1], float):
        # A whole power is much faster, and has a derivative at zero.
        whole = power.is_integer() and abs(power) <= _LARGEST_WHOLE_POWER
        arguments = [arguments[0], int(power) if whole else power]
    with np.errstate(all="ignore"):
        result = getattr(xp, name)(*arguments)
    return xp.where(result, 1.0, 0.0) if result.dtype == bool else result


class _Parser:
    """Precedence climbing. Operations on plain numbers are carried out at once."""

    def __init__(self, text: str, variables: Collection[str]) -> None:
        self.text, self.variables = text, variables
        self.tokens = [(match[0], match.start()) for match in _TOKEN.finditer(text)]
        self.tokens.append(("", len(text)))
        self.position, self.operations = 0, list[Operation]()

    @property
    def token(self) -> str:
        return self.tokens[self.position][0]

    def expression(self, lowest: int, depth: int) -> None:
        if depth > _limits.EXPRESSION_NESTING:
            raise self._error(f"more than {_limits.EXPRESSION_NESTING} levels of nesting")
        self._operand(lowest, depth)
        compared = False
        while self.token in _INFIX and _INFIX[self.token][0] >= lowest:
            level, name = _INFIX[self.token]
            if compared and level == _COMPARISON:
                raise self._error("a chained comparison", "Write a < x and x < b.")
            compared, self.position = level == _COMPARISON, self.position + 1
            self.expression(_SIGN if level == _POWER else level + 1, depth + 1)
            self._emit(name, 2)

    def expect(self, token: str) -> None:
        if self.token != token:
            wanted = repr(token) if token else "an operator such as *"
            raise self._unexpected(f"Expected {wanted}.")
        self.position += 1

    def _operand(self, lowest: int, depth: int) -> None:
        token = self.token
        if token in _PREFIX and lowest <= _PREFIX[token][0]:
            self.position += 1
            self.expression(_PREFIX[token][0], depth + 1)
            self._emit(_PREFIX[token][1], 1)
        elif token == "(":
            self.position += 1
            self.expression(_OR, depth + 1)
            self.expect(")")
        elif token in FUNCTIONS:
            self.position += 1
            name, count = FUNCTIONS[token]
            for before in "(" + "," * (count - 1):
                self.expect(before)
                self.expression(_OR, depth + 1)
            self.expect(")")
            self._emit(name, count)
        else:
            self.operations.append(token if token in self.variables else self._number(token))
            self.position += 1

    def _number(self, token: str) -> float:
        if re.fullmatch(_NUMBER, token):
            return self._finite(float(token))
        if token in CONSTANTS:
            return CONSTANTS[token]
        if re.fullmatch(NAME, token) and token not in (*_INFIX, *_PREFIX):
            is_call = self.tokens[self.position + 1][0] == "("
            known = FUNCTIONS if is_call else [*self.variables, "pi", "e"]
            raise self._error(f"the unknown name {shorten(token)}", suggest(token, known))
        raise self._unexpected("Expected a number, a name or '('.")

    def _emit(self, name: str, count: int) -> None:
        arguments = self.operations[-count:]
        if all(isinstance(argument, float) for argument in arguments):
            self.operations[-count:] = [self._finite(float(_apply(name, arguments, np)))]
        else:
            self.operations.append((name, count))

    def _finite(self, value: float) -> float:
        if not math.isfinite(value):
            raise self._error("a value that is too large or undefined", "Check the numbers.")
        return value

    def _unexpected(self, remedy: str) -> InputError:
        what = f"an unexpected {shorten(self.token)}" if self.token else "an unexpected end"
        return self._error(what, remedy)

    def _error(self, what: str, remedy: str = "Simplify it.") -> InputError:
        column = self.tokens[self.position][1] + 1
        return InputError(f"{shorten(self.text)} has {what} at character {column}. {remedy}")
