"""Rows of cells, with a header above the numbers, as channels."""

import re
from array import array
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, groupby, islice, tee
from typing import NamedTuple

import numpy as np

from .. import _limits
from .._errors import InputError, shorten, suggest, warn
from .axes import Request
from .cells import NumberReader, Row, is_gap, is_number
from .channels import TIME, Channel, even_axis
from .dates import is_date, is_stamp, seconds_of
from .headings import HERTZ, SECONDS, Names, folded, speaks_of
from .units import motion_of

_PREAMBLE_ROWS = 2000
_CLOCK = re.compile(r"t0=([^,s]+)s?,tInc=([^,s]+)s?")


class Sheet(NamedTuple):
    header: Row
    units: list[str]
    body: Iterator[Row]
    clock: tuple[float, float] | None = None  # the first time and the step, in place of a column


def sheet_of(
    all_rows: Callable[[], Iterator[Row]], names: Names | None, by_number: bool = False
) -> Sheet:
    """Without `names`, any header will do, or none. Columns without one are numbered from 0."""
    by_number = by_number and all(name.isdecimal() for name in (names.known if names else ()))
    if names is None or by_number:
        all_rows = partial(_from_the_longest_table, all_rows)
    if (sheet := _find_header(all_rows(), None if by_number else names)) is not None:
        return _with_clock(sheet)
    if names is None or by_number:
        if (first := next(all_rows(), None)) is None:
            raise InputError("it holds no numbers.")
        start = len(first.cells) == 1
        return Sheet(
            Row(0, [str(i + start) for i in range(len(first.cells))], False), [], all_rows()
        )
    with suppress(InputError):
        sheet = _find_header(all_rows(), None)
    if sheet is None or len(sheet.header.cells) < 2:
        raise InputError(
            "no line names the columns. Add a header, or give each sensor's number by channels. "
            f"Known: {shorten(list(names.known), 200)}."
        )
    heading = sheet.header.cells[1]
    raise InputError(
        f"the column {shorten(heading)} in line {sheet.header.line} has no sensor of that name, "
        f"nor has any other. Name the sensors like their columns. {suggest(heading, names.known)}"
    )


def _from_the_longest_table(all_rows: Callable[[], Iterator[Row]]) -> Iterator[Row]:
    """Settings and lists of events above it may hold numbers too."""
    head = list(islice(all_rows(), _PREAMBLE_ROWS))
    runs = [
        (numeric, len(list(run))) for numeric, run in groupby(_has_numbers(row) for row in head)
    ]
    longest = max(range(len(runs)), key=lambda i: runs[i][0] * runs[i][1], default=0)
    # A table of the same width before it is another record, which must not be lost in silence.
    skipped = sum(length for _, length in runs[: max(0, longest - 1)])
    width = len(head[sum(length for _, length in runs[:longest])].cells) if head else 0
    alike = any(row.is_data and len(row.cells) == width for row in head[:skipped])
    return islice(all_rows(), 0 if alike else skipped, None)


def _has_numbers(row: Row) -> bool:
    return not row.comment and (row.is_data or is_number(row.cells[0]))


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
    time = next((i for i, cell in enumerate(header.cells) if speaks_of(cell, TIME)), 0)
    return row.is_data or any(
        is_number(c) or is_date(c) for c in row.cells[:1] + row.cells[time : time + 1]
    )


def _is_units(row: Row) -> bool:
    cells = [folded(cell.strip("()[] ")) for cell in row.cells]
    first = next((cell for cell in cells if cell not in ("", "-", "#")), "")
    return first in (*SECONDS, *HERTZ, "sequence", "volt", "v", "%") or bool(motion_of(first))


def channels_of(sheet: Sheet, request: Request, delimiter: str) -> tuple[list[Channel], int]:
    """Also the last line of numbers. Only the channels that the request needs get values."""
    cells, first = sheet.header.cells, next(sheet.body)
    units = [re.sub(r"^[(\[]\s*(.*?)\s*[)\]]$", r"\1", unit[:100]) for unit in sheet.units]
    channels, wanted, dated = [], [], list[int]()
    for index, heading in enumerate(cells):
        cell, unit = ("".join(row[index : index + 1]) for row in (first.cells, units))
        channel = Channel(
            heading, unit, np.empty(0), aliases=(f"{index}",) * (request.axis is not None)
        )
        channel = channel._replace(
            numbered=not sheet.header.line, leading=not index and len(cells) > 1
        )
        channels.append(channel._replace(origin=0) if is_stamp(cell) else channel)
        if is_stamp(cell):
            dated += [index] * request.needs(channels[-1])
        elif request.is_sensor(channel) or (
            (is_number(cell) or is_gap(cell)) and (request.names is None or request.needs(channel))
        ):
            wanted.append(index)
    counter = [i for i, c in enumerate(channels) if sheet.clock and folded(c.heading) == "x"][:1]
    wanted = sorted({*wanted, *counter})
    body, stamps = tee(chain([first], sheet.body)) if dated else (chain([first], sheet.body), ())
    lines, table = numbers_of(body, len(cells), wanted, delimiter)
    for index, values in zip(wanted, table.T, strict=True):
        channels[index] = channels[index]._replace(values=values, lines=lines)
    numbered = {row.line: [*row.cells, *[""] * len(cells)] for row in stamps}
    for index in dated:
        values, origin = seconds_of([numbered[line][index] for line in lines], lines.tolist())
        channels[index] = channels[index]._replace(values=values, lines=lines, origin=origin)
    if sheet.clock:
        axis = even_axis(*sheet.clock, len(lines), "the file's start and increment")
        # Rows may have been cut out, which the counter shows.
        if counter and not ((counts := channels[counter[0]].values) % 1 > 0).any():
            axis = axis._replace(values=sheet.clock[0] + sheet.clock[1] * counts)
        channels = [
            c._replace(axis=axis, leading=False) for i, c in enumerate(channels) if i not in counter
        ]
    return channels, lines[-1]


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
