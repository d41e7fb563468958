"""What every reader of data files returns: columns, with what the file itself says of them."""

from typing import NamedTuple

import numpy as np

from .._errors import InputError

TIME, FREQUENCY = "time", "frequency"


class Axis(NamedTuple):
    values: np.ndarray
    unit: str  # empty for the model's own
    domain: str  # empty if the file does not say
    source: str  # in words
    origin: int | None = None  # of a date: nanoseconds since 1970 at the value 0
    default: bool = False  # whether a program may have written it without being asked


class Channel(NamedTuple):
    heading: str
    unit: str  # if it stands apart from the heading
    values: np.ndarray  # NaN for a gap
    axis: Axis | None = None  # from the file's metadata; never from another channel's name
    aliases: tuple[str, ...] = ()
    numbered: bool = False  # the file has no name for it
    table: str = ""  # channels of one table may be each other's axis; "a" holds "a/b"
    leading: bool = False  # the first column of a table, where an axis usually stands
    origin: int | None = None  # if it holds dates: they are seconds since this, as for an `Axis`
    lines: np.ndarray | None = None  # in a text file, the line of each value
    kind: int | None = None  # the order of the derivative that it measures
    size: float | None = None  # of its unit in SI units, where the unit's name does not tell
    note: str = ""  # what the metadata did to the values


def even_axis(
    start: float, step: float, count: int, source: str, unit: str = "s", domain: str = TIME
) -> Axis:
    if not (np.isfinite(start) and 0 < step < np.inf):
        raise InputError(f"its start {start:g} and step {step:g} give no axis. Export it again.")
    return Axis(start + step * np.arange(count), unit, domain, source)
