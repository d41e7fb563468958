"""VTK's legacy format, versions 1 to 5.1, text and binary."""

import re
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ..._errors import InputError, shorten
from .content import FileContent
from .numbers import numbers_in, whole
from .vtk_cells import POLYGON, POLYLINE, content_of, unsupported

_TYPES = {
    "char": "i1",
    "short": "i2",
    "int": "i4",
    "long": "i8",
    "float": "f4",
    "double": "f8",
    "unsigned_char": "u1",
    "unsigned_short": "u2",
    "unsigned_int": "u4",
    "unsigned_long": "u8",
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
    "signed_char": "i1",
    "vtkidtype": "i4",
}
_COMPONENTS = {
    "VECTORS": 3,
    "NORMALS": 3,
    "TENSORS": 9,
    "TENSORS6": 6,
    "GLOBAL_IDS": 1,
    "PEDIGREE_IDS": 1,
    "EDGE_FLAGS": 1,
}
_POLYDATA = {"VERTICES": 2, "LINES": POLYLINE, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": 6}
_LINE, _BLANK_LINE = re.compile(rb"\s*+([^\n]*+)\n?"), re.compile(rb"\n[ \t\r]*+\n|\Z")


class _Stream:
    def __init__(self, data: bytes) -> None:
        header = data[:2000].split(b"\n", 2)
        if b"vtk" not in header[0].lower() or len(header) < 3:
            raise ValueError("it has no VTK header")
        self._data, self._position = data, len(header[0]) + len(header[1]) + 2
        self.components = 1  # of the last array
        self._binary = self.words()[0].upper() == "BINARY"

    def words(self) -> list[str]:
        """Of the next line; none at the end."""
        line = _LINE.match(self._data, self._position)
        assert line is not None
        words = line[1][:1000].decode(errors="replace").split()
        if words == ["METADATA"]:
            self._position = line.end()
            if self.starts("COMPONENT_NAMES"):  # one line each, which may be blank
                self._skip_lines(1 + self.components)
            self._position = _BLANK_LINE.search(self._data, self._position - 1).end()  # type: ignore[union-attr]
            return self.words()
        self._position = line.end()
        return words

    def starts(self, keyword: str) -> bool:
        return (
            self._data[self._position : self._position + 100]
            .lstrip()
            .upper()
            .startswith(keyword.encode())
        )

    def _skip_lines(self, count: int) -> None:
        for _ in range(count):
            self._position = self._data.index(b"\n", self._position) + 1

    def _skip_strings(self, count: int) -> None:
        if not self._binary:
            self._skip_lines(count)
            return
        for _ in range(count):  # the first two bits say how long the length is
            size = 8 >> (self._data[self._position] >> 6)
            length = int.from_bytes(self._data[self._position : self._position + size])
            self._position += size + length % 2 ** (8 * size - 2)

    def numbers(self, tuples: int, kind: str, components: int = 1) -> np.ndarray:
        count, self.components = tuples * components, components
        if kind.lower() in ("string", "utf8_string"):
            self._skip_strings(count)
            return np.empty(0)
        if kind.lower() == "bit":
            packed = self.numbers(-(-count // 8) if self._binary else count, "unsigned_char")
            return np.unpackbits(packed)[:count] if self._binary else packed
        if kind.lower() not in _TYPES:
            raise InputError(f"It has an array of the type {shorten(kind)}. Save it as .vtu.")
        dtype = np.dtype(">" + _TYPES[kind.lower()])
        if count < 0:
            raise ValueError("a count is negative")
        if self._binary:
            start, self._position = self._position, self._position + count * dtype.itemsize
            return np.frombuffer(self._data, dtype, count, start)
        text = re.compile(rb"(?:\s*+\S++){%d}+" % count).match(self._data, self._position)
        if text is None:
            raise ValueError("an array does not have the length it announces")
        values, self._position = numbers_in(text[0], "an array"), text.end()
        return values if dtype.kind == "f" else whole(values.clip(max=2**32))

    def colours(self, count: int, components: int) -> np.ndarray:
        values = self.numbers(count, "unsigned_char" if self._binary else "float", components)
        return values if self._binary else np.rint(255 * values)

    def cells(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The nodes, and how many each cell has."""
        if self.starts("OFFSETS"):
            ends = self.numbers(count, self.words()[1]).astype(np.int64)
            return self.numbers(size, self.words()[1]), np.diff(ends)
        values, starts, position = self.numbers(size, "int"), [], 0
        listed = values.tolist()
        for _ in range(count):
            starts.append(position)
            if listed[position] < 0:
                raise ValueError("a cell has a negative length")
            position += listed[position] + 1
        return np.delete(values, starts), values[starts]


def read(path: Path) -> FileContent:
    stream, points, arrays = _Stream(path.read_bytes()), np.empty((0, 3)), dict[str, np.ndarray]()
    nodes, widths, types = ([np.empty(0, int)] for _ in range(3))
    target, count = dict[str, np.ndarray](), 0
    while words := stream.words():
        keyword, name, rest = words[0].upper(), words[1], words[2:]
        if keyword == "DATASET":
            if name.upper() not in ("UNSTRUCTURED_GRID", "POLYDATA"):
                raise unsupported(name)
        elif keyword == "POINTS":
            points = stream.numbers(int(name), rest[0], 3).reshape(-1, 3)
        elif keyword in ("CELLS", *_POLYDATA):
            listed, lengths = stream.cells(int(name), int(rest[0]))
            nodes.append(listed)
            widths.append(lengths)
            types += [np.full(len(lengths), _POLYDATA[keyword])] if keyword != "CELLS" else []
        elif keyword == "CELL_TYPES":
            types.append(stream.numbers(int(name), "int"))
        elif keyword in ("CELL_DATA", "POINT_DATA"):
            target, count = arrays if keyword == "CELL_DATA" else {}, int(name)
        elif keyword == "FIELD":
            for _ in range(int(rest[0])):
                if (heading := stream.words()) != ["NULL_ARRAY"]:
                    name, components, length, kind = heading
                    target[unquote(name)] = stream.numbers(int(length), kind, int(components))
        elif keyword == "SCALARS":
            if stream.starts("LOOKUP_TABLE"):
                stream.words()
            target[unquote(name)] = stream.numbers(count, rest[0], int([*rest, "1"][1]))
        elif keyword in _COMPONENTS:
            stream.numbers(count, rest[0], _COMPONENTS[keyword])
        elif keyword == "TEXTURE_COORDINATES":
            stream.numbers(count, rest[1], int(rest[0]))
        elif keyword == "COLOR_SCALARS":  # VTK writes any scalars of one byte as these
            target[unquote(name)] = stream.colours(count, int(rest[0]))
        elif keyword == "LOOKUP_TABLE":
            stream.colours(int(rest[0]), 4)
        else:
            raise ValueError(f"{shorten(keyword)} is no keyword of VTK")
    ends = np.cumsum(np.concatenate(widths))
    return content_of(points, np.concatenate(nodes), ends, np.concatenate(types), arrays)
