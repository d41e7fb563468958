"""Medit's text format, and FreeFEM's two-dimensional one, which lists the same without keywords."""

import re
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._text import decode_names
from .content import SIMPLICES, Block, FileContent, in_3d
from .numbers import numbers_in, whole
from .tags import groups_by_tag

_ELEMENTS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "quadrilaterals": ("quadrilateral", 4),
    "quadrilateralsq2": ("quadrilateral", 9),
    "tetrahedra": ("tetrahedron", 4),
    "tetrahedrap2": ("tetrahedron", 10),
    "pyramids": ("pyramid", 5),
    "prisms": ("wedge", 6),
    **dict.fromkeys(("hexahedra", "hexaedra"), ("hexahedron", 8)),
    "hexahedraq2": ("hexahedron", 27),
}
_KEYWORD = re.compile(r"(?<!\S)([A-Za-z]\w*)")
_OTHER_ORDER = re.compile(
    r"(edges|triangles|quadrilaterals|tetrahedra|hexahedra|prisms|pyramids)[pq][0-9]|poly(gons|hedra)\w*"
)


def read(path: Path) -> FileContent:
    text = decode_names(path.read_bytes())
    if text.startswith("MFEM"):
        raise InputError("It is in MFEM's own format, not Medit's. Export it as VTK or Gmsh.")
    words = _KEYWORD.split(re.sub(r'#.*|"[^"\n]*"', "", text))
    content = FileContent(np.empty((0, 3)), [])
    for keyword, section in zip(map(str.lower, words[1::2]), words[2::2], strict=True):
        if keyword == "vertices":
            values = numbers_in(section, keyword)
            content.points = in_3d(values[1:].reshape(int(values[0]), -1)[:, :-1])
        elif keyword in _ELEMENTS:
            (shape, width), values = _ELEMENTS[keyword], numbers_in(section, keyword)
            content.blocks.append(_block(shape, values[1:].reshape(int(values[0]), width + 1)))
        elif _OTHER_ORDER.fullmatch(keyword):
            raise InputError(
                f"It has Medit's {keyword}, which are not read. Export it from Gmsh as .msh."
            )
    if not len(content.points):
        raise ValueError("it has no Vertices")
    return content


def is_freefem(start: bytes) -> bool:
    return re.match(rb"\s*[0-9]+[ \t]+[0-9]+[ \t]+[0-9]+[ \t]*[\r\n]", start) is not None


def read_freefem(path: Path) -> FileContent:
    values = numbers_in(path.read_bytes(), "the file")
    vertices, cells, facets = whole(values[:3]).tolist()
    for dim in (2, 3):
        ends = np.cumsum([3, vertices * (dim + 1), cells * (dim + 2), facets * (dim + 1)])
        if ends[-1] == len(values):
            _, points, body, boundary, _ = np.split(values, ends)
            blocks = [
                _block(SIMPLICES[dim], body.reshape(-1, dim + 2)),
                _block(SIMPLICES[dim - 1], boundary.reshape(-1, dim + 1)),
            ]
            return FileContent(points.reshape(-1, dim + 1)[:, :dim], blocks)
    raise ValueError("this FreeFEM mesh does not have the length it announces")


def _block(shape: str, rows: np.ndarray) -> Block:
    return Block(shape, whole(rows[:, :-1]) - 1, groups_by_tag(whole(rows[:, -1])))
