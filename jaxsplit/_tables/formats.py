"""Data files, recognised by their content."""

import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .. import _limits
from .._errors import InputError, JaxsplitWarning, warn
from .._files import quietly
from .arrays import read_hdf5, read_matlab, read_numpy, read_wav
from .axes import Request
from .channels import Channel
from .containers import read_excel, read_tdms
from .text import read_text
from .universal import read_universal

TEXT, UNIVERSAL, EXCEL = "text", "Universal File Format", "Excel"
_STARTS = {
    "WAV": (b"RIFF", b"RIFX", b"RF64"),
    "NumPy": (b"\x93NUMPY",),
    "MATLAB": (b"MATLAB 5", b"MATLAB 7"),
    "HDF5": (b"\x89HDF",),
    "TDMS": (b"TDSm",),
}
_READERS = {
    "WAV": read_wav,
    "NumPy": read_numpy,
    "MATLAB": read_matlab,
    "HDF5": read_hdf5,
    "TDMS": read_tdms,
    UNIVERSAL: read_universal,
}
# The columns of a frequency response in that format, which has no header.
_FRD = "frequency (Hz)", "magnitude (dB)", "phase (deg)"
_UNIVERSAL = re.compile(rb"(?:\xef\xbb\xbf)?\s*-1 *[\r\n]+ {2,}[0-9]+[b \r\n]")


def format_of(file: Path) -> str:
    with file.open("rb") as opened:
        start = opened.read(400)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        members = zipfile.ZipFile(file).namelist() if zipfile.is_zipfile(file) else []
        if "xl/workbook.xml" in members:
            return EXCEL
        if members and all(name.endswith(".npy") for name in members):
            return "NumPy"
        raise InputError("this spreadsheet or archive cannot be read. Save it as .xlsx or CSV.")
    if _UNIVERSAL.match(start):
        return UNIVERSAL
    if file.suffix.lower() == ".mat" and b"\0" in start:  # version 4 has no signature
        return "MATLAB"
    return next((kind for kind, marks in _STARTS.items() if start.startswith(marks)), TEXT)


@contextmanager
def data_file(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Errors inside get the file's name."""
    file = _limits.checked_file(path, "data file", _limits.DATA_FILE_BYTES)
    try:
        yield file
    except InputError as error:
        raise InputError(f"Data file '{file}': {error}") from None
    except (ValueError, NotImplementedError, zipfile.BadZipFile) as error:
        raise InputError(
            f"Data file '{file}' is damaged or cut off ({str(error)[:200]}). Export it again."
        ) from None


def read_channels(
    file: Path, request: Request, only_text: bool = False, by_number: bool = False
) -> list[Channel]:
    """The `request` only helps to find a table's header, unless columns are named `by_number`."""
    if (kind := format_of(file)) == TEXT:
        channels = read_text(file.read_bytes(), request, by_number)
        if file.suffix.lower() == ".frd" and [c.heading for c in channels] == ["0", "1", "2"]:
            channels = [c._replace(heading=h) for c, h in zip(channels, _FRD, strict=True)]
    elif only_text and kind != UNIVERSAL:
        raise InputError(f"this is no text table, but a binary {kind} file. Use Measurements.read.")
    else:
        with warnings.catch_warnings(record=True) as given, quietly(kind):
            channels = (
                read_excel(file, request, by_number) if kind == EXCEL else _READERS[kind](file)
            )
        for warning in given:
            if warning.category is JaxsplitWarning:
                warn(str(warning.message))
    if not channels:
        raise InputError("it holds no channel of numbers.")
    return channels
