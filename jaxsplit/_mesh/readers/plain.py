"""Formats that are little more than two arrays: SU2, Triangle and TetGen, and MATLAB's p, e, t."""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ... import _limits
from ..._errors import InputError
from ..._files import quietly, require_size
from ..._text import decode_names
from ..source import Group
from .content import SIMPLICES, Block, FileContent, Numbering, in_3d
from .numbers import numbers_in, whole
from .splitting import CORNERS
from .tags import groups_by_tag

_SU2 = {3: "line", 5: "triangle", 9: "quadrilateral", 10: "tetrahedron"}
_SU2 |= {12: "hexahedron", 13: "wedge", 14: "pyramid"}


def read_su2(path: Path) -> FileContent:
    parts = re.split(
        r"(?m)^\s*([A-Z_]+) *=(.*)$", re.sub("%.*", "", decode_names(path.read_bytes()))
    )
    content, dim, marker = FileContent(np.empty((0, 3)), []), 3, ""
    for key, value, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        rows = [line.split() for line in body.splitlines() if line.strip()]
        if key in ("NPOIN", "NELEM", "MARKER_ELEMS") and len(rows) != int(value.split()[0]):
            raise ValueError(f"{key} does not have the length it announces")
        if key == "NZONE" and int(value) > 1:
            raise InputError("It has several zones. Export one.")
        if key == "NDIME":
            dim = int(value)
        elif key == "MARKER_TAG":
            marker = value.strip()
        elif key == "NPOIN":
            content.points = in_3d(np.array([row[:dim] for row in rows], float))
        for code in dict.fromkeys(row[0] for row in rows) if "ELEM" in key else ():
            if (shape := _SU2.get(int(code))) is None:
                raise InputError(f"It has SU2 cells of type {code}. Export it as Gmsh or VTU.")
            nodes = np.array([row[1 : 1 + CORNERS[shape]] for row in rows if row[0] == code], int)
            groups = [Group(marker, np.arange(len(nodes)))] * (key != "NELEM")
            content.blocks.append(Block(shape, nodes, groups))
    return content


def read_triangle(path: Path) -> FileContent:
    """The .node and .ele files together, with the markers of an .edge or .face file."""

    def table(suffix: str) -> tuple[list[int], np.ndarray]:
        file = _limits.checked_file(
            path.with_suffix(suffix), "Triangle or TetGen file", _limits.MESH_FILE_BYTES
        )
        head, _, body = re.sub("#.*", "", decode_names(file.read_bytes())).strip().partition("\n")
        counts = whole(numbers_in(head, "the first line")).tolist()
        return counts, numbers_in(body, suffix).reshape(counts[0], -1)

    ((_, dim, *_), nodes), ((_, width, *_), cells) = table(".node"), table(".ele")
    number = Numbering(whole(nodes[:, 0]))
    content = FileContent(in_3d(nodes[:, 1 : 1 + dim]), [])
    tables = [(SIMPLICES[dim], cells, width)]
    if path.with_suffix(suffix := ".edge" if dim == 2 else ".face").exists():
        tables.append((SIMPLICES[dim - 1], table(suffix)[1], dim))
    for shape, rows, count in tables:
        groups = groups_by_tag(rows[:, 1 + count]) if rows.shape[1] > 1 + count else []
        content.blocks.append(Block(shape, number(whole(rows[:, 1 : 1 + count])), groups))
    return content


def is_matlab_mesh(path: Path) -> bool:
    return {"p", "t"} <= _matrices(path).keys() and _matrices(path)["t"][0] in (3, 4, 5)


def _matrices(path: Path) -> dict[str, tuple[int, ...]]:
    import scipy.io

    with suppress(ValueError), quietly("MATLAB"):
        return {name: shape for name, shape, _ in scipy.io.whosmat(path) if min(shape) > 1}
    return {}


def read_matlab(path: Path) -> FileContent:
    """As the PDE Toolbox's `initmesh` gives them."""
    import scipy.io

    require_size(
        sum(8 * math.prod(shape) for shape in _matrices(path).values()), _limits.MESH_FILE_BYTES
    )
    with quietly("MATLAB"):
        arrays = scipy.io.loadmat(path, variable_names=_matrices(path).keys() & {"p", "e", "t"})
    points, cells = arrays["p"].T, whole(arrays["t"].T)
    if (dim := points.shape[1]) not in (2, 3):
        raise InputError("Its p must have a row for each of 2 or 3 directions, as MATLAB's has.")
    regions = groups_by_tag(cells[:, -1]) if cells.shape[1] > dim + 1 else []
    content = FileContent(in_3d(points), [Block(SIMPLICES[dim], cells[:, : dim + 1] - 1, regions)])
    if dim == 2 and len(edges := arrays.get("e", ())) == 7:
        content.blocks.append(Block("line", whole(edges[:2].T) - 1, groups_by_tag(edges[4])))
    return content
