"""Checks and repairs that turn any arrays of points and cells into a valid mesh."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from .._errors import InputError, real_array
from . import topology
from .bodies import check_bodies, place_of
from .simplex import lattice

# Every tolerance is relative to a length of the mesh, so units do not matter.
FLAT = 1e-9
_ZERO_SIZE = 1e-12

NOT_PLANAR = (
    "The triangles do not lie in a plane of constant z: this is a shell or a tilted plane. "
    "Rotate a flat body into the xy-plane, or fill a solid with tetrahedra."
)


@dataclass(frozen=True)
class CleanMesh:
    points: np.ndarray
    cells: np.ndarray
    boundary_faces: np.ndarray  # cell * corners + the corner that the facet leaves out
    curved_nodes: np.ndarray | None  # (cells, lattice nodes, dim), from high-order cells
    curved_degree: int
    new_vertex: np.ndarray  # per input point, -1 if dropped
    new_cell: np.ndarray  # per input cell
    notes: list[str]


def clean(points: Any, cells: Any, trusted: bool) -> CleanMesh:
    notes: list[str] = []
    points, cells = _as_arrays(points, cells)
    points, degree = _fit_dimension(points, cells, notes)
    corners = points.shape[1] + 1

    labels = topology.label_rows(np.sort(cells[:, :corners], axis=1))
    first = np.unique(labels, return_index=True)[1]
    kept, new_cell = topology.compact(first[labels])
    if len(kept) < len(cells):
        notes.append(f"Dropped {len(cells) - len(kept)} repeated cell(s).")
        cells = cells[kept]

    if unused := len(points) - len(topology.compact(cells)[0]):
        notes.append(f"Dropped {unused} unused node(s).")
    used, corner_cells = topology.compact(cells[:, :corners])
    new_vertex = np.full(len(points), -1)
    new_vertex[used] = np.arange(len(used))
    vertices = points[used]

    volumes = _check_sizes(vertices, corner_cells, notes)
    boundary_faces, face_labels = _boundary_faces(vertices, corner_cells, np.sign(volumes))
    curved_nodes = None
    if degree > 1:
        curved_nodes = _in_lattice_order(points[cells], degree)
        notes.append(f"Kept the order-{degree} geometry for elements of degree 2 and higher.")
    if not trusted:
        notes += check_bodies(vertices, corner_cells, face_labels, boundary_faces)
    return CleanMesh(
        vertices, corner_cells, boundary_faces, curved_nodes, degree, new_vertex, new_cell, notes
    )


def _as_arrays(points: Any, cells: Any) -> tuple[np.ndarray, np.ndarray]:
    points, cells = real_array("points", points), real_array("cells", cells)
    if points.size == 0 or cells.size == 0:
        raise InputError("The mesh is empty: give it points and cells.")
    if points.ndim != 2 or points.shape[1] not in (1, 2, 3):
        raise InputError(f"points must have shape (n, 1), (n, 2) or (n, 3), not {points.shape}.")
    if cells.ndim != 2:
        raise InputError(f"cells must have shape (cells, corners), not {cells.shape}.")
    bad = ~((cells >= 0) & (cells < len(points)) & (cells == np.floor(cells)))
    if bad.any():
        cell = int(np.argmax(bad.any(axis=1)))
        raise InputError(
            f"cells has a bad index: cell {cell} refers to node {cells[bad][0]:g}, but indices "
            f"must be whole numbers from 0 to {len(points) - 1}. Number the nodes from 0."
        )
    # Products of three lengths must stay within the range of float64.
    bad = ~(np.abs(points) < 1e90).all(axis=1)
    if bad.any():
        node = int(np.argmax(bad))
        raise InputError(
            f"points has non-finite or enormous coordinates: node {node} is at "
            f"{place_of(points[node])}. Repair or regenerate the mesh."
        )
    return points, cells.astype(np.int64)


def degree_of(nodes: int, dim: int) -> int | None:
    return next((k for k in range(1, 11) if math.comb(k + dim, dim) == nodes), None)


def _fit_dimension(
    points: np.ndarray, cells: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, int]:
    """Drop a constant z column from triangles. Also returns the cells' polynomial order."""
    nodes = cells.shape[1]
    if points.shape[1] == 3:
        extent = np.ptp(points[topology.compact(cells)[0]], axis=0)
        flat = extent[2] <= FLAT * extent.max()
        if not flat and (degree := degree_of(nodes, 3)):
            return points, degree
        if flat:
            notes.append("Dropped the constant z column.")
            points = points[:, :2]
        elif degree_of(nodes, 2):
            raise InputError(NOT_PLANAR)
    if points.shape[1] < 3 and (degree := degree_of(nodes, points.shape[1])):
        return points, degree
    kind = {4: "quadrilaterals or flat tetrahedra", 8: "hexahedra"}.get(nodes, "not simplices")
    raise InputError(
        f"cells with {nodes} nodes in {points.shape[1]}D are {kind}. "
        "Mesh the body with triangles (2D) or tetrahedra (3D)."
    )


