"""Mesh files. Most formats have a reader of their own, because meshio loses groups or pieces
of their valid files, refuses them, or unpacks them without a limit."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ... import _limits
from ..._errors import InputError, shorten
from ..meshing import cad
from ..source import MeshSource
from . import (
    abaqus,
    dolfin,
    exodus,
    gmsh,
    med,
    medit,
    nastran,
    netgen,
    obj,
    plain,
    universal,
    via_meshio,
    vtk_legacy,
    vtu,
    xdmf,
)
from .content import FileContent

_READERS = {
    ".msh": gmsh.read,
    ".inp": abaqus.read,
    **dict.fromkeys((".bdf", ".nas", ".fem"), nastran.read),
    ".vtk": vtk_legacy.read,
    **dict.fromkeys((".vtu", ".pvtu"), vtu.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    ".xml": dolfin.read,
    ".mesh": medit.read,
    ".med": med.read,
    ".unv": universal.read,
    **dict.fromkeys((".vol", ".vol.gz"), netgen.read),
    **dict.fromkeys((".e", ".exo", ".ex2", ".g", ".gen"), exodus.read),
    ".obj": obj.read,
    ".su2": plain.read_su2,
    **dict.fromkeys((".ele", ".node"), plain.read_triangle),
    **dict.fromkeys(via_meshio.FORMATS, via_meshio.read),
}
# What a format's first bytes hold. That counts before the extension, which many formats share.
_MARKS = {
    rb"\A\s*\$MeshFormat": gmsh.read,
    rb"(?i)\A# vtk DataFile": vtk_legacy.read,
    rb"\A[^\0]{0,500}<VTKFile[^>]*UnstructuredGrid": vtu.read,
    rb"\A[^\0]{0,500}<Xdmf": xdmf.read,
    rb"\A[^\0]{0,500}<dolfin": dolfin.read,
    rb"\A\s*MeshVersionFormatted": medit.read,
    rb"(?m)^NDIME *=": plain.read_su2,
    rb"(?im)^\*NODE *(,|\r?$)": abaqus.read,
    rb"(?im)^(BEGIN +BULK|GRID\*? *,? *[0-9]+[ ,])": nastran.read,
}
_SNIFFED, _HDF5 = 50_000, (".h5", ".hdf5")
_OTHERS = {
    cad.SUFFIXES: "a geometry, not a mesh. Mesh it by Mesh.from_cad, or in a case by giving h",
    (".iges", ".igs"): "a geometry, not a mesh. Export it as STEP, for Mesh.from_cad",
    (".geo",): "a script of Gmsh. Mesh it first: gmsh -3 -order 2 FILE, or -2 for a flat body",
    (".vtp", ".vts", ".vtr", ".vti", ".vtm", ".pvd", ".vtkhdf", ".bp"): (
        "a ParaView file. Save it there as .vtu, after Merge Blocks or Append Datasets"
    ),
    _HDF5: "HDF5. Read the .xdmf file that belongs to it",
    (".mphtxt", ".mphbin", ".mph"): "COMSOL's format. Export the mesh there as Nastran",
    (".cdb", ".k", ".key"): "an Ansys or LS-DYNA deck. Export the mesh as Abaqus or Nastran",
    (".cgns",): "CGNS. Convert it: gmsh FILE -save -o mesh.msh",
}


def extension(path: Path) -> str:
    return ".vol.gz" if path.name.lower().endswith(".vol.gz") else path.suffix.lower()


def is_mesh_file(path: Path) -> bool:
    """Or a geometry; but no file of measurements."""
    suffix = extension(path)
    if path.is_file() and _by_content(path) is not None:
        return True
    return suffix != ".unv" and any(
        suffix in known for known in (_READERS, *_OTHERS) if known != _HDF5
    )


def read_mesh_file(
    path: str | os.PathLike[str], boundary_file: str | os.PathLike[str] | None
) -> MeshSource:
    with _reading(path) as file:
        content = _reader(file)(file)
    if boundary_file is not None:
        with _reading(boundary_file) as file:
            if extension(file) == ".xml" == extension(Path(path)):
                dolfin.add_tags(content, file)
            else:
                content.take_labels(_reader(file)(file))
    with _reading(path):
        return content.to_source()


def _by_content(file: Path) -> Callable[[Path], FileContent] | None:
    with file.open("rb") as opened:
        start = opened.read(_SNIFFED)
        if re.match(rb"\s*-1 *[\r\n]", start):  # a universal file may hold either
            opened.seek(0)
            return universal.read if any(line.strip() == b"2412" for line in opened) else None
    if start.startswith(b"MATLAB 5"):
        return plain.read_matlab if plain.is_matlab_mesh(file) else None
    if extension(file) == ".msh" and medit.is_freefem(start[:200]):
        return medit.read_freefem
    return next((read for mark, read in _MARKS.items() if re.search(mark, start)), None)


def _reader(file: Path) -> Callable[[Path], FileContent]:
    suffix = extension(file)
    if (read := _by_content(file) or _READERS.get(suffix)) is not None:
        return read
    other = "of no format that is known. Export it as Gmsh, VTU, Abaqus or Nastran"
    what = next((text for suffixes, text in _OTHERS.items() if suffix in suffixes), other)
    raise InputError(
        f"The extension {shorten(suffix)} is unsupported: it is {what}. These are read: "
        f"{', '.join(_READERS)}."
    )


@contextmanager
def _reading(path: str | os.PathLike[str]) -> Iterator[Path]:
    file = _limits.checked_file(path, "mesh file", _limits.MESH_FILE_BYTES)
    _limits.require_memory(f"Reading '{file}'", 8 * file.stat().st_size, "Use a coarser mesh.")
    try:
        with np.errstate(all="ignore"):
            yield file
    except InputError as error:
        raise InputError(f"Mesh file '{file}': {error}") from None
    except (ValueError, IndexError, OverflowError, RecursionError) as error:
        reason = str(error)[:200] or type(error).__name__
        raise InputError(
            f"Mesh file '{file}' is damaged or cut off ({reason}). Export it again."
        ) from None
