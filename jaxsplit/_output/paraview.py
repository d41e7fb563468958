"""A ParaView series: one VTU file per part and frame, and a PVD file that lists them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from .._space.space import Space
from .files import replacing

_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}


class ParaViewSeries:
    """`name.pvd`, with its files in the folder `name`. Curved cells are cut into straight ones."""

    def __init__(self, folder: Path, name: str, space: Space) -> None:
        self._folder, self._name, host = folder, name, space._host
        parts = {"bulk": host.bulk, "surface": host.surface, "flux": host.trace}
        self._elements = {name: assembly.elements for name, assembly in parts.items()}
        self._cells = {name: elements.straight_cells() for name, elements in self._elements.items()}

    @staticmethod
    def patterns(name: str) -> list[str]:
        return [f"{name}.pvd", *(f"{name}/{part}-*.vtu" for part in ("bulk", "surface", "flux"))]

    def write_frame(self, number: int, parts: Mapping[str, Mapping[str, Any]]) -> None:
        """`parts` maps "bulk", "surface" or "flux" to values by name."""
        (self._folder / self._name).mkdir(exist_ok=True)
        for part in self._present(parts):
            elements = self._elements[part]
            points = np.pad(elements.points, [(0, 0), (0, 3 - elements.points.shape[1])])
            cells = [(_CELL_TYPES[elements.dim], self._cells[part].astype(np.int32))]
            values = {name: np.asarray(array) for name, array in parts[part].items()}
            with replacing(self._folder / self._file(part, number)) as temporary:
                meshio.vtu.write(temporary, meshio.Mesh(points, cells, point_data=values))

    def read_frame(self, number: int, name: str) -> np.ndarray:
        return meshio.vtu.read(self._folder / self._file("bulk", number)).point_data[name]

    def write_index(self, frames: Iterable[tuple[int, float]], parts: Iterable[str]) -> None:
        """`frames` holds each frame's number and time."""
        root = ElementTree.Element("VTKFile", type="Collection", version="1.0")
        collection, present = ElementTree.SubElement(root, "Collection"), self._present(parts)
        for number, time in frames:
            for index, part in enumerate(present):
                entry = {"timestep": repr(float(time)), "part": str(index), "name": part}
                ElementTree.SubElement(collection, "DataSet", entry, file=self._file(part, number))
        ElementTree.indent(root)
        with replacing(self._folder / f"{self._name}.pvd") as temporary:
            ElementTree.ElementTree(root).write(temporary, encoding="utf-8", xml_declaration=True)

    def _present(self, parts: Iterable[str]) -> list[str]:
        return [part for part in parts if len(self._cells[part])]

    def _file(self, part: str, number: int) -> str:
        return f"{self._name}/{part}-{number:06d}.vtu"
