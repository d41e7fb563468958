"""Files that the field's libraries read: TDMS and Excel."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .. import _limits
from .._errors import InputError
from .._files import optional, require_size, require_small_archive
from .axes import Request
from .cells import Row
from .channels import FREQUENCY, TIME, Channel, even_axis
from .headings import HERTZ, folded
from .sheet import channels_of, sheet_of


def read_tdms(path: Path) -> list[Channel]:
    nptdms = optional("nptdms", "A TDMS file")
    with _strictly(nptdms), nptdms.TdmsFile.open(path) as file:
        if file.file_status.incomplete_final_segment:
            raise ValueError("its last segment does not end")
        lengths = (len(channel) for group in file.groups() for channel in group.channels())
        require_size(sum(lengths), path.stat().st_size)
        found = (_of_tdms(group, each) for group in file.groups() for each in group.channels())
        return [channel for channel in found if channel is not None]


def _of_tdms(group: Any, stored: Any) -> Channel | None:
    known = {key.lower(): x for each in (group, stored) for key, x in each.properties.items()}
    if not len(stored) or (values := stored[:]).dtype.kind not in "fiucM":
        return None
    axis = origin = None
    if values.dtype.kind == "M":
        values, origin = (values - values[0]) / np.timedelta64(1, "s"), _nanoseconds(values[0])
    if "wf_increment" in known:
        step, unit = known["wf_increment"], str(known.get("wf_xunit_string", ""))
        domain = FREQUENCY if folded(unit) in HERTZ else TIME
        axis = even_axis(
            known.get("wf_start_offset", 0), step, len(values), "wf_increment", unit or "s", domain
        )
        start = _nanoseconds(known.get("wf_start_time")) if domain == TIME else 0
        # LabVIEW writes a step of 1 and the year 1904 where it was told nothing.
        axis = axis._replace(origin=start if start > 0 else None, default=step == 1)
    return Channel(
        stored.name,
        str(known.get("unit_string", known.get("ni_unitdescription", ""))),
        values.astype(complex if values.dtype.kind == "c" else float),
        axis,
        (f"{group.name}/{stored.name}", stored.name.rpartition("/")[2]),
        table=group.name,
        origin=origin,
    )


def _nanoseconds(stamp: Any) -> int:
    return (
        int(stamp.astype("datetime64[ns]").astype(int)) if isinstance(stamp, np.datetime64) else 0
    )


@contextmanager
def _strictly(nptdms: Any) -> Iterator[None]:
    """npTDMS logs that data are missing, and reads on. A name in a legacy code page is no fault."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and record.name != "nptdms.types":
            raise ValueError(record.getMessage().partition(". ")[0])
        return False

    nptdms.log.log_manager.console_handler.addFilter(refuse)
    try:
        yield
    finally:
        nptdms.log.log_manager.console_handler.removeFilter(refuse)


def excel_sheets(path: Path) -> Iterator[list[Row]]:
    """Formulas give the values that were saved with them."""
    require_small_archive(path)
    openpyxl, count = optional("openpyxl", "An Excel file"), 0
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()
            table = []
            for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
                require_size(8 * (count := count + 1 + len(values)), _limits.DATA_FILE_BYTES)
                cells = ["" if value is None else str(value).strip() for value in values]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    table.append(Row(number, cells, cells[0].startswith("# ")))
            margin = min((next(i for i, c in enumerate(r.cells) if c) for r in table), default=0)
            yield [row._replace(cells=row.cells[margin:]) for row in table]


def read_excel(path: Path, request: Request, by_number: bool) -> list[Channel]:
    """Of every sheet that has a table with some of the request's names."""
    channels, refusals = list[Channel](), []
    for number, table in enumerate(list(excel_sheets(path))):
        try:
            sheet = sheet_of(table.__iter__, request.names, by_number)
        except InputError as refusal:
            refusals.append(refusal)
        else:
            channels += [
                c._replace(table=f"{number}") for c in channels_of(sheet, request, "\t")[0]
            ]
    if refusals and not channels:
        raise refusals[0]
    return channels
