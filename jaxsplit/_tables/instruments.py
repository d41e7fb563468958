"""Text files that are no plain table: those of LabVIEW, and of Tektronix's TDS and TBS series."""

import re
from collections.abc import Iterator

import numpy as np

from .. import _limits
from .._errors import InputError, shorten, warn
from .cells import NumberReader, Row, is_number, rows
from .channels import FREQUENCY, TIME, Axis, Channel, even_axis

_SETTINGS = "X_Value", "X_Columns", "X_Dimension", "X0", "Delta_X", "Y_Unit_Label"


def is_tektronix(lines: list[str]) -> bool:
    cells = next(rows(lines[:1], ","), Row(0, [], False)).cells
    return len(cells) >= 5 and cells[0] == "Record Length" and all(map(is_number, cells[3:5]))


def read_tektronix(lines: list[str]) -> list[Channel]:
    """Each channel has its settings in two columns, and beside them its times and values."""
    table, read, channels = list(rows(lines, ",")), NumberReader(), list[Channel]()
    for left in (i for i, cell in enumerate(table[0].cells) if cell == "Record Length"):
        settings = dict(pair for row in table if len(pair := row.cells[left : left + 2]) == 2)
        pairs = [
            [read(cell, row.line) for cell in pair]
            for row in table
            if len(pair := row.cells[left + 3 : left + 5]) == 2 and all(pair)
        ]
        if not pairs or len(pairs) < read(settings.get("Record Length", ""), 1):
            raise InputError(
                f"it is cut off, with {len(pairs)} samples for a record length of "
                f"{shorten(settings.get('Record Length'))}. Copy the file again."
            )
        t, values = np.transpose(pairs)
        axis = Axis(t, settings.get("Horizontal Units", "s"), "", "the times beside each channel")
        name, unit = settings.get("Source"), settings.get("Vertical Units", "V")
        channels.append(
            Channel(name or str(len(channels) + 1), unit, values, axis, numbered=not name)
        )
    return channels


def is_labview(lines: list[str]) -> bool:
    return lines[0].startswith("LabVIEW Measurement")


def read_labview(lines: list[str]) -> list[Channel]:
    """Segments follow each other in time, each with a header of its own or without."""
    delimiter = "," if lines[0].removeprefix("LabVIEW Measurement").startswith(",") else "\t"
    settings: dict[str, list[str]] = {}
    segments: list[tuple[dict[str, list[str]], list[Row]]] = []
    for row in rows(lines, delimiter):
        first = row.cells[0]
        if segments and (not first or is_number(first)):
            segments[-1][1].append(row)
            continue
        settings[first] = row.cells
        if first == "X_Value":
            segments.append(({key: settings.get(key, []) for key in _SETTINGS}, []))
    pieces: dict[tuple[int, str], list[Channel]] = {}
    for settings, body in segments:
        for index, channel in enumerate(_segment(settings, body)):
            pieces.setdefault((index, channel.heading), []).append(channel)
    if not pieces:
        raise InputError("it has no line that starts with X_Value. Save it with its headers.")
    return [_joined(channels) for channels in pieces.values()]


def _segment(settings: dict[str, list[str]], body: list[Row]) -> Iterator[Channel]:
    read, headings, left = NumberReader(), settings["X_Value"], 0
    if len(body) * len(headings) > _limits.DATA_FILE_BYTES // 2:
        raise InputError("the table has too many cells. Split it.")
    several = headings.count("X_Value") > 1

    def column(index: int) -> np.ndarray:
        return np.array([read("".join(row.cells[index : index + 1]), row.line) for row in body])

    for index, heading in enumerate(headings):
        if heading == "X_Value":
            left = index
        elif heading != "Comment" or index < len(headings) - 1:
            own = {key: "".join(cells[index : index + 1]) for key, cells in settings.items()}
            domain = FREQUENCY if own["X_Dimension"] == "Frequency" else TIME
            t, values = column(left if several else 0), column(index)
            if settings["X_Columns"][1:2] == ["No"] or np.isnan(t).all():
                step = _labview_step(own["Delta_X"], read)
                t = even_axis(read(own["X0"] or "0", 1), step, len(values), "").values
            kept = ~np.isnan(t)
            axis = Axis(t[kept], "s" if domain == TIME else "Hz", domain, "X_Value")
            yield Channel(heading, own["Y_Unit_Label"], values[kept], axis)
    read.require_one_meaning("\t")


def _labview_step(text: str, read: NumberReader) -> float:
    step = read(text, 1)
    if 0 < step < 5e-3 and re.fullmatch(r"0[.,][0-9]{6}", text) and round(1 / step, 6) % 1:
        warn(
            f"Delta_X = {text} is rounded, so the times may be off by {5e-7 / step:.2%}. "
            "Give sample_rate."
        )
    return step


def _joined(pieces: list[Channel]) -> Channel:
    axes = [piece.axis for piece in pieces if piece.axis is not None]
    axis = axes[0]._replace(values=np.concatenate([axis.values for axis in axes]))
    return pieces[0]._replace(values=np.concatenate([p.values for p in pieces]), axis=axis)
