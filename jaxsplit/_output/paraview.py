"""A ParaView series: one VTU file per part and frame, and a PVD file that lists them."""

import base64
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .._fem.sampling import Sampling
from .._space.space import Space
from .files import replacing

# VTK's numbers for points, lines, triangles and tetrahedra, by their corners.
_CELL_TYPES = {1: 1, 2: 3, 3: 5, 4: 10}
_BLOCK = 2**20
_CLOSING = "</PointData></Piece></UnstructuredGrid></VTKFile>\n"


class ParaViewSeries:
    """`name.pvd`, with its files in the folder `name`. Curved cells are cut into straight ones."""

    def __init__(self, folder: Path, name: str, space: Space) -> None:
        self._folder, self._name, host = folder, name, space._host
        parts = {"bulk": host.bulk, "surface": host.surface, "flux": host.trace}
        self._samplings = {name: Sampling.of(part.elements) for name, part in parts.items()}
        self._nodes, self._openings = len(space.points), dict[str, str]()

    @staticmethod
    def patterns(name: str) -> list[str]:
        return [f"{name}.pvd", *(f"{name}/{part}-*.vtu" for part in ("bulk", "surface", "flux"))]

    def write_frame(self, number: int, parts: Mapping[str, Mapping[str, Any]]) -> None:
        """`parts` maps "bulk", "surface" or "flux" to values by name."""
        (self._folder / self._name).mkdir(exist_ok=True)
        for part in self._present(parts):
            sampling = self._samplings[part]
            if part not in self._openings:
                self._openings[part] = _opening(sampling)
            arrays = (_array(name, sampling.values(x)) for name, x in parts[part].items())
            with replacing(self._folder / self._file(part, number)) as temporary:
                temporary.write_text(self._openings[part] + "".join(arrays) + _CLOSING, "ascii")

    def read_frame(self, number: int, name: str) -> np.ndarray:
        """The values at `space.points`."""
        import meshio  # slow to import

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


def _opening(sampling: Sampling) -> str:
    """What all frames of a part share. meshio would compress it anew for each."""
    points, (count, corners) = sampling.points, sampling.cells.shape
    return (
        '<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
        'byte_order="LittleEndian" header_type="UInt64" compressor="vtkZLibDataCompressor">'
        f'<UnstructuredGrid><Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}"><Points>'
        + _array("Points", np.pad(points, [(0, 0), (0, 3 - points.shape[1])]))
        + "</Points><Cells>"
        + _array("connectivity", sampling.cells.ravel().astype(np.int64))
        + _array("offsets", corners * np.arange(1, count + 1, dtype=np.int64))
        + _array("types", np.full(count, _CELL_TYPES[corners], np.uint8))
        + "</Cells><PointData>"
    )


def _array(name: str, values: np.ndarray) -> str:
    data = values.astype(values.dtype.newbyteorder("<")).tobytes()
    blocks = [zlib.compress(data[i : i + _BLOCK], 1) for i in range(0, len(data), _BLOCK)]
    sizes = np.array([len(blocks), _BLOCK, len(data) % _BLOCK, *map(len, blocks)], "<u8")
    text = (base64.b64encode(sizes.tobytes()) + base64.b64encode(b"".join(blocks))).decode()
    width = f' NumberOfComponents="{values.shape[1]}"' if values.ndim == 2 else ""
    kind = values.dtype.name.capitalize().replace("Ui", "UI")
    return f'<DataArray type="{kind}" Name="{name}"{width} format="binary">{text}</DataArray>\n'
