"""Mesh files. Gmsh, Abaqus and Nastran have their own readers, because meshio loses groups
from valid files of those formats or misreads them; the other formats go through meshio."""

import os

from ... import _limits
from ..._errors import InputError
from ..source import MeshSource
from . import abaqus, gmsh, nastran, via_meshio

_READERS = {
    ".msh": gmsh.read,
    ".inp": abaqus.read,
    **dict.fromkeys((".bdf", ".nas", ".fem"), nastran.read),
    **dict.fromkeys(via_meshio.FORMATS, via_meshio.read),
}


def read_mesh_file(path: str | os.PathLike[str]) -> MeshSource:
    file = _limits.checked_file(path, "mesh file", _limits.MESH_FILE_BYTES)
    reader = _READERS.get(file.suffix.lower())
    if reader is None:
        raise InputError(
            f"Mesh file '{file}' has the unsupported extension {file.suffix!r}. "
            f"Export the mesh as one of: {', '.join(_READERS)}."
        )
    _limits.require_memory(f"Reading '{file}'", 8 * file.stat().st_size, "Use a coarser mesh.")
    try:
        return reader(file).to_source()
    except InputError as error:
        raise InputError(f"Mesh file '{file}': {error}") from None
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError(
            f"Mesh file '{file}' is damaged or cut off ({str(error)[:200]}). Export it again."
        ) from None
