"""The formats that meshio reads reliably."""

import contextlib
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._errors import InputError
from ..source import Group
from .content import Block, FileContent, groups_by_tag

# Extension → meshio's module. Its `read` raises, where `meshio.read` would exit the process.
FORMATS = {
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".mesh": "medit",
    ".meshb": "medit",
    ".med": "med",
    ".xml": "dolfin",
    ".stl": "stl",
    ".obj": "obj",
}
_SHAPES = {
    "vertex": "point",
    "line": "line",
    "curve": "line",
    "triangle": "triangle",
    "quad": "quadrilateral",
    "polygon": "polygon",
    "tetra": "tetrahedron",
    "hexa": "hexahedron",
    "wedge": "wedge",
    "pyramid": "pyramid",
}
# Integer cell data under these names holds the numbers of parts.
_TAG_ARRAYS = (
    "gmsh:physical",
    "medit:ref",
    "cell_tags",
    "CellEntityIds",
    "material",
    "attribute",
    "region",
    "name_to_read",
)


def read(path: Path) -> FileContent:
    import meshio

    with path.open("rb") as file:
        if file.read(4) == b"MFEM":
            raise InputError("It is in MFEM's own format, not Medit's. Export it as VTK or Gmsh.")
    module = FORMATS[path.suffix.lower()]
    printed = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
            warnings.catch_warnings(action="ignore"),
        ):
            mesh = getattr(meshio, module).read(str(path))
    except (Exception, SystemExit) as error:  # meshio raises every kind on a damaged file
        raise ValueError(f"not valid {module}: {error or type(error).__name__}") from None
    if "cannot handle" in (complaint := " ".join(printed.getvalue().split())):
        raise InputError(
            f"It has unsupported cells ({complaint[:200]}). Use triangles or tetrahedra."
        )

    blocks = []
    for index, block in enumerate(mesh.cells):
        shape = next((s for key, s in _SHAPES.items() if key in block.type.lower()), "polyhedron")
        nodes = np.zeros((len(block), 1)) if shape == "polyhedron" else np.asarray(block.data)
        if not ((nodes >= 0) & (nodes < len(mesh.points))).all():
            raise ValueError("a cell has a bad node index")
        blocks.append(Block(shape, nodes.astype(np.int64), _groups(mesh, index)))
    return FileContent(np.asarray(mesh.points, np.float64), blocks)


def _groups(mesh: Any, block: int) -> list[Group]:
    name = next((name for name in _TAG_ARRAYS if name in mesh.cell_data), None)
    if name is None:
        return []
    tags = np.asarray(mesh.cell_data[name][block]).ravel()
    if len(tags) != len(mesh.cells[block]) or not (tags == np.floor(tags)).all():
        return []
    groups = groups_by_tag(tags)
    # MED numbers families, and each family belongs to named groups.
    families = getattr(mesh, "cell_tags", {})
    return [
        group._replace(name=name)
        for group in groups
        for name in families.get(group.tag) or [group.name]
    ]
