"""Rows of cells, with a header above the numbers, as channels."""

import bisect
import re
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._errors import InputError, shorten, suggest, warn
from .cells import NumberReader, Row, is_gap, is_number
from .channels import FREQUENCY, Axis, Channel, even_axis
from .headings import HERTZ, SECONDS, Names, axis_of, folded, is_frequency, is_time
from .units import motion_of

_CLOCK = re.compile(r"t0=([^,s]+)s?,tInc=([^,s]+)s?")


class Sheet(NamedTuple):
    header: Row
    units: list[str]
    body: Iterator[Row]
    clock: tuple[float, float] | None = None  # the first time and the step, in place of a column


def sheet_of(all_rows: Callable[[], Iterator[Row]], names: Names | None) -> Sheet:
    """Without `names`, any header will do, or none."""
    if (sheet := _find_header(all_rows(), names)) is not None:
        return _with_clock(sheet)
    if names is None:
        if (first := next(all_rows(), None)) is None:
            raise InputError("it holds no numbers.")
        headings = ["time"] * (len(first.cells) > 1)
        headings += [str(i + 1) for i in range(len(first.cells) - len(headings))]
        return Sheet(Row(0, headings, False), [], all_rows())
    with suppress(InputError):
        sheet = _find_header(all_rows(), None)
    if sheet is None or len(sheet.header.cells) < 2:
        raise InputError(
            "no line names the columns. Add a header: 'time', then each name. "
            f"Known: {shorten(list(names.known), 200)}."
        )
    heading = sheet.header.cells[1]
    raise InputError(
        f"the column {shorten(heading)} in line {sheet.header.line} has no sensor of that name, "
        f"nor has any other. Name the sensors like their columns. {suggest(heading, names.known)}"
    )


def _find_header(all_rows: Iterator[Row], names: Names | None) -> Sheet | None:
    """The last line above the numbers that has one of the `names`, or any text without them."""
    header, between = None, list[Row]()
    for row in all_rows:
        if header is not None and not row.comment and _starts_data(row, header):
            break
        if names is None:
            is_header = not row.is_data and (header is None or not _is_units(row))
        else:
            is_header = any(map(names.find, row.cells))
            is_header &= not (row.comment and header is not None and not header.comment)
        is_header &= header is None or len(row.cells) > 1 or len(header.cells) == 1
        if is_header:
            header, between = row, []
        elif header is not None and (not row.comment or _is_units(row)):
            between.append(row)
    else:
        if header is None:
            return None
        raise InputError(f"there are no rows of numbers below the header in line {header.line}.")
    units = between.pop(0).cells if between and _is_units(between[0]) else []
    if between:
        raise InputError(
            f"line {between[0].line}, between the header and the numbers, is not understood: "
            f"{shorten(between[0].cells)}. Only a row of units can stand there. If it holds no "
            "unit and no part of the times, remove it."
        )
    return Sheet(header, units, chain([row], all_rows))


def _starts_data(row: Row, header: Row) -> bool:
    """Beside the numbers, a row may have a date or a remark."""
    time = next((i for i, cell in enumerate(header.cells) if is_time(cell)), 0)
    return row.is_data or any(map(is_number, row.cells[:1] + row.cells[time : time + 1]))


def _is_units(row: Row) -> bool:
    cells = [folded(cell.strip("()[] ")) for cell in row.cells]
    return cells[0] in (*SECONDS, *HERTZ, "sequence", "volt", "v") or bool(motion_of(cells[0]))


def channels_of(sheet: Sheet, names: Names | None, delimiter: str) -> tuple[list[Channel], int]:
    """Also the last line of numbers. Only the channels that have one of the `names` get values."""
    clock = sheet.clock
    cells, below = sheet.header.cells, dict(enumerate(sheet.units))
    named = [names is not None and names.find(cell) is not None for cell in cells]
    counters = [i for i, cell in enumerate(cells) if not named[i] and folded(cell) == "x"]
    owners = counters[:1] if clock else _axis_columns(cells, named)
    others = [i for i, cell in enumerate(cells) if i not in owners and (i or cell)]
    first = next(sheet.body)
    texts = {i for i, cell in enumerate(first.cells) if not (is_number(cell) or is_gap(cell))}
    wanted = [i for i in others if named[i] or (names is None and i not in texts)]
    lines, table = numbers_of(chain([first], sheet.body), len(cells), owners + wanted, delimiter)
    columns = dict(zip(owners + wanted, table.T, strict=True))
    channels = []
    for index in others:
        values, axis = columns.get(index, np.empty(0)), None
        if clock:
            axis = even_axis(*clock, len(values))
            # Rows may have been cut out, which the counter shows.
            if owners and index in columns and not ((counts := columns[owners[0]]) % 1 > 0).any():
                _timed_rows(counts, values, lines, False)
                axis = axis._replace(values=clock[0] + clock[1] * counts)
                _require_rising(axis, lines)
        elif owners and index in columns:
            owner = owners[max(0, bisect.bisect(owners, index) - 1)]
            kept = _timed_rows(columns[owner], values, lines, len(owners) > 1)
            values = values[kept]
            try:
                axis = axis_of(cells[owner], below.get(owner, ""), columns[owner][kept])
            except InputError as error:
                raise InputError(f"line {sheet.header.line}: {error}") from None
            _require_rising(axis, lines[kept])
        unit = re.sub(r"^[(\[]\s*(.*?)\s*[)\]]$", r"\1", below.get(index, "")[:100])
        channels.append(Channel(cells[index], unit, values, axis, numbered=not sheet.header.line))
    return channels, lines[-1]


