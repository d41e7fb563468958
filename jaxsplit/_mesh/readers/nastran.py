"""Nastran bulk data in small-field, large-field or free format. Property numbers name parts."""

import re
from collections.abc import Iterator
from itertools import chain, repeat
from pathlib import Path

import numpy as np

from ..._errors import InputError, shorten
from ..._text import decode_names, split_lines
from .content import Block, FileContent, Numbering
from .tags import groups_by_tag

# Card → shape, corners, most nodes.
_ELEMENTS = {
    **dict.fromkeys(("CROD", "CBAR", "CBEAM"), ("line", 2, 2)),
    **dict.fromkeys(("CTRIA3", "CTRIAR", "CPLSTN3", "CPLSTS3"), ("triangle", 3, 3)),
    **dict.fromkeys(("CTRIA6", "CPLSTN6", "CPLSTS6"), ("triangle", 3, 6)),
    **dict.fromkeys(("CQUAD4", "CQUADR", "CSHEAR", "CPLSTN4", "CPLSTS4"), ("quadrilateral", 4, 4)),
    **dict.fromkeys(("CQUAD", "CQUAD8", "CPLSTN8", "CPLSTS8"), ("quadrilateral", 4, 8)),
    "CQUAD9": ("quadrilateral", 4, 9),
    "CTETRA": ("tetrahedron", 4, 10),
    "CHEXA": ("hexahedron", 8, 8),
    "CPENTA": ("wedge", 6, 6),
    **dict.fromkeys(("CPYRAM", "CPYRA"), ("pyramid", 5, 5)),
}
# Springs, masses, connectors, loads and the like. Any other card with a C may be part of the body.
_NO_CELLS = re.compile(
    r"C(ELAS|DAMP|MASS|ONM|ONROD|BUSH|GAP|VISC|TUBE|BEND|BEAM3|AERO|WELD|FAST|SEAM|HBDY|ONV|SET|LOAD"
    r"|SUP|Y[AJS]|AMPBLL|MBEAM|BARAO|ONTACT|ONTPRM|ONCTL|SSCHD|OHESIV|OMBWLD|GASK|ACINF|AABSF)[A-Z0-9]*"
    r"|RB[AE][A-Z0-9]*|MPC|BSURFS?|SET[13]"
)
_MOST_REPLICAS = 100_000
_BARE_EXPONENT = re.compile(r"(?<=[\d.])([+-])")


def read(path: Path) -> FileContent:
    lines = split_lines(decode_names(path.read_bytes()).upper())
    labels, ignored, systems = [], dict[str, None](), _Systems()
    nodes_in = systems.nodes
    elements: dict[tuple[str, int], list[list[int]]] = {}
    for name, *fields in _replicated(_cards(lines)):
        fields += [""] * 12
        if name == "GRID":
            nodes_in[int(fields[0])] = fields[1], np.array([_real(text) for text in fields[2:5]])
            labels.append(int(fields[0]))
        elif name == "GRDSET":
            systems.default = fields[1]
        elif re.fullmatch("CORD[12][RCS]", name):
            systems.add(name, fields)
        elif name in _ELEMENTS:
            shape, corners, most = _ELEMENTS[name]
            nodes = fields[2 : 2 + (most if all(fields[2 : 2 + most]) else corners)]
            row = [int(fields[1] or fields[0]), *map(int, nodes)]
            elements.setdefault((shape, len(nodes)), []).append(row)
        elif _NO_CELLS.fullmatch(name):
            ignored[name] = None
        elif re.fullmatch("C(?!ORD|END)[A-Z0-9]+", name):
            raise InputError(
                f"Its card {shorten(name)} is not known or is axisymmetric, and may be "
                "part of the body. Export plane or solid cells, such as CTRIA6 or CTETRA."
            )
    number = Numbering(np.array(labels, np.int64))
    blocks = []
    for (shape, _), rows in elements.items():
        table = np.array(rows, np.int64)
        blocks.append(Block(shape, number(table[:, 1:]), groups_by_tag(table[:, 0])))
    content = FileContent(np.reshape([systems.node(label) for label in labels], (-1, 3)), blocks)
    if ignored:
        content.notes.append(f"Ignored the cards {shorten(list(ignored), 200)}.")
    if not any(line.strip().startswith(("ENDDATA", "END BULK")) for line in lines):
        if any(line.strip().startswith("BEGIN") for line in lines):
            raise ValueError("BEGIN BULK has no ENDDATA")
        content.notes.append("The file has no ENDDATA line; check that it is complete.")
    return content


