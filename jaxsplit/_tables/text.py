"""Tables in text files."""

import re
from collections.abc import Iterator

from .._errors import InputError, shorten
from .._text import split_lines
from .aligned import aligned_rows
from .axes import Request
from .cells import Row, decode, find_delimiter, rows
from .channels import Channel
from .headings import Names
from .instruments import is_labview, is_tektronix, read_labview, read_tektronix
from .sheet import channels_of, sheet_of

_VECTOR = re.compile(r"\s*[-+.0-9eE]+\s+(\([^()]*\))")


def lines_of(data: bytes, names: Names | None) -> list[str]:
    text = decode(data, names.known if names else ()).rstrip("\x1a\0")
    if "\0" in text[:10_000]:
        raise InputError("this is a binary file of an unknown format. Export the data as CSV.")
    return split_lines(text)


def rows_of(lines: list[str], delimiter: str) -> Iterator[Row]:
    return aligned_rows(lines) if delimiter == " " else rows(lines, delimiter)


def read_text(data: bytes, request: Request, by_number: bool = False) -> list[Channel]:
    lines = lines_of(data, request.names)
    if is_labview(lines):
        return read_labview(lines)
    if is_tektronix(lines):
        return read_tektronix(lines)
    # Whole lines, by a delimiter that text does not hold. From Python 3.13, a newline is refused.
    first = next((row for row in rows(lines, "\x1f") if not row.comment), None)
    if first is not None and (vector := _VECTOR.match(first.cells[0])):
        raise InputError(
            f"line {first.line} holds the vector {shorten(vector[1])}. Export the one component "
            "that the sensors measure."
        )
    delimiter = find_delimiter(lines)
    sheet = sheet_of(lambda: rows_of(lines, delimiter), request.names, by_number)
    channels, last_line = channels_of(sheet, request, delimiter)
    cells = lines[-1].count(delimiter) + 1 if delimiter != " " else len(lines[-1].split())
    if last_line == len(lines) and cells < len(sheet.header.cells):
        raise InputError(
            f"the last line ({len(lines)}) is cut off. Remove it, or copy the file again."
        )
    return channels
