"""A ParaView series: one VTU file per part and frame, and a PVD file that lists them."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import meshio
import numpy as np

from .._fem.sampling import Sampling
from .._space.space import Space
from .files import replacing

_CELL_TYPES = {1: "line", 2: "triangle", 3: "tetra"}


class ParaViewSeries:
    """`name.pvd`, with its files in the folder `name`. Curved cells are cut into straight ones."""

    def __init__(self, folder: Path, name: str, space: Space) -> None:
        self._folder, self._name, host = folder, name, space._host
        parts = {"bulk": host.bulk, "surface": host.surface, "flux": host.trace}
        self._samplings = {name: Sampling.of(part.elements) for name, part in parts.items()}
        self._nodes = len(space.points)

    @staticmethod
    def patterns(name: str) -> list[str]:
        return [f"{name}.pvd", *(f"{name}/{part}-*.vtu" for part in ("bulk", "surface", "flux"))]

    def write_frame(self, number: int, parts: Mapping[str, Mapping[str, Any]]) -> None:
        """`parts` maps "bulk", "surface" or "flux" to values by name."""
        (self._folder / self._name).mkdir(exist_ok=True)
        for part in self._present(parts):
            sampling = self._samplings[part]
            points = np.pad(sampling.points, [(0, 0), (0, 3 - sampling.points.shape[1])])
            cells = [(_CELL_TYPES[sampling.cells.shape[1] - 1], sampling.cells.astype(np.int32))]
            values = {name: sampling.values(array) for name, array in parts[part].items()}
            with replacing(self._folder / self._file(part, number)) as temporary:
                meshio.vtu.write(temporary, meshio.Mesh(points, cells, point_data=values))

    def read_frame(self, number: int, name: str) -> np.ndarray:
        """The values at `space.points`."""
        frame = meshio.vtu.read(self._folder / self._file("bulk", number))
        return frame.point_data[name][: self._nodes]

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
        return [part for part in parts if len(self._samplings[part].cells)]

    def _file(self, part: str, number: int) -> str:
        return f"{self._name}/{part}-{number:06d}.vtu"