def _check_sizes(points: np.ndarray, cells: np.ndarray, notes: list[str]) -> np.ndarray:
    volumes = topology.signed_volumes(points, cells)
    edges = topology.longest_edges(points, cells)
    # Far from the origin, rounding of the coordinates alone gives a flat cell some height.
    least_height = np.maximum(_ZERO_SIZE * edges, np.finfo(float).eps * np.abs(points).max())
    flat = np.abs(volumes) <= least_height * edges ** (points.shape[1] - 1)
    if flat.any():
        cell = int(np.argmax(flat))
        raise InputError(
            f"{flat.sum()} cell(s) are degenerate, with zero size; the first is cell {cell} near "
            f"{place_of(points[cells[cell]].mean(axis=0))}. Remove them or remesh."
        )
    if negative := int((volumes < 0).sum()):
        notes.append(f"Ignored the negative orientation of {negative} of {len(cells)} cells.")
    return volumes


def _boundary_faces(
    points: np.ndarray, cells: np.ndarray, orientation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Also a number for every face, which is the same from both of its sides."""
    corners = cells.shape[1]
    faces = topology.faces(cells).reshape(-1, corners - 1)
    labels = topology.label_rows(np.sort(faces, axis=1))
    neighbours = np.bincount(labels)[labels]
    if neighbours.max() > 2:
        face = int(np.argmax(neighbours))
        raise InputError(
            f"The mesh is non-manifold: the facet at {place_of(points[faces[face]].mean(axis=0))} "
            f"belongs to {neighbours[face]} cells, not 1 or 2. Remove the overlapping cells."
        )
    # Two cells on opposite sides of a facet give it opposite orientations.
    side = (orientation[:, None] * (-1) ** np.arange(corners)).ravel()
    for a, b in combinations(range(corners - 1), 2):
        side *= np.sign(faces[:, b] - faces[:, a])
    folded = np.abs(np.bincount(labels, side))[labels] > 1
    if folded.any():
        place = place_of(points[faces[np.argmax(folded)]].mean(axis=0))
        raise InputError(
            f"The mesh is tangled: cells overlap at the facet near {place}. Remesh there."
        )
    return np.flatnonzero(neighbours == 1), labels


def _in_lattice_order(nodes: np.ndarray, degree: int) -> np.ndarray:
    """Reorder high-order nodes by where they sit, since each format has its own convention."""
    corners = nodes.shape[2] + 1
    sample = nodes[:: max(1, len(nodes) // 1000)]
    offsets = sample - sample[:, :1]
    reference = np.median(offsets @ np.linalg.inv(offsets[:, 1:corners]), axis=0)
    wanted = lattice(corners - 1, degree)[:, 1:] / degree
    distance = np.linalg.norm(wanted[corners:, None] - reference[None, corners:], axis=2)
    from scipy.optimize import linear_sum_assignment  # slow to import

    order = linear_sum_assignment(distance**2)[1]
    return nodes[:, np.concatenate([np.arange(corners), corners + order])]
