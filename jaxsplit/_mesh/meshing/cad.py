"""STEP and BREP files: their unit, and their meshes."""

import re
import shutil
import tempfile
from pathlib import Path

import numpy as np

from ..._errors import InputError, positive_number, shorten, suggest, warn
from ..simplex import equispaced_shape_functions, lattice
from ..source import MeshSource
from .process import CURVED_DEGREE, meshed

SUFFIXES = ".step", ".stp", ".brep", ".brp"
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254, "ft": 0.3048}
# Cells along a curve's radius. Where a curved cell folds, the next is tried.
_PER_RADIUS = 1.5, 2.5, 4.0
# Of a sound cell, the least Jacobian is more than this share of the largest.
_SOUND = 0.05


def format_of(path: Path) -> str | None:
    """By the file's first bytes."""
    with path.open("rb") as file:
        start = file.read(500)
    if b"ISO-10303-21;" in start:
        return "step"
    return "brep" if b"CASCADE Topology" in start else None


def is_cad_file(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES or (path.is_file() and format_of(path) is not None)


def cad(path: Path, unit: str, h: float | None) -> MeshSource:
    if not isinstance(unit, str) or unit not in _METRES:
        raise InputError(f"There is no unit {shorten(unit)}. {suggest(unit, _METRES)}")
    if (kind := format_of(path)) is None:
        raise InputError("It is neither STEP nor BREP. Export it as STEP.")
    h = None if h is None else positive_number("h", h)
    factor, note = 1.0, "A BREP file has no unit, so its lengths are taken as they are."
    if kind == "step":
        # Open CASCADE turns every STEP file's lengths into millimetres.
        factor = _METRES["mm"] / _METRES[unit]
        note = f"The file's unit is {_unit_of(path.read_bytes())}. The mesh and h are in {unit}."
    with tempfile.TemporaryDirectory() as folder:
        # Netgen goes by the extension.
        copy = str(shutil.copyfile(path, Path(folder, f"body.{kind}")))
        for per_radius in _PER_RADIUS:
            source = meshed({"file": copy}, h, factor, per_radius)
            if _is_sound(source.curved_nodes):
                break
        else:
            raise InputError("Some curved cells fold over. Use a smaller h.")
    extent = np.ptp(source.points, axis=0).max()
    if h is not None and h > 10 * extent:
        warn(f"h = {h:g} is far more than the body's size, {extent:.3g}. {note}")
    source.notes.append(note)
    return source


def _unit_of(text: bytes) -> str:
    """For the user to check; the conversion is Open CASCADE's."""
    if b"END-ISO-10303-21" not in text[-1000:]:
        raise InputError("It is cut off. Export or copy it again.")
    entities = b"".join(re.findall(rb"\([^;]{0,200}LENGTH_UNIT *\([^;]{0,200};", text))
    if named := re.search(rb"CONVERSION_BASED_UNIT\s*\(\s*'(\w{1,20})'", entities):
        return f"the {named[1].decode().lower()}"
    if metric := re.search(rb"SI_UNIT\s*\(\s*(?:\.(\w{1,8})\.|\$)\s*,\s*\.METRE\.", entities):
        return f"the {(metric[1] or b'').decode().lower()}metre"
    return "not stated, and taken for the millimetre"


def _is_sound(nodes: np.ndarray | None) -> bool:
    if nodes is None:
        return True
    dim = nodes.shape[2]
    slopes = equispaced_shape_functions(CURVED_DEGREE[dim], lattice(dim, 4) / 4)[1]
    jacobians = np.linalg.det(np.einsum("qkd,cki->cqid", slopes, nodes, optimize=True))
    return bool((jacobians.min(axis=1) > _SOUND * jacobians.max(axis=1)).all())
