"""Lists of modes, from a table or from the Universal File Format's dataset 55."""

import re
from itertools import chain

import numpy as np

from .._errors import InputError, shorten
from .._files import quietly
from .axes import Request, axis_in_unit
from .cells import find_delimiter, is_gap, is_number
from .channels import FREQUENCY, Channel
from .containers import excel_sheets
from .formats import EXCEL, UNIVERSAL, data_file, format_of
from .headings import folded, speaks_of, split_unit
from .reader import File, seconds_in
from .sheet import numbers_of, sheet_of
from .text import lines_of, rows_of
from .universal import read_modes

_HEADINGS = {
    "baseline": "baseline.*",
    "damping_ratio": ".*(damp|zeta|ζ).*",
    "mode": "mode",
}


def read_resonances(path: File, time_unit: str) -> dict[str, np.ndarray]:
    """By the names of the arguments of `Resonances`."""
    request = Request(domain=FREQUENCY, seconds=seconds_in(time_unit))
    with data_file(path) as file:
        if (kind := format_of(file)) == UNIVERSAL:
            hertz, ratios = read_modes(file)
            return {"frequency": hertz * request.seconds, "damping_ratio": ratios}
        if kind == EXCEL:
            with quietly(kind):
                table, delimiter = list(excel_sheets(file))[0], "\t"  # noqa: RUF015
        else:
            lines = lines_of(file.read_bytes(), None)
            table = list(rows_of(lines, delimiter := find_delimiter(lines)))
        header, units, body, _ = sheet_of(table.__iter__, None)
        first, places = next(body), dict[str, int]()
        for index, heading in enumerate(header.cells):
            name = folded(split_unit(heading)[0])
            key = next((key for key, form in _HEADINGS.items() if re.fullmatch(form, name)), "")
            cell = "".join(first.cells[index : index + 1])
            if speaks_of(heading, FREQUENCY) and key != "baseline":  # it may be a "damped" one
                places.setdefault("frequency", index)
            elif key and (key != "mode" or is_number(cell) or is_gap(cell)):
                places.setdefault(key, index)
        if "frequency" not in places:
            raise InputError("no column is named 'frequency'. Add a header with that name.")
        numbers = numbers_of(
            chain([first], body), len(header.cells), list(places.values()), delimiter
        )[1]
        columns = {
            key: Channel(
                header.cells[index], "".join(units[index : index + 1]).strip("()[] "), values
            )
            for (key, index), values in zip(places.items(), numbers.T, strict=True)
        }
        found = {key: column.values for key, column in columns.items()}
        frequency = axis_in_unit(columns["frequency"], request)
        found["frequency"] = frequency.values
        if "baseline" in columns:
            baseline = axis_in_unit(columns["baseline"], request)
            if not baseline.unit:
                baseline = axis_in_unit(
                    columns["baseline"], request._replace(axis_unit=frequency.unit)
                )
            found["baseline"] = baseline.values
        if "damping_ratio" in columns:
            heading = folded(" ".join(columns["damping_ratio"][:2]))
            if re.search(r"hz|1/s|rad|loss|db", heading):
                raise InputError(
                    f"{shorten(heading)} is no damping ratio. Give that, or leave it out."
                )
            found["damping_ratio"] /= 100 if "%" in heading or "percent" in heading else 1
        return found
