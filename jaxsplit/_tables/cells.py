"""From the bytes of a file to rows of cells, and from cells to numbers."""

import csv
import math
import re
from array import array
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import InputError, shorten
from .._text import decode_unicode, split_lines
from .dates import is_date

_CODE_PAGES = (
    "cp1252",
    "mac_roman",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp850",
    "cp932",
    "gbk",
    "cp949",
)
_DELIMITERS = ("\t", ";", "|", ",", " ")
# A spreadsheet's #N/A or #DIV/0! starts no comment.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|//|%|!|\*)+\s*")
_GAPS = {"", "-", "--", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "novalue"}
_NUMBER = re.compile(r"[+\-−]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eEdD][+\-−]?[0-9]+)?")
_GROUPED = re.compile(r"[+\-−]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_FOR_PYTHON = str.maketrans({",": ".", "−": "-", "d": "e", "D": "e"})
_PREAMBLE_LINES = 2000


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool

    @property
    def is_data(self) -> bool:
        """Whether it holds numbers, dates and gaps alone."""
        filled = [cell for cell in self.cells if not is_gap(cell)]
        return not self.comment and bool(filled) and all(is_number(c) or is_date(c) for c in filled)


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_gap(cell: str) -> bool:
    return cell.lower() in _GAPS


def decode(data: bytes, names: Iterable[str]) -> str:
    """Unicode, or else the code page in which the most of the expected names appear."""
    try:
        return decode_unicode(data)
    except UnicodeDecodeError:
        wanted = [name.casefold() for name in (*names, "µs", "μs")]

    def found(code_page: str) -> int:
        head = data[:100_000].decode(code_page, errors="replace").casefold()
        return sum(name in head for name in wanted)

    return data.decode(max(_CODE_PAGES, key=found), errors="replace")


def rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    """Each line that is not blank, without empty cells at its end."""
    for number, line in enumerate(lines, 1):
        comment = _COMMENT.match(line)
        line = line if comment is None else line[comment.end() :]
        if '"' in line:
            try:
                text = line.strip() if delimiter == " " else line
                cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
            except csv.Error as error:
                raise InputError(f"line {number} is not valid CSV ({error}).") from None
        else:
            cells = line.split(None if delimiter == " " else delimiter)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells, comment is not None)


def find_delimiter(lines: list[str]) -> str:
    """The one that gives the most rows of numbers. In a tie, a comma is a decimal mark."""
    head = lines[:_PREAMBLE_LINES]

    def score(delimiter: str) -> int:
        return sum(len(row.cells) > 1 and row.is_data for row in rows(head, delimiter))

    def present(delimiter: str) -> bool:
        return any(
            delimiter in line and any(is_number(c.strip()) for c in line.split(delimiter, 3)[:3])
            for line in head
        )

    # With semicolons, a row such as "0,5;;" is no vote for the comma.
    best = max(_DELIMITERS, key=score)
    return best if score(best) else next(filter(present, _DELIMITERS), ",")


class NumberReader:
    """Reads cells, and notes what shows whether "1,234" has a decimal or a thousands mark."""

    def __init__(self) -> None:
        self._certain: dict[str, tuple[int, str]] = {}
        self._doubtful: dict[str, tuple[int, str]] = {}

    def __call__(self, cell: str, line: int) -> float:
        if not is_number(cell):
            if is_gap(cell):
                return math.nan
            raise InputError(
                f"line {line} holds {shorten(cell)}, which is not a plain number. Leave out "
                "units and thousands separators, or empty the cell to make it a gap."
            )
        mark = "." if "." in cell else "," if "," in cell else ""
        if mark not in self._certain:
            seen = self._doubtful if _GROUPED.fullmatch(cell) else self._certain
            seen.setdefault(mark, (line, cell))
        value = float(cell.translate(_FOR_PYTHON))
        if math.isinf(value):
            raise InputError(f"line {line} holds {shorten(cell)}, which is too large.")
        return value

    def require_one_meaning(self, delimiter: str) -> None:
        seen = self._doubtful | self._certain
        if "." in seen and "," in seen:
            (first, point), (second, comma) = seen["."], seen[","]
            raise InputError(
                f"line {first} holds {shorten(point)} and line {second} {shorten(comma)}, so the "
                "decimal mark is ambiguous. Save the file without thousands separators."
            )
        for mark in ",." if delimiter == ";" else ",":
            if mark in self._doubtful and mark not in self._certain and "" in seen:
                line, cell = self._doubtful[mark]
                raise InputError(
                    f"line {line} holds {shorten(cell)}, where {mark!r} could be a decimal mark or "
                    "a thousands separator. Save the file with more decimals and no separators."
                )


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
