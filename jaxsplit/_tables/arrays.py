"""Files of arrays: WAV, NumPy, MATLAB and HDF5."""

import io
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from .. import _limits
from .._errors import InputError
from .._files import opened_hdf5, require_small_archive, unpacked
from .._text import decode_names
from .channels import Axis, Channel, even_axis
from .units import FULL_SCALE

_RATE = re.compile(r"fs|sr|rate|fsample|(sample|sampling)(rate|freq|frequency)(hz)?")
# With their units. A plain dt is in the same unit as a plain t: the model's.
_STEPS = {"dt": "", "deltat": "", "timestep": "", "tinterval": "s", "sampleinterval": "s"}
_STARTS = "t0", "tstart"
_COMPRESSED = 15
# A program that writes to a pipe cannot go back, and leaves one of these as the data's length.
_UNKNOWN_LENGTHS = 0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFE, 0xFFFFFFFF


def read_wav(path: Path) -> list[Channel]:
    from scipy.io import wavfile

    with warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "Reached EOF|Incomplete chunk")
        rate, data = wavfile.read(io.BytesIO(_with_lengths(bytearray(path.read_bytes()))))
    values = data.reshape(len(data), -1).T.astype(float)
    if data.dtype.kind in "iu":
        values = values / 2 ** (8 * data.itemsize - 1) - (data.dtype.kind == "u")
    axis = even_axis(0, 1 / rate, len(data), "the file's sample rate")
    return [Channel(str(i), FULL_SCALE, x, axis, numbered=True) for i, x in enumerate(values, 1)]


def _with_lengths(wav: bytearray) -> bytearray:
    position, frame = 12, 1
    while wav.startswith(b"RIFF") and position + 8 <= len(wav):
        name, length = struct.unpack_from("<4sI", wav, position)
        position += 8
        if name == b"fmt ":
            frame = struct.unpack_from("<H", wav, position + 12)[0] or 1
        elif name == b"data" and length in _UNKNOWN_LENGTHS:
            length = (len(wav) - position) // frame * frame
            struct.pack_into("<I", wav, position - 4, length)
            struct.pack_into("<I", wav, 4, position + length - 8)
        position += length + length % 2
    return wav


def read_numpy(path: Path) -> list[Channel]:
    zipped = zipfile.is_zipfile(path)
    if zipped:
        require_small_archive(path)
    try:
        loaded = np.load(path, mmap_mode="r", allow_pickle=False)
        if not zipped:
            return _channels({"": loaded})
        with loaded:
            return _channels(dict(loaded))
    except ValueError as error:
        if "object" not in str(error).lower():
            raise
        raise InputError(
            "it holds Python objects, which are not read. Save plain arrays."
        ) from None


def read_hdf5(path: Path) -> list[Channel]:
    """Attributes count like single numbers beside the arrays."""
    arrays, units = dict[str, np.ndarray](), dict[str, str]()
    with opened_hdf5(path, _limits.DATA_FILE_BYTES) as datasets:
        for name, dataset in datasets.items():
            if "#" in name or dataset.attrs.get("MATLAB_class") == b"char" or dataset.shape is None:
                continue
            known = {key.lower(): np.squeeze(value) for key, value in dataset.attrs.items()}
            arrays[name] = _complex(np.asarray(dataset[()]))
            if "scale_factor" in known or "add_offset" in known:
                arrays[name] = arrays[name] * known.get("scale_factor", 1) + known.get(
                    "add_offset", 0
                )
            if (unit := known.get("units", known.get("unit"))) is not None and not unit.ndim:
                units[name] = decode_names(x) if isinstance(x := unit.item(), bytes) else str(x)
            owner = dataset
            for _ in range(name.count("/") + 2):
                for key, value in owner.attrs.items():
                    if np.size(value) == 1:
                        arrays.setdefault(f"{owner.name}/{key}".lstrip("/"), np.asarray(value))
                owner = owner.parent
    return _channels(arrays, units)


def read_matlab(path: Path) -> list[Channel]:
    data = path.read_bytes()
    if data.startswith(b"MATLAB 7.3"):
        return read_hdf5(path)
    order, position, size = "<" if data[126:128] == b"IM" else ">", 128, 0
    while data.startswith(b"MATLAB") and position < len(data):
        kind, length = struct.unpack_from(f"{order}II", data, position)
        block = data[position + 8 : (position := position + 8 + length)]
        if kind == _COMPRESSED:
            size += len(unpacked(zlib.decompressobj(), block, _limits.DATA_FILE_BYTES - size))
    return _channels(dict(_flattened(scipy.io.loadmat(io.BytesIO(data), simplify_cells=True), "")))


def _complex(array: np.ndarray) -> np.ndarray:
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _flattened(struct: dict[str, Any], prefix: str) -> Iterator[tuple[str, np.ndarray]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}/")
        elif not name.startswith("__") and not isinstance(value, list):
            yield prefix + name, np.asarray(value)


def _channels(
    arrays: Mapping[str, np.ndarray], units: Mapping[str, str] | None = None
) -> list[Channel]:
    """Vectors are channels by their names. A matrix holds numbered ones along its longer side."""
    scalars, series = dict[tuple[str, str], tuple[str, float]](), dict[str, np.ndarray]()
    for path, whole in arrays.items():
        for field in whole.dtype.names or [""]:
            array, name = (
                np.squeeze(whole[field] if field else whole),
                "/".join(filter(None, [path, field])),
            )
            if array.dtype.kind not in "fiuc" or not array.size or array.ndim > 2:
                continue
            array, (folder, _, last) = (
                array.astype(np.result_type(array, float)),
                name.rpartition("/"),
            )
            if array.ndim:
                series[name] = array
            else:
                scalars[folder, re.sub(r"[\W_]", "", last.lower())] = last, float(array.real)
    matrices = [name for name, array in series.items() if array.ndim == 2 or not name]
    channels = []
    for name, array in series.items():
        (folder, _, last), dotted = name.rpartition("/"), name.replace("/", ".")
        unit, axis = (units or {}).get(name, ""), _stated_axis(scalars, name, max(array.shape))
        if name not in matrices:
            channels.append(Channel(dotted, unit, array, axis, (last, folder), table=folder))
            continue
        columns = np.atleast_2d(array.T if len(array) >= array.shape[-1] else array)
        for number, values in enumerate(columns, 1):
            only, leading = len(matrices) == 1, number == 1 and len(columns) > 1
            heading, aliases = (
                f"{number}" if only else f"{dotted}.{number}",
                (f"{dotted}.{number}",),
            )
            channels.append(Channel(heading, unit, values, axis, aliases, only, name, leading))
    return channels


def _stated_axis(
    scalars: Mapping[tuple[str, str], tuple[str, float]], path: str, count: int
) -> Axis | None:
    """From the rate or the step that stands nearest to an array."""
    for depth in range(path.count("/") + 1, -1, -1):
        folder = "/".join(path.split("/")[:depth])
        own = {key: each for (where, key), each in scalars.items() if where == folder}
        start = next((own[key][1] for key in _STARTS if key in own), 0.0)
        for key, (name, value) in own.items():
            if value > 0 and (key in _STEPS or _RATE.fullmatch(key)):
                step = value if key in _STEPS else 1 / value
                return even_axis(
                    start, step, count, f"the file's {name} = {value:g}", _STEPS.get(key, "s")
                )
    return None