def _axis_columns(cells: list[str], named: list[bool]) -> list[int]:
    """The times or frequencies. A further such column serves the channels after it."""
    for is_axis in (is_time, is_frequency):
        if found := [i for i, cell in enumerate(cells) if not named[i] and is_axis(cell)]:
            further = [b for a, b in pairwise(found) if a + 1 < b < len(cells) - 1]
            return [found[0], *further]
    return [0] if len(cells) > 1 and (not named[0] or is_time(cells[0])) else []


def _timed_rows(t: np.ndarray, values: np.ndarray, lines: np.ndarray, ragged: bool) -> np.ndarray:
    if (lacking := np.isnan(t) & ~(np.isnan(values) & ragged)).any():
        line = lines[lacking.argmax()]
        raise InputError(f"line {line} has no time. Fill it in, or remove the line.")
    return ~np.isnan(t)


def _require_rising(axis: Axis | None, lines: np.ndarray) -> None:
    if axis is not None and not (rising := np.diff(axis.values) > 0).all():
        row, what = int(rising.argmin()) + 1, "frequencies" if axis.domain == FREQUENCY else "times"
        raise InputError(
            f"the {what} must increase, but line {lines[row]} has {axis.values[row]:.12g} after "
            f"{axis.values[row - 1]:.12g}. Save more digits, or one record per file."
        )


def numbers_of(
    body: Iterator[Row], width: int, columns: list[int], delimiter: str
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of the lines, and those columns."""
    read, values, lines, footer = NumberReader(), array("d"), array("q"), None
    lead = min(columns, default=0)
    for row in body:
        if row.comment:
            continue
        cells = row.cells + [""] * (width - len(row.cells))
        text = cells[lead] or cells[0] * (len(row.cells) <= lead)
        if lines and text[:1].isalpha() and not is_gap(text):
            footer = footer or row
            continue
        if footer is not None:
            raise InputError(
                f"line {footer.line} holds the text {shorten(footer.cells[0])} among the numbers. "
                "If another record starts there, save each in its own file; else remove the line."
            )
        if len(row.cells) > width or (delimiter == " " and len(row.cells) < width):
            raise InputError(
                f"line {row.line} has {len(row.cells)} cells, but the header has {width}. Name "
                "every column; with decimal commas or gaps, separate the cells by semicolons."
            )
        values.extend([read(cells[column], row.line) for column in columns])
        lines.append(row.line)
        if len(lines) * width > _limits.DATA_FILE_BYTES // 2:
            raise InputError("the table has too many cells. Split it, or drop empty columns.")
    read.require_one_meaning(delimiter)
    if footer is not None:
        warn(f"Ignored the text after the numbers, from line {footer.line} on.")
    return np.array(lines), np.reshape(values, (len(lines), len(columns)))


def _with_clock(sheet: Sheet) -> Sheet:
    """Rigol gives the start and the step at the end of the row of units, or of the header."""
    (header, units, body, _), read = sheet, NumberReader()
    if len(units) > 2 and all(map(is_number, units[-2:])):
        labels = [folded(cell) for cell in header.cells[len(units) - 2 :]]
        if labels == ["start", "increment"] or (not labels and folded(units[0]) == "sequence"):
            header = header._replace(cells=header.cells[: len(units) - 2])
            start, step = (read(cell, header.line + 1) for cell in units[-2:])
            return Sheet(header, units[:-2], body, (start, step))
    if match := _CLOCK.fullmatch(",".join(header.cells[-2:]).replace(" ", "")):
        header = header._replace(cells=header.cells[:-2])
        return Sheet(
            header, units, body, (read(match[1], header.line), read(match[2], header.line))
        )
    return sheet