class _Systems:
    """Rectangular, cylindrical and spherical coordinates, which may be defined in each other."""

    def __init__(self) -> None:
        self.nodes, self.default = dict[int, tuple[str, np.ndarray]](), ""
        self._cards, self._frames = (
            dict[int, tuple[str, list[str]]](),
            dict[int, np.ndarray | None](),
        )

    def add(self, name: str, fields: list[str]) -> None:
        for own in (fields[:4], fields[4:8]) if name[4] == "1" else [fields]:
            if own[0]:
                self._cards[int(own[0])] = name, own[1:]

    def node(self, label: int) -> np.ndarray:
        if label not in self.nodes:
            raise InputError(f"A coordinate system refers to node {label}, which is not defined.")
        system, values = self.nodes[label]
        return self._basic(int(system or self.default or 0), values)

    def _basic(self, system: int, values: np.ndarray) -> np.ndarray:
        if not system:
            return values
        frame, r, (a, b) = self._frame(system), values[0], np.radians(values[1:]).tolist()
        if (kind := self._cards[system][0][5]) == "C":
            values = np.array([r * np.cos(a), r * np.sin(a), values[2]])
        elif kind == "S":
            values = r * np.array([np.sin(a) * np.cos(b), np.sin(a) * np.sin(b), np.cos(a)])
        return frame[0] + values @ frame[1:]

    def _frame(self, system: int) -> np.ndarray:
        """Its origin and its axes, from three points: that, one on z, and one in the plane xz."""
        if system not in self._cards or (system in self._frames and self._frames[system] is None):
            raise InputError(
                f"Its coordinate system {system} is not defined by a CORD1 or CORD2 card, or only "
                "through itself. Export the nodes in the basic system."
            )
        if (frame := self._frames.setdefault(system, None)) is None:
            name, fields = self._cards[system]
            if name[4] == "1":
                origin, up, side = (self.node(int(label)) for label in fields[:3])
            else:
                given = np.reshape([_real(text) for text in fields[1:10]], (3, 3))
                origin, up, side = (self._basic(int(fields[0] or 0), point) for point in given)
            z, y = up - origin, np.cross(up - origin, side - origin)
            axes = np.array([np.cross(y, z), y, z])
            frame = np.vstack([origin, axes / np.linalg.norm(axes, axis=1, keepdims=True)])
            self._frames[system] = frame
        return frame


def _real(text: str) -> float:
    """Nastran may leave the E out: 1.5-3 is 1.5e-3."""
    return float(_BARE_EXPONENT.sub(r"E\1", text.replace("D", "E"))) if text else 0.0


def _replicated(cards: Iterator[list[str]]) -> Iterator[list[str]]:
    """= copies a field of the card before, == all the rest, *x adds x, and =n repeats n times."""
    card, pattern, count = list[str](), list[str](), 0
    for given in cards:
        again = re.fullmatch(r"=\(?([0-9]+)\)?", given[0])
        if again is None or any(given[1:]):
            pattern = ["=", *given[1:]] if again else given
        if again and (count := count + int(again[1])) > _MOST_REPLICAS:
            raise InputError(f"It replicates over {_MOST_REPLICAS} cards. Export them all in full.")
        for _ in range(int(again[1]) if again else 1):
            card = (
                _following(card, pattern[:100])
                if any(f[:1] in "=*" for f in pattern if f)
                else pattern
            )
            yield card


def _following(before: list[str], pattern: list[str]) -> list[str]:
    if not before:
        raise ValueError("the first card replicates another")
    card = list[str]()
    for old, field in zip(chain(before, repeat("")), pattern, strict=False):
        if field == "==":
            return card + before[len(card) :]
        if field.startswith("*"):
            step = field.strip("*()")
            field = (
                repr(_real(old) + _real(step)).upper()
                if "." in old + step
                else str(int(old or 0) + int(step))
            )
        card.append(old if field == "=" else field)
    return card


def _cards(lines: list[str]) -> Iterator[list[str]]:
    """Each card as its name and fields, with continuation lines joined."""
    begins = (i + 1 for i, line in enumerate(lines) if re.match(r"\s*BEGIN\s+BULK", line))
    card: list[str] = []
    for line in lines[next(begins, 0) :]:
        line = line.partition("$")[0].rstrip().expandtabs(8)
        if line.strip().startswith(("ENDDATA", "END BULK")):
            break
        if line.startswith("INCLUDE"):
            raise InputError("It has an INCLUDE line. Export the mesh as a single file.")
        if not line:
            continue
        head = (line.partition(",")[0] if "," in line else line[:8]).strip()
        count = 4 if "*" in head else 8
        if "," in line:
            fields = [field.strip() for field in line.split(",")[1:]]
            # Some writers put a whole long card on one line, without a continuation mark.
            if not (len(fields) > count and fields[count].isdecimal()):
                fields = (fields + [""] * count)[:count]
        else:
            width = 64 // count
            fields = [line[start : start + width].strip() for start in range(8, 72, width)]
        if head and head[0] not in "+*":
            if card:
                yield card
            card = [head.rstrip("* ")]
        card += fields
    if card:
        yield card
