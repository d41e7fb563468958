"""Abaqus input files, flat or with parts and instances.

Element sets become regions (or boundaries, if they hold facets), and element-based surfaces
become boundaries. As in Abaqus, names are compared without regard to letter case.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ..._errors import InputError, shorten
from ..source import Group
from .abaqus_deck import Keyword, read_keywords
from .content import DIMENSIONS, SIMPLICES, Block, FileContent, Numbering

# Pattern of an element type, whose group is the number of nodes → shape by that number.
_PLANAR = {3: "triangle", 6: "triangle", **dict.fromkeys((4, 8, 9), "quadrilateral")}
_SOLID = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 6: "wedge", 15: "wedge"}
_FAMILIES = {
    r"(?:D?C|AC|EMC|Q)3D(\d+)": _SOLID | dict.fromkeys((8, 20, 27), "hexahedron"),
    r"(?:CPS|CPEG?|(?:DC|AC|EMC)2D|S|DS|STRI|M3D|R3D|SFM3D)(\d)": _PLANAR,
    r"(?:T[23]D|R2D|DC1D|AC1D)(\d)": {2: "line", 3: "line"},
}
_IGNORED = re.compile(r"B[23]|PIPE|MASS|ROTARYI|SPRING|DASHPOT|CONN|DCOUP|GAP")
_FACES = {
    "triangle": {"S1": [0, 1], "S2": [1, 2], "S3": [2, 0]},
    "tetrahedron": {"S1": [0, 1, 2], "S2": [0, 3, 1], "S3": [1, 3, 2], "S4": [2, 3, 0]},
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")

Members = list[tuple["_Body", np.ndarray]]


@dataclass(eq=False)
class _Body:
    """One instance of a part, or everything that stands outside instances."""

    node_rows: list[np.ndarray] = field(default_factory=list)  # label, x, y, z
    elements: list[tuple[str, np.ndarray]] = field(default_factory=list)  # label, nodes
    sets: dict[str, Members] = field(default_factory=dict)
    placement: list[list[float]] = field(default_factory=list)

    def labels(self) -> np.ndarray:
        return np.concatenate([np.empty(0, int), *(rows[:, 0] for _, rows in self.elements)])


class _Model:
    def __init__(self) -> None:
        self.root = _Body()
        self.instances: dict[str, _Body] = {}
        self.spelling: dict[str, str] = {}  # of the sets that are not Abaqus's internal ones
        self.surfaces: list[tuple[str, str, Members]] = []
        self.notes: dict[str, None] = {}

    def apply(self, keyword: Keyword, body: _Body) -> None:
        options = keyword.options
        if keyword.name in _GENERATORS or (keyword.name == "SYSTEM" and keyword.lines):
            raise InputError(f"*{keyword.name} is not supported. Export explicit nodes instead.")
        if keyword.name == "NODE":
            body.node_rows.append(_node_rows(keyword))
        elif keyword.name == "ELEMENT" and (block := _element_rows(keyword)):
            body.elements.append(block)
            if "ELSET" in options:
                self._add_set(keyword, body, [(body, block[1][:, 0])])
        elif keyword.name == "ELSET":
            owner = self._instance(options["INSTANCE"]) if "INSTANCE" in options else body
            self._add_set(keyword, body, self._set_members(keyword, owner))
        elif keyword.name == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            self._add_surface(keyword, body)
        elif keyword.name == "NSET":
            self.notes["Ignored the node sets; element-based surfaces name boundaries."] = None

    def _instance(self, name: str) -> _Body:
        if name.upper() not in self.instances:
            raise InputError(f"It uses the instance {shorten(name)} without defining it.")
        return self.instances[name.upper()]

    def _add_set(self, keyword: Keyword, body: _Body, members: Members) -> None:
        name = keyword.options.get("ELSET", "")
        pieces: dict[_Body, list[np.ndarray]] = {}
        for owner, labels in [*body.sets.get(name.upper(), []), *members]:
            pieces.setdefault(owner, []).append(labels)
        body.sets[name.upper()] = [(o, np.unique(np.concatenate(p))) for o, p in pieces.items()]
        if name and "INTERNAL" not in keyword.options:
            self.spelling.setdefault(name.upper(), name)

    def _members(self, entry: str, body: _Body) -> Members:
        """An element's label or a set's name, either of which may follow 'instance.'."""
        prefix, dot, rest = entry.upper().partition(".")
        name = entry.upper()
        if dot and name not in body.sets and prefix in self.instances:
            body, name = self.instances[prefix], rest
        if name.isdecimal():
            return [(body, np.array([int(name)], np.int64))]
        if name not in body.sets:
            raise InputError(f"It uses the element set {shorten(entry)} without defining it.")
        return body.sets[name]

    def _set_members(self, keyword: Keyword, body: _Body) -> Members:
        if "GENERATE" not in keyword.options:
            entries = [entry for line in keyword.fields() for entry in line if entry]
            labels = np.array([int(e) for e in entries if e.isdecimal()], np.int64)
            named = dict.fromkeys(e for e in entries if not e.isdecimal())
            return [(body, labels), *(m for entry in named for m in self._members(entry, body))]
        members, labels = [], np.sort(body.labels())
        for line in keyword.fields():
            first, last, step = [*map(int, line), 1][:3]
            if step < 1:
                raise ValueError("an element set has an increment below 1")
            # A range wider than the mesh is cut down to the labels there are.
            chosen = np.arange(first, last + 1, step) if last - first < 10**6 else labels
            members.append(
                (
                    body,
                    chosen[(chosen >= first) & (chosen <= last) & ((chosen - first) % step == 0)],
                )
            )
        return members

    def _add_surface(self, keyword: Keyword, body: _Body) -> None:
        name = keyword.options.get("NAME", "surface")
        by_face: dict[str, Members] = {}
        for entry, *face in keyword.fields():
            if face and face[0]:
                by_face.setdefault(face[0].upper(), []).extend(self._members(entry, body))
            else:
                self.notes[f"Ignored entries of surface {name!r} that name no face."] = None
        self.surfaces += [(name, face, members) for face, members in by_face.items()]


def read(path: Path) -> FileContent:
    model = _Model()
    parts: dict[str, list[Keyword]] = {}
    part: list[Keyword] | None = None
    body, depth = model.root, 0
    for keyword in read_keywords(path):
        depth += keyword.name in ("PART", "ASSEMBLY", "INSTANCE")
        depth -= keyword.name in ("ENDPART", "ENDASSEMBLY", "ENDINSTANCE")
        if keyword.name == "PART":
            part = parts.setdefault(keyword.options.get("NAME", "").upper(), [])
        elif keyword.name == "ENDPART":
            part = None
        elif part is not None:
            part.append(keyword)
        elif keyword.name == "INSTANCE":
            body = _Body(placement=[[_real(x) for x in line] for line in keyword.fields()])
            model.instances[keyword.options.get("NAME", "").upper()] = body
            if (name := keyword.options.get("PART", "").upper()) not in parts:
                raise InputError(f"It uses the part {shorten(name)} without defining it.")
            for inherited in parts[name]:
                model.apply(inherited, body)
        elif keyword.name == "ENDINSTANCE":
            body = model.root
        else:
            model.apply(keyword, body)
    if depth > 0:
        raise ValueError("a part, instance or assembly has no *End line")
    if not model.instances:
        for name, keywords in parts.items():
            model.instances[name] = _Body()
            for keyword in keywords:
                model.apply(keyword, model.instances[name])
    return _content(model)


def _real(text: str) -> float:
    return float(text.upper().replace("D", "E")) if text else 0.0


def _node_rows(keyword: Keyword) -> np.ndarray:
    if keyword.options.get("SYSTEM", "R").upper() != "R":
        raise InputError("Its nodes are not in Cartesian coordinates. Export them as such.")
    rows = [[*map(_real, fields[:4]), 0.0, 0.0, 0.0][:4] for fields in keyword.fields()]
    nodes = np.array(rows).reshape(-1, 4)
    if not (np.abs(nodes[:, 0]) < 2**53).all():
        raise ValueError("a node label is not a whole number")
    return nodes


def _element_rows(keyword: Keyword) -> tuple[str, np.ndarray] | None:
    kind = keyword.options.get("TYPE", "").upper()
    for pattern, shapes in _FAMILIES.items():
        if (match := re.match(pattern, kind)) and (nodes := int(match[1])) in shapes:
            values = np.array([int(x) for line in keyword.fields() for x in line], np.int64)
            if len(values) % (nodes + 1):
                raise ValueError(f"a {kind} element lacks some of its {nodes} nodes")
            rows = values.reshape(-1, nodes + 1)
            # A quadratic line lists its middle node second.
            return shapes[nodes], rows[:, [0, 1, -1]] if shapes[nodes] == "line" else rows
    if _IGNORED.match(kind):
        labels = [int(line[0]) for line in keyword.fields()]
        return "point", np.array(labels, np.int64).reshape(-1, 1)
    reason = "is axisymmetric" if "AX" in kind else "is not supported"
    raise InputError(
        f"The element type {shorten(kind)} {reason}. "
        "Use plane triangles (such as CPS3 or CPS6) or tetrahedra (C3D4 or C3D10)."
    )


def _placed(points: np.ndarray, placement: list[list[float]]) -> np.ndarray:
    """Apply an instance's translation, then its rotation about the axis through two points."""
    for line in placement:
        if len(line) <= 3:
            points = points + np.pad(line, (0, 3 - len(line)))
        elif line[6] != 0:
            origin = np.array(line[:3])
            axis = np.array(line[3:6]) - origin
            if not 0 < np.linalg.norm(axis) < np.inf:
                raise ValueError("an instance is rotated about an axis of no length")
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * line[6], degrees=True)
            points = turn.apply(points - origin) + origin
    return points


