"""The exceptions and the warning that users see, and helpers to word them."""

import difflib
import inspect
import math
import numbers
import os
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np


class InputError(ValueError):
    """An argument or a file is not usable. The message names the cause and the remedy."""


class SimulationError(RuntimeError):
    """A computation failed. `time` is the simulated time of the failure, if there is one."""

    def __init__(self, message: str, time: float | None = None) -> None:
        super().__init__(message)
        self.time = time


class JaxsplitWarning(UserWarning):
    """The input is usable, but probably not what was meant."""


def warn(message: str) -> None:
    """Issue a `JaxsplitWarning` that points at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, JaxsplitWarning, stacklevel=level)


def shorten(value: object, length: int = 60) -> str:
    """`repr(value)`, cut so that a huge input does not become a huge message."""
    text = repr(value)
    return text if len(text) <= length else text[: length - 3] + "..."


def suggest(name: object, known: Iterable[str]) -> str:
    """The nearest known name, if one is close, followed by the list of known names."""
    names = list(known)
    if not names:
        return "There are none to choose from."
    folded = {candidate.casefold(): candidate for candidate in names}
    close = difflib.get_close_matches(str(name)[:200].casefold(), folded, n=1)
    hint = f"Did you mean {shorten(folded[close[0]])}? " if close else ""
    listed = ", ".join(shorten(candidate) for candidate in names[:40])
    return f"{hint}Known: {listed}{', ...' if len(names) > 40 else ''}."


def positive_number(name: str, value: Any) -> float:
    """`value` as a positive, finite float."""
    try:
        if isinstance(value, str | bytes | bool) or np.ndim(value) != 0:
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"{name} must be a plain number, not {shorten(value)}. "
            "It cannot be traced: under jit, make it a static argument."
        ) from None
    if not 0 < number < math.inf:
        raise InputError(f"{name} must be positive and finite, not {number:g}.")
    return number


def whole_number(name: str, value: Any, lowest: int, highest: int | None = None) -> int:
    """`value` as an int between `lowest` and `highest`."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= lowest and (highest is None or number <= highest):
            return number
    span = f"of at least {lowest}" if highest is None else f"from {lowest} to {highest}"
    raise InputError(f"{name} must be a whole number {span}, not {shorten(value)}.")


def real_array(name: str, value: Any) -> np.ndarray:
    """`value` as a new float64 array."""
    try:
        array = np.asarray(value)
        if array.dtype.kind not in "fiub":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number or a regular array of real numbers, not {shorten(value)}."
        ) from None
    return array.astype(np.float64)


def require_type(name: str, value: object, kind: type, example: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be like {example}, not {shorten(value)}.")
