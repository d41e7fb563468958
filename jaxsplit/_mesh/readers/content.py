"""The blocks of elements in a file, and their reduction to one body with named parts."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..cleanup import FLAT, NOT_PLANAR
from ..source import Group, MeshSource

SIMPLICES = {1: "line", 2: "triangle", 3: "tetrahedron"}
DIMENSIONS = {
    "point": 0,
    "line": 1,
    "triangle": 2,
    "quadrilateral": 2,
    "polygon": 2,
    "tetrahedron": 3,
    "hexahedron": 3,
    "wedge": 3,
    "pyramid": 3,
    "polyhedron": 3,
}
_COMPLETE = {2: (3, 6, 10, 15, 21, 28, 36, 45, 55, 66), 3: (4, 10, 20, 35, 56, 84, 120, 165)}


class Block(NamedTuple):
    shape: str  # a key of DIMENSIONS
    nodes: np.ndarray  # (elements, nodes), as indices into the points, corners first
    groups: list[Group]  # members index this block's elements


@dataclass
class FileContent:
    points: np.ndarray
    blocks: list[Block]
    notes: list[str] = field(default_factory=list)

    def to_source(self) -> MeshSource:
        blocks = [block for block in self.blocks if len(block.nodes)]
        dim = max((DIMENSIONS[block.shape] for block in blocks), default=0)
        if len(self.points) == 0 or dim < 2:
            raise InputError(
                "It has no triangles or tetrahedra, so the mesh is empty. Mesh the surface or "
                "volume; in Gmsh, also put it in a physical group, or it is not saved."
            )
        body = [block for block in blocks if DIMENSIONS[block.shape] == dim]
        _refuse_other_shapes(body, dim)

        widths = {block.nodes.shape[1] for block in body}
        width = max(widths)
        if len(widths) > 1 or width not in _COMPLETE[dim]:
            width = dim + 1
            self.notes.append("Used only the corners: the cells' order is mixed or incomplete.")
        cells = np.vstack([block.nodes[:, :width] for block in body])
        if cells.min() >= 0 and cells.max() < len(self.points):
            self._check_dimension(cells, dim)
        source = MeshSource(self.points, cells, notes=self.notes)
        offset = 0
        for block in body:
            source.regions += [g._replace(members=g.members + offset) for g in block.groups]
            offset += len(block.nodes)
        for block in blocks:
            if block.shape == SIMPLICES[dim - 1]:
                corners = block.nodes[:, :dim]
                source.boundaries += [g._replace(members=corners[g.members]) for g in block.groups]
        return source

    def _check_dimension(self, cells: np.ndarray, dim: int) -> None:
        """Ten nodes are a cubic triangle or a quadratic tetrahedron; only the file knows which."""
        if cells.shape[1] == 10 and self.points.shape[1] == 3:
            extent = np.ptp(self.points[np.unique(cells)], axis=0)
            if (extent[2] <= FLAT * extent.max()) != (dim == 2):
                raise InputError(NOT_PLANAR if dim == 2 else "Its tetrahedra are flat. Remesh.")


def _refuse_other_shapes(body: list[Block], dim: int) -> None:
    counts: Counter[str] = Counter()
    for block in body:
        if block.shape != SIMPLICES[dim]:
            counts[block.shape] += len(block.nodes)
    if counts:
        found = " and ".join(f"{count} {shape} cell(s)" for shape, count in counts.items())
        raise InputError(
            f"It has {found}, but only triangles and tetrahedra are supported. "
            "Remesh with those (in Gmsh, turn off Recombine)."
        )


class Numbering:
    """Turns the labels that a file gives its nodes into positions."""

    def __init__(self, labels: np.ndarray) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order]
        repeated = self._sorted[1:][np.diff(self._sorted) == 0]
        if len(repeated):
            raise InputError(f"Node {repeated[0]} is defined twice. Renumber the nodes.")

    def __call__(self, labels: np.ndarray) -> np.ndarray:
        if len(self._sorted) == 0:
            raise InputError("It has no nodes, so the mesh is empty. Export it with coordinates.")
        found = np.searchsorted(self._sorted, labels).clip(max=len(self._sorted) - 1)
        missing = self._sorted[found] != labels
        if missing.any():
            raise InputError(
                f"An element refers to node {labels[missing][0]}, which the file does not "
                "define. The file is damaged or cut off; export it again."
            )
        return self._order[found]


def groups_by_tag(tags: np.ndarray, names: dict[int, str] | None = None) -> list[Group]:
    """One group per distinct non-zero tag, named by its number unless `names` has a name."""
    order = np.argsort(tags, kind="stable")
    values, starts = np.unique(tags[order], return_index=True)
    return [
        Group((names or {}).get(int(tag), str(int(tag))), members, int(tag))
        for tag, members in zip(values, np.split(order, starts[1:]), strict=False)
        if tag != 0
    ]
