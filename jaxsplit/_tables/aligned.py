"""Columns that are set apart by spaces, under headings that have spaces of their own."""

import bisect
import re
from collections.abc import Iterator
from itertools import chain, pairwise

from .cells import Row, rows

_PHRASE = re.compile(r"\S+(?: \S+)*")
_WORD_AND_UNIT = re.compile(r"\S+(?: [(\[][^()\[\]]*[)\]])?")
_MARK = re.compile(r"^\s*[#%!*]+")


def aligned_rows(lines: list[str]) -> Iterator[Row]:
    """Above the numbers, a line is cut so that it has a cell for each column, if it can be."""
    all_rows, above = rows(lines, " "), list[Row]()
    for first in all_rows:
        if first.is_data and len(first.cells) > 1:
            break
        above.append(first)
    else:
        return iter(above)
    return chain((_recut(row, lines, len(first.cells)) for row in above), [first], all_rows)


def _recut(row: Row, lines: list[str], width: int) -> Row:
    line = _MARK.sub(lambda mark: " " * len(mark[0]), lines[row.line - 1])
    for pattern in () if '"' in line else (_PHRASE, _WORD_AND_UNIT):
        if len(found := list(pattern.finditer(line))) == width:
            if found[0][0] == "X":
                return row._replace(cells=_with_lines_above(found, lines[: row.line - 1][-5:]))
            return row._replace(cells=[match[0] for match in found])
    return row


def _with_lines_above(found: list[re.Match[str]], lines: list[str]) -> list[str]:
    """Abaqus wraps long names over several lines."""
    cells, middles = [match[0] for match in found], [sum(match.span()) for match in found]
    borders = [(a + b) / 2 for a, b in pairwise(middles)]
    for line in reversed(lines):
        if not line.strip() or line[: found[0].end()].strip():
            break
        for piece in _PHRASE.finditer(line):
            column = bisect.bisect(borders, sum(piece.span()))
            cells[column] = piece[0] + cells[column]
    return cells
