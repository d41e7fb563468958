"""I-DEAS universal files, as Salome and Gmsh write them.

pyuff reads neither the elements whose nodes take several lines, nor Gmsh's groups.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..._errors import InputError
from ..._text import decode_names, split_lines
from ..source import Group
from .content import Block, FileContent, Numbering
from .numbers import numbers_in, whole
from .splitting import CORNERS

_SHAPES = {
    "line": (11, 21, 22, 23, 24),
    "triangle": (41, 42, 51, 52, 61, 62, 72, 74, 91, 92),
    "quadrilateral": (44, 45, 54, 55, 64, 65, 71, 75, 94, 95),
    "tetrahedron": (111, 118),
    "wedge": (112, 113),
    "hexahedron": (115, 116),
    "pyramid": (119, 312),
    "point": (161,),
}
_TYPES = {code: shape for shape, codes in _SHAPES.items() for code in codes}
# Second-order elements list their corners and middles in turn.
_CORNERS_FIRST = {
    ("line", 3): [0, 2],
    ("triangle", 6): [0, 2, 4, 1, 3, 5],
    ("triangle", 7): [0, 2, 4, 1, 3, 5],
    ("quadrilateral", 9): [0, 2, 4, 6, 1, 3, 5, 7, 8],
    ("quadrilateral", 8): [0, 2, 4, 6, 1, 3, 5, 7],
    ("tetrahedron", 10): [0, 2, 4, 9, 1, 3, 5, 6, 7, 8],
    ("pyramid", 13): [0, 2, 4, 6, 12, 1],
    ("wedge", 15): [0, 2, 4, 9, 11, 13, 1],
    ("hexahedron", 20): [0, 2, 4, 6, 12, 14, 16, 18, 1],
}
# Gmsh also writes cells with a node in the middle under these types, with the corners first.
_LINEAR = 41, 44, 51, 54, 61, 64, 71, 74, 91, 94, 111, 112, 115
_GROUPS, _NODE, _ELEMENT = ("2435", "2452", "2467", "2477"), 7, 8
_MARK = re.compile(r"^ {0,5}-1 *$", re.MULTILINE)


def read(path: Path) -> FileContent:
    parts = _MARK.split("\n".join(split_lines(decode_names(path.read_bytes()))))
    if len(parts) % 2 == 0:
        raise ValueError("its last dataset does not end")
    sets: dict[str, list[str]] = {}
    for part in parts[1::2]:
        number, _, body = part.strip("\n").partition("\n")
        sets.setdefault(number.strip(), []).append(body)
    if "2411" not in sets or "2412" not in sets:
        raise InputError("It has no datasets 2411 and 2412. Export it as a current UNV, or as MED.")
    text = "\n".join(sets["2411"]).upper().replace("D", "E")
    nodes = numbers_in(text, "dataset 2411").reshape(-1, 7)
    number = Numbering(whole(nodes[:, 0]))
    groups = [group for key in _GROUPS for body in sets.get(key, ()) for group in _groups(body)]
    content = FileContent(nodes[:, 4:], [])
    for (code, width), rows in _elements("\n".join(sets["2412"])).items():
        shape = _TYPES[code]
        table = np.array(rows, np.int64)
        order = np.argsort(table[:, 0])
        own = [
            Group(name, _places(table[order, 0], order, members[_ELEMENT]))
            for name, members in groups
        ]
        in_turn = width != CORNERS[shape] and code not in _LINEAR
        if in_turn and (shape, width) not in _CORNERS_FIRST:
            raise InputError(f"It has a {shape} with {width} nodes. Export it as MED or Gmsh.")
        listed = table[:, 1:][:, _CORNERS_FIRST[shape, width] if in_turn else slice(None)]
        content.blocks.append(Block(shape, number(listed), [g for g in own if len(g.members)]))
    content.node_sets = [
        Group(name, number(members[_NODE]))
        for name, members in groups
        if len(members[_NODE]) and not len(members[_ELEMENT])
    ]
    return content


def _places(labels: np.ndarray, order: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    found = np.searchsorted(labels, wanted).clip(max=len(labels) - 1)
    return order[found[labels[found] == wanted]]


def _elements(text: str) -> dict[tuple[int, int], list[list[int]]]:
    """Rows of a label and nodes."""
    values, position = whole(numbers_in(text, "dataset 2412")).tolist(), 0
    elements: dict[tuple[int, int], list[list[int]]] = {}
    while position < len(values):
        label, code, _, _, _, width = values[position : position + 6]
        if code not in _TYPES:
            raise InputError(f"The UNV element type {code} is not supported. Export it as MED.")
        start = position + 6 + 3 * (_TYPES[code] == "line")
        if not start < (position := start + width) <= len(values):
            raise ValueError("an element lacks some of its nodes")
        elements.setdefault((code, width), []).append([label, *values[start:position]])
    return elements


def _groups(text: str) -> Iterator[tuple[str, dict[int, np.ndarray]]]:
    lines, position = text.rstrip().split("\n"), 0
    while position + 1 < len(lines):
        count, name = int(lines[position].split()[-1]), lines[position + 1].strip()
        start, position = position + 2, position + 2 + (abs(count) + 1) // 2
        rows = whole(numbers_in(" ".join(lines[start:position]), "a group")).reshape(count, 4)
        yield name, {kind: rows[rows[:, 0] == kind, 1] for kind in (_NODE, _ELEMENT)}
