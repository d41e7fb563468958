"""A table with a time column and one column per name."""

import os
from array import array
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._errors import InputError, shorten, suggest, warn
from .._text import split_lines
from .cells import NumberReader, Row, decode, find_delimiter, is_gap, is_number, rows
from .headings import SECONDS, Names, is_time, seconds_per_unit, split_unit


class Table(NamedTuple):
    t: np.ndarray
    names: list[str]
    units: list[str]
    values: np.ndarray  # (times, names), NaN for a gap


def read_table(path: str | os.PathLike[str], names: Iterable[str] | None, time_unit: str) -> Table:
    """Every column must be one of `names`, if given. Times with a unit become `time_unit`."""
    if not isinstance(time_unit, str) or time_unit.casefold() not in SECONDS:
        raise InputError(f"time_unit must be like 's', 'ms' or 'us', not {shorten(time_unit)}.")
    file = _limits.checked_file(path, "data file", _limits.DATA_FILE_BYTES)
    known = None if names is None else Names(names)
    try:
        return _parse(file.read_bytes(), known, SECONDS[time_unit.casefold()])
    except InputError as error:
        raise InputError(f"Data file '{file}': {error}") from None


def _parse(data: bytes, names: Names | None, seconds: float) -> Table:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError("this is a spreadsheet or an archive. Export the sheet as CSV.")
    lines = split_lines(decode(data, names.known if names else ()).rstrip("\x1a\0"))
    delimiter = find_delimiter(lines)
    header, units, body = _split(rows(lines, delimiter), names)
    time, columns = _columns(header, names)
    below = dict(enumerate(units))
    try:
        unit = seconds_per_unit(header.cells[time], below.get(time, ""))
    except InputError as error:
        raise InputError(f"line {header.line}: {error}") from None

    line_numbers, table = _numbers(body, len(header.cells), time, delimiter)
    last = lines[-1].count(delimiter) if delimiter != " " else len(lines[-1].split()) - 1
    if line_numbers[-1] == len(lines) and last < len(header.cells) - 1:
        raise InputError(
            f"the last line ({len(lines)}) is cut off. Remove it, or copy the file again."
        )
    t = table[:, time]
    if not (rising := np.diff(t) > 0).all():
        row = int(rising.argmin()) + 1
        raise InputError(
            f"the times must increase, but line {line_numbers[row]} has {t[row]:.12g} after "
            f"{t[row - 1]:.12g}. Sort the rows, remove repeats, or save more digits."
        )
    return Table(
        t if unit is None else t * unit / seconds,
        [name for name, _ in columns.values()],
        [unit or below.get(index, "").strip("()[] ") for index, (_, unit) in columns.items()],
        table[:, list(columns)],
    )


def _split(all_rows: Iterator[Row], names: Names | None) -> tuple[Row, list[str], Iterator[Row]]:
    """The header, the cells of a row of units below it, and the rest."""
    header, between, guess = None, list[Row](), None
    for row in all_rows:
        if header is not None and not row.comment and (row.is_data or is_number(row.cells[0])):
            break
        if names is None and len(row.cells) > 1 and not row.is_data:
            is_header = header is None or not _is_units(row)
        else:
            is_header = names is not None and any(map(names.find, row.cells)) and len(row.cells) > 1
            is_header = is_header and not (row.comment and header and not header.comment)
        if is_header:
            header, between = row, []
        elif not row.comment or _is_units(row):
            between.append(row)
        if guess is None and row.is_data and len(row.cells) > 1:
            guess = between[-2:]
    else:
        if header is not None:
            raise InputError(
                f"there are no rows of numbers below the header in line {header.line}."
            )
        if guess is not None and len(guess) == 2 and len(guess[0].cells) > 1:
            _columns(guess[0], names)
        wanted = "" if names is None else f" Known: {shorten(list(names.known), 200)}."
        raise InputError(
            f"no line names the columns. Add a header: 'time', then each name.{wanted}"
        )
    units = between.pop(0).cells if between and _is_units(between[0]) else []
    if between:
        raise InputError(
            f"line {between[0].line}, between the header and the numbers, is not understood: "
            f"{shorten(between[0].cells)}. Remove it, or start it with #."
        )
    return header, units, chain([row], all_rows)


def _is_units(row: Row) -> bool:
    return row.cells[0].strip("()[] ").casefold() in SECONDS


def _columns(header: Row, names: Names | None) -> tuple[int, dict[int, tuple[str, str]]]:
    """The index of the time column, and each other column's name and unit."""
    found = [split_unit(cell) if names is None else names.find(cell) for cell in header.cells]
    unnamed = [i for i, match in enumerate(found) if names is None or match is None]
    time = next((i for i in unnamed if is_time(header.cells[i])), 0)
    if time not in unnamed and not is_time(header.cells[0]):
        raise InputError(f"line {header.line} names no time column. Put one first, named 'time'.")
    columns: dict[int, tuple[str, str]] = {}
    taken = set()
    for index, (cell, match) in enumerate(zip(header.cells, found, strict=True)):
        if index == time or (index == 0 and not cell):  # a data frame's row numbers
            continue
        if match is None:
            raise InputError(
                f"the column {shorten(cell)} in line {header.line} has no sensor of that name. "
                f"Add one or remove the column. {suggest(cell, names.known if names else ())}"
            )
        if match[0] in taken:
            raise InputError(
                f"two columns in line {header.line} are {shorten(match[0])}. Keep one."
            )
        columns[index] = match
        taken.add(match[0])
    if not columns:
        raise InputError(f"line {header.line} names no column beside the time.")
    return time, columns


def _numbers(
    body: Iterator[Row], width: int, time: int, delimiter: str
) -> tuple[list[int], np.ndarray]:
    read, values, lines, footer = NumberReader(), array("d"), list[int](), None
    for row in body:
        if row.comment:
            continue
        if lines and row.cells[0][:1].isalpha() and not is_gap(row.cells[0]):
            footer = footer or row
            continue
        if footer is not None:
            raise InputError(
                f"line {footer.line} holds the text {shorten(footer.cells[0])} among the numbers. "
                "Remove the line, or start it with #."
            )
        if len(row.cells) > width or (delimiter == " " and len(row.cells) < width):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header has {width}. Name "
                "every column; with decimal commas or gaps, separate the cells by semicolons."
            )
        if len(row.cells) <= time or is_gap(row.cells[time]):
            raise InputError(f"line {row.line} has no time. Fill it in, or remove the line.")
        values.extend([read(cell, row.line) for cell in row.cells])
        values.extend([np.nan] * (width - len(row.cells)))
        lines.append(row.line)
        if len(values) > _limits.DATA_FILE_BYTES // 2:
            raise InputError("the table has too many cells. Split it, or drop empty columns.")
    read.require_one_meaning(delimiter)
    if footer is not None:
        warn(f"Ignored the text after the numbers, from line {footer.line} on.")
    return lines, np.reshape(values, (len(lines), width))


def read_column(file: Path) -> np.ndarray:
    """One number per line, without a header."""
    read, values = NumberReader(), array("d")
    try:
        for row in rows(split_lines(decode(file.read_bytes(), ())), "\t"):
            if not row.comment:
                values.append(read(" ".join(row.cells), row.line))
        read.require_one_meaning("\t")
    except InputError as error:
        raise InputError(f"Data file '{file}': {error}") from None
    return np.array(values)
