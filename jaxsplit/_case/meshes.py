"""The [mesh] table of a case."""

import numpy as np

from .._mesh.mesh import Mesh
from .._mesh.meshing.cad import is_cad_file
from .document import Document, called_with
from .problems import ProblemReader

_SIZES = {"h", "length", "breaks", "radius", "inner_radius", "outer_radius", "width", "depth"}
_SIZES |= {"outline", "holes", "unit"}
# Their own side is called height. Any other 2D mesh is extruded by it.
_BRICKS = "rectangle", "box"


def mesh_of(document: Document) -> Mesh:
    table, mesh = document.tables.mesh, _body(document)
    if table.height is not None and table.shape not in _BRICKS:
        with document.at("mesh.height"):
            mesh = mesh.extruded(table.height)
    if table.names:
        with document.at("mesh.names"):
            mesh = mesh.renamed(table.names)
    reader = ProblemReader(document, mesh.dim)
    for kind in ("boundaries", "regions", "interfaces"):
        for name, text in getattr(table, kind).items():
            with document.at(key := f"mesh.{kind}.{name}"):
                mesh = mesh.with_parts(**{kind: {name: reader.predicate(key, text)}})
    return mesh


def _body(document: Document) -> Mesh:
    table = document.tables.mesh
    sizes = table.model_dump(include=_SIZES, exclude_none=True)
    if table.shape is not None and table.file is None and table.boundary_file is None:
        if table.shape in _BRICKS:
            sizes["height"] = table.height
        if table.shape == "interval" and table.length:
            sizes["breaks"] = [*sizes.get("breaks", ()), *_layer_faces(document, table.length)]
        with document.at("mesh"):
            return called_with(getattr(Mesh, table.shape), sizes, f"the shape {table.shape!r}")
    if table.file is not None and table.shape is None:
        with document.at("mesh.file"):
            path = document.file(table.file)
            if is_cad_file(path) and table.boundary_file is None:
                return called_with(Mesh.from_cad, sizes | {"path": path}, "a CAD file")
            if not sizes:
                tags = table.boundary_file and document.file(table.boundary_file)
                return Mesh.read(path, tags or None)
    raise document.error(
        "mesh", "give either a file of a mesh, a CAD file with h, or a shape with its h and sizes."
    )


def _layer_faces(document: Document, length: float) -> list[float]:
    """Where the regions of an interval end, so that cells end there too."""
    reader, x, faces = ProblemReader(document, 1), np.linspace(0, length, 2**16), []
    for name, text in document.tables.mesh.regions.items():
        inside = reader.predicate(f"mesh.regions.{name}", text)
        changes = np.flatnonzero(np.diff(inside(x[None]) & (x >= 0)))
        low, high = x[changes], x[changes + 1]
        for _ in range(40 * bool(len(changes))):
            before = inside([middle := (low + high) / 2]) == inside([low])
            low, high = np.where(before, middle, low), np.where(before, high, middle)
        faces += [float(f"{face:.12g}") for face in low if 1e-9 < face / length < 1 - 1e-9]
    return faces
