"""Netgen in a process of its own, so that it can neither hang nor crash this one."""

import json
import signal
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from ... import _limits
from ..._errors import InputError, shorten
from ..simplex import lattice, node_numbers
from ..source import Group, MeshSource
from ..topology import oriented

WORKER = Path(__file__).with_name("worker.py")
# The polynomials that follow curved faces; no element has a higher degree.
CURVED_DEGREE = {2: 9, 3: 6}
# Netgen is stopped after so long. It usually makes over 5,000 cells a second.
SECONDS, _SECONDS_PER_CELL = 60, 2e-3
# Measured: the longest edge over the size that Netgen aims at; the cells per that size's square or
# cube; and the bytes per cell, with curved nodes.
_LONGEST_EDGE, _DENSITY, _BYTES = {2: 1.45, 3: 2.0}, {2: 2.3, 3: 5.0}, {2: 4000, 3: 9000}
_REMEDY = "Try another h, or remove slivers and tiny details from the geometry."


def meshed(
    geometry: dict[str, Any], h: float | None, unit: float = 1.0, per_radius: float = 1.5
) -> MeshSource:
    """`geometry` has a "file" or "rings", with lengths in that `unit` of h.

    Without h, it follows from the body's size. A curve gets `per_radius` cells along its radius.
    """
    dims, curved = (2, 3), "file" in geometry
    job = geometry | {
        "sizes": [h and h / unit / _LONGEST_EDGE[dim] for dim in dims],
        "density": [_DENSITY[dim] for dim in dims],
        "most_cells": [min(_limits.CELLS, _limits.host_memory() / _BYTES[dim]) for dim in dims],
        "degrees": [CURVED_DEGREE[dim] * curved for dim in dims],
        "nodes": [(lattice(dim, CURVED_DEGREE[dim]) / CURVED_DEGREE[dim]).tolist() for dim in dims],
        "per_radius": per_radius,
        "seconds": SECONDS,
        "seconds_per_cell": _SECONDS_PER_CELL,
    }
    found = _run(job)
    dim = int(found["dim"])
    if "too_many" in found:
        count = float(found["too_many"])
        raise InputError(
            f"h = {h:g} would give about {count:.2g} cells, which need "
            f"{_limits.format_bytes(count * _BYTES[dim])} of memory, more than there is. Use a "
            "larger h, in the same unit as the mesh."
        )
    points, cells = unit * found["points"][:, :dim], found["cells"].astype(int)
    source = MeshSource(points, cells, exact=True, remeshed=True, trusted=not curved)
    for name, members in _by_name(found, "cells"):
        source.regions.append(Group(name, members))
    for name, members in _by_name(found, "facets"):
        source.boundaries.append(Group(name, found["facets"][members].astype(int)))
    source.cells = oriented(points, cells)
    if curved:
        source.curved_nodes = _curved_nodes(source, cells, unit * found["curved"])
    return source


def _by_name(found: dict[str, np.ndarray], kind: str) -> list[tuple[str, np.ndarray]]:
    parts, names = found[f"{kind}_part"], found[f"{kind}_names"]
    return [(str(names[part]), np.flatnonzero(parts == part)) for part in np.unique(parts)]


def _curved_nodes(source: MeshSource, cells: np.ndarray, nodes: np.ndarray) -> np.ndarray | None:
    """Those of `cells`, for the source's own order of the corners; `None` if all are straight."""
    dim = nodes.shape[2]
    degree, weights = CURVED_DEGREE[dim], lattice(dim, CURVED_DEGREE[dim])
    extent = np.ptp(source.points, axis=0).max()
    if abs(nodes - weights / degree @ source.points[cells]).max() < 1e-10 * extent:
        return None
    orders = (cells[:, :, None] == source.cells[:, None]).argmax(axis=2)
    for order in np.unique(orders, axis=0):
        own = (orders == order).all(axis=1)
        nodes[own] = nodes[own][:, node_numbers(dim, degree, weights[:, order])]
    return nodes


def _run(job: dict[str, Any]) -> dict[str, np.ndarray]:
    if find_spec("netgen") is None:
        raise InputError('Meshing needs Netgen. Install it: pip install "jaxsplit[meshing]".')
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "job.json").write_text(json.dumps(job))
        # Where there are signals, the worker ends itself, after a time that suits the body.
        limit = None if hasattr(signal, "alarm") else 30 * SECONDS
        command = [sys.executable, "-P", str(WORKER), name]
        try:
            done = subprocess.run(command, capture_output=True, cwd=folder, timeout=limit)
        except subprocess.TimeoutExpired:
            done = None
        if done is None or (limit is None and done.returncode == -signal.SIGALRM):
            raise InputError(f"Netgen took too long, and was stopped. {_REMEDY}")
        if (folder / "refusal.txt").exists():
            raise InputError((folder / "refusal.txt").read_text())
        if done.returncode or not (folder / "mesh.npz").exists():
            lines = done.stderr.decode(errors="replace").strip().splitlines()
            said = shorten(lines[-1], 200) if lines else f"status {done.returncode}"
            raise InputError(f"Netgen failed ({said}). {_REMEDY}")
        with np.load(folder / "mesh.npz") as arrays:
            return dict(arrays)
