"""The program that runs Netgen: `python worker.py FOLDER` reads job.json and writes mesh.npz.

It imports nothing of jaxsplit, so that it starts quickly. A refusal goes to refusal.txt.
"""

import json
import signal
import sys
from pathlib import Path
from typing import Any

import numpy as np
from netgen import occ
from netgen.meshing import MeshingStep, NgException

# Open CASCADE's and Netgen's tolerances are absolute, and suit a body of about this size.
_SIZE = 100.0
_FLAT = 1e-6


class Refusal(Exception):
    pass


def polygon(rings: list[list[list[float]]]) -> Any:
    """The outline runs anticlockwise and the holes clockwise. Each edge is named by its number."""
    wires, count = [], 0
    for ring in rings:
        corners = [occ.Vertex(occ.Pnt(x, y, 0)) for x, y in ring]
        edges = [occ.Edge(a, b) for a, b in zip(corners, [*corners[1:], corners[0]], strict=True)]
        for edge in edges:
            edge.name, count = str(count), count + 1
        wires.append(occ.Wire(edges))
    face = occ.Face(wires[0])
    return occ.Face(face, wires) if len(wires) > 1 else face


def body_in(path: str) -> tuple[Any, int]:
    """With its dimension. Pieces that touch are glued, so that they share their nodes."""
    try:
        shape = occ.OCCGeometry(path).shape
    except Exception:
        raise Refusal("Open CASCADE cannot read it. Export it again, as STEP.") from None
    if not len(shape.faces):
        raise Refusal("It has no solid and no face. Export the body, or fill the sketch's outline.")
    dim = 3 if len(shape.solids) else 2
    extent = np.ptp(corners_of(shape), axis=0)
    if dim == 2 and extent[2] > _FLAT * extent.max() + 1e-6:
        raise Refusal(
            "It has faces but no solid: it is an open shell, or a flat body outside the xy-plane. "
            "Close the shell and make it a solid, or turn the flat body into that plane."
        )
    pieces = list(shape.solids if dim == 3 else shape.faces)
    return (occ.Glue(pieces) if len(pieces) > 1 else pieces[0]), dim


def corners_of(shape: Any) -> np.ndarray:
    return np.array([[p.x, p.y, p.z] for p in shape.bounding_box])


def mesh_of(shape: Any, dim: int, job: dict[str, Any]) -> dict[str, Any]:
    box = corners_of(shape)
    scale = 2.0 ** round(np.log2(_SIZE / np.ptp(box, axis=0).max()))
    size = job["sizes"][dim - 2] or np.ptp(box, axis=0).max() / 8
    volume = sum(abs(piece.mass) for piece in (shape.solids if dim == 3 else shape.faces))
    if (cells := job["density"][dim - 2] * volume / size**dim) > job["most_cells"][dim - 2]:
        return {"dim": dim, "too_many": cells}
    _allow(job["seconds"] + cells * job["seconds_per_cell"])
    shape = shape.Scale(occ.Pnt(0, 0, 0), scale)
    if dim == 2:
        shape = shape.Move((0, 0, -scale * box[:, 2].mean()))
    for kind, parts in (("solid", shape.solids), ("face", shape.faces), ("edge", shape.edges)):
        for number, part in enumerate(parts):
            part.name = part.name or f"{kind}{number}"
    options = {"maxh": size * scale, "curvaturesafety": job["per_radius"], "grading": 0.5}
    geometry = occ.OCCGeometry(shape, dim=dim)
    try:
        mesh = geometry.GenerateMesh(**options)
    except NgException:
        if dim == 3:
            require_closed(geometry.GenerateMesh(perfstepsend=MeshingStep.MESHSURFACE, **options))
        raise
    found = {"dim": dim, "points": mesh.Coordinates() / scale}
    elements = [mesh.Elements1D, mesh.Elements2D, mesh.Elements3D]
    for kind, own in (("cells", dim), ("facets", dim - 1)):
        table = elements[own - 1]().NumPy()
        found[kind] = table["nodes"][:, : own + 1] - 1
        found[f"{kind}_part"] = table["index"] - 1
        found[f"{kind}_names"] = np.array(mesh.GetRegionNames(dim=own), str)
    if not len(found["cells"]):
        raise Refusal("Netgen made no cells. Mend the faces, or try another h.")
    if degree := job["degrees"][dim - 2]:
        mesh.Curve(degree)
        reference = np.array(job["nodes"][dim - 2])[:, :dim].copy()
        curved = np.empty((len(found["cells"]), *reference.shape))
        mesh.CalcElementMapping(reference, curved)
        found["curved"] = curved / scale
    return found | {"volume": volume}


def require_closed(surface: Any) -> None:
    triangles = surface.Elements2D().NumPy()["nodes"][:, :3]
    edges = np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    if (np.unique(edges, axis=0, return_counts=True)[1] == 1).any():
        raise Refusal("Its solid is an open shell: a face is missing, or there is a gap. Close it.")


def _allow(seconds: float) -> None:
    """The signal ends this process even inside Netgen, and even if the caller is gone."""
    if hasattr(signal, "alarm"):
        signal.alarm(int(seconds) + 1)


def main(folder: Path) -> None:
    job = json.loads((folder / "job.json").read_text())
    _allow(job["seconds"])
    try:
        shape, dim = body_in(job["file"]) if "file" in job else (polygon(job["rings"]), 2)
        np.savez(folder / "mesh.npz", **mesh_of(shape, dim, job))
    except Refusal as refusal:
        (folder / "refusal.txt").write_text(str(refusal))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