def _content(model: _Model) -> FileContent:
    bodies = [model.root, *model.instances.values()]
    named = [
        (model.spelling[name], members)
        for body in bodies
        for name, members in body.sets.items()
        if name in model.spelling
    ]
    points, blocks, offset = [], [], 0
    for body in bodies:
        nodes = np.vstack([np.empty((0, 4)), *body.node_rows])
        number = Numbering(nodes[:, 0].astype(np.int64))
        points.append(_placed(nodes[:, 1:], body.placement))
        kinds: dict[tuple[str, int], list[np.ndarray]] = {}
        for shape, rows in body.elements:
            if shape != "point":
                kinds.setdefault((shape, rows.shape[1]), []).append(rows)
        for (shape, _), pieces in kinds.items():
            rows = np.vstack(pieces)
            cells = number(rows[:, 1:]) + offset
            groups = [Group(name, _chosen(rows, members, body)) for name, members in named]
            blocks.append(Block(shape, cells, [g for g in groups if len(g.members)]))
            for name, face, members in model.surfaces:
                if face in _FACES.get(shape, ()):
                    facets = cells[_chosen(rows, members, body)][:, _FACES[shape][face]]
                    group = Group(name, np.arange(len(facets)))
                    blocks.append(Block(SIMPLICES[DIMENSIONS[shape] - 1], facets, [group]))
        offset += len(nodes)
    return FileContent(np.vstack(points), blocks, list(model.notes))


def _chosen(rows: np.ndarray, members: Members, body: _Body) -> np.ndarray:
    labels = [np.empty(0, np.int64), *(labels for owner, labels in members if owner is body)]
    return np.flatnonzero(np.isin(rows[:, 0], np.concatenate(labels)))
