"""Dates and times of day, as seconds from the first."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date

import numpy as np

from .._errors import InputError, shorten

_DATE = r"(?P<a>\d{1,4})[-/.](?P<b>\d\d?)[-/.](?P<c>\d{1,4})"
_CLOCK = r"(?P<h>\d\d?):(?P<m>\d\d):(?P<s>\d\d)(?:[.,](?P<part>\d+))? ?(?P<half>[AP]M)?"
_ZONE = r" ?(?:Z|UTC|(?P<sign>[+-])(?P<zone>\d\d:?\d\d))?"
_STAMP, _DAY = re.compile(rf"(?:{_DATE}[T_ ]+)?{_CLOCK}{_ZONE}"), re.compile(_DATE)
_SECOND, _SECONDS_A_DAY = 10**9, 86_400


def is_stamp(cell: str) -> bool:
    return ":" in cell and _STAMP.fullmatch(cell) is not None


def is_date(cell: str) -> bool:
    return is_stamp(cell) or _DAY.fullmatch(cell) is not None


def seconds_of(cells: Sequence[str], lines: Sequence[int]) -> tuple[np.ndarray, int]:
    """Also the first's nanoseconds since 1970."""
    stamps = []
    for cell, line in zip(cells, lines, strict=True):
        if (stamp := _STAMP.fullmatch(cell)) is None:
            raise InputError(
                f"line {line} holds {shorten(cell)} among dates. Correct or remove it."
            )
        stamps.append(stamp)
    clock, readings = np.array([_in_day(stamp) for stamp in stamps]), []
    if not stamps[0]["a"]:  # a clock that falls back by hours has passed midnight
        readings.append(np.cumsum(np.diff(clock, prepend=0) < -_SECOND * _SECONDS_A_DAY // 2))
    for order in ("abc", "cba", "cab") if stamps[0]["a"] else ():
        with suppress(ValueError, TypeError):
            readings.append(np.array([_day(*(stamp[key] for key in order)) for stamp in stamps]))
    if not readings:
        raise InputError(f"the dates from line {lines[0]} on are not valid. Write them as in ISO.")
    # Whether the day or the month comes first shows in which keeps the record short.
    days = min(readings, key=np.ptp)
    times = _SECOND * _SECONDS_A_DAY * (days - days[0]) + clock - clock[0]
    return times / _SECOND, _SECOND * _SECONDS_A_DAY * int(days[0]) + int(clock[0])


def _day(year: str, month: str, day: str) -> int:
    return (date(int(year) + 2000 * (len(year) < 3), int(month), int(day)) - date(1970, 1, 1)).days


def _in_day(stamp: re.Match[str]) -> int:
    hours, zone = int(stamp["h"]), (stamp["zone"] or "0000").replace(":", "")
    if stamp["half"]:
        hours = hours % 12 + 12 * (stamp["half"] == "PM")
    ahead = (60 * int(zone[:2]) + int(zone[2:])) * (-1 if stamp["sign"] == "-" else 1)
    seconds = 60 * (60 * hours + int(stamp["m"]) - ahead) + int(stamp["s"])
    return _SECOND * seconds + int((stamp["part"] or "").ljust(9, "0")[:9])
