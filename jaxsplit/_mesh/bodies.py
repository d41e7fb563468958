"""Separate bodies in one mesh, and places where cells overlap or touch without sharing nodes."""

from itertools import chain

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._errors import shorten, warn
from . import topology

_COINCIDENT = 1e-6
# In a cell's barycentric coordinates.
_TOUCHING = 1e-4
_CHUNK, _PAIRS_PER_CELL = 20_000, 200
_REMEDY = "(in Gmsh: Coherence, or BooleanFragments)"


def check_bodies(
    points: np.ndarray, cells: np.ndarray, face_labels: np.ndarray, boundary: np.ndarray
) -> list[str]:
    """Returns notes, and warns. `boundary` indexes the faces of all cells."""
    corners = cells.shape[1]
    touches = topology.incidence(face_labels.reshape(-1, corners), face_labels.max() + 1)
    count, body = connected_components(touches @ touches.T, directed=False)
    notes, owners = [], boundary // corners
    facets = topology.faces(cells[owners])[np.arange(len(owners)), boundary % corners]
    if count > 1:
        sizes = sorted(np.bincount(body).tolist(), reverse=True)
        notes.append(f"The mesh has {count} separate bodies, of {shorten(sizes)} cells.")
    centres = points[facets].mean(axis=1)
    # Within one body, only cells on the boundary can meet it again.
    tested = np.arange(len(cells)) if count > 1 else np.unique(owners)
    depth, facet = _deepest(points, cells, tested, centres, owners)
    message = _coincident_nodes(points, facets)
    if depth > _TOUCHING:
        message = (
            f"Parts of the mesh overlap near {place_of(centres[facet])}, and are not joined. No "
            f"wave passes between them. Cut one out of the other, with shared nodes {_REMEDY}."
        )
    elif depth > -_TOUCHING and not message:
        message = (
            f"Parts of the mesh touch near {place_of(centres[facet])}, but are not joined, so "
            f"no wave passes there. Unless it is a crack, mesh them with shared nodes {_REMEDY}."
        )
    if message:
        warn(message)
    return notes + [message] * bool(message)


def place_of(point: np.ndarray, digits: int = 6) -> str:
    return "(" + ", ".join(f"{value:.{digits}g}" for value in point) + ")"


def _deepest(
    points: np.ndarray,
    cells: np.ndarray,
    tested: np.ndarray,
    centres: np.ndarray,
    owners: np.ndarray,
) -> tuple[float, int]:
    """How far inside a cell the centre of another cell's boundary facet gets, and which."""
    tree, best = KDTree(centres), (-np.inf, 0)
    for chunk in np.array_split(tested, len(tested) // _CHUNK + 1):
        corners = points[cells[chunk]]
        middles = corners.mean(axis=1)
        radii = np.linalg.norm(corners - middles[:, None], axis=2).max(axis=1)
        # Needles reach many facets, which would take quadratic time.
        counts = tree.query_ball_point(middles, radii, return_length=True)
        order = np.argsort(counts)
        order = order[np.cumsum(counts[order]) <= _PAIRS_PER_CELL * _CHUNK]
        cell = np.repeat(order, counts[order])
        facet = np.fromiter(chain(*tree.query_ball_point(middles[order], radii[order])), int)
        other = owners[facet] != chunk[cell]
        cell, facet = cell[other], facet[other]
        inverse = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        shares = np.einsum("pi,pij->pj", centres[facet] - corners[cell, 0], inverse[cell])
        depths = np.minimum(shares.min(axis=1), 1 - shares.sum(axis=1))
        if len(depths):
            best = max(best, (depths.max(), facet[depths.argmax()]))
    return best


def _coincident_nodes(points: np.ndarray, facets: np.ndarray) -> str:
    vertices, local = topology.compact(facets)
    reach = np.full(len(vertices), np.inf)
    np.minimum.at(reach, local, topology.longest_edges(points, facets)[:, None])
    gaps = KDTree(points[vertices]).query(points[vertices], k=2)[0][:, 1]
    if not len(twins := vertices[gaps <= _COINCIDENT * reach]):
        return ""
    return (
        f"{len(twins)} nodes are coincident but not joined, the first at "
        f"{place_of(points[twins[0]])}. The seam between them counts as a kinetic boundary. "
        f"Unless it is a crack, merge the nodes {_REMEDY}."
    )
