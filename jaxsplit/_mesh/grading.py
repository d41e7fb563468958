"""Local refinement, by Rivara's bisection of longest edges, which keeps the cells' quality.

scikit-fem refines locally too, but does not say which cell a piece came from. The parts, the curved
geometry and values per cell all need that.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree

from . import topology
from .facets import round_facets
from .refinement import Pieces
from .simplex import equispaced_shape_functions, lattice
from .simplices import Simplices

# From the corners of pieces (pieces, dim + 1, dim) and their cells, to which are to be cut.
Marker = Callable[[np.ndarray, np.ndarray], np.ndarray]

# No point of a regular cell is further from its corners and its centre than this share of an edge.
_REACH = 0.35
_KEY = 2**31


def graded(mesh: Simplices, marker: Marker) -> Pieces:
    """The marked cells are cut to half their size, and others as far as conformity needs."""
    dim, count = mesh.dim, len(mesh.cells)
    points, cells, whole = mesh.points, mesh.cells, np.arange(count)
    # The corners of each piece, in the barycentric coordinates of its cell.
    inside = np.broadcast_to(np.eye(dim + 1), (count, dim + 1, dim + 1))
    ends = np.array(list(combinations(range(dim + 1), 2)))
    split, middles = np.empty(0, np.int64), np.empty(0, int)  # by the edges' keys, ascending
    while True:
        pairs = np.sort(cells[:, ends], axis=2).astype(np.int64)
        keys = pairs[..., 0] * _KEY + pairs[..., 1]
        due = np.asarray(np.isin(keys, split).any(axis=1))
        shares = np.abs(topology.determinant(inside[:, 1:, 1:] - inside[:, :1, 1:]))
        large = np.flatnonzero(shares > 1.5 / 2**dim)
        due[large] |= marker(points[cells[large]], whole[large])
        if not due.any():
            break
        # Neighbours must agree on which of two equal edges is the longer.
        lengths = np.linalg.norm(points[pairs[due, :, 0]] - points[pairs[due, :, 1]], axis=2)
        longest = np.lexsort((keys[due], lengths.astype(np.float32)), axis=1)[:, -1]
        rows, (first, second) = np.arange(due.sum()), ends[longest].T
        new = np.setdiff1d(cut := keys[due][rows, longest], split)
        order = np.argsort(split := np.append(split, new))
        split, middles = split[order], np.append(middles, len(points) + np.arange(len(new)))[order]
        points = np.vstack([points, (points[new // _KEY] + points[new % _KEY]) / 2])
        halves, places = np.stack([cells[due]] * 2), np.stack([inside[due]] * 2)
        halfway = (places[0, rows, first] + places[0, rows, second]) / 2
        for half, corner in enumerate((first, second)):
            halves[half, rows, corner] = middles[np.searchsorted(split, cut)]
            places[half, rows, corner] = halfway
        cells, inside = np.vstack([cells[~due], *halves]), np.vstack([inside[~due], *places])
        whole = np.concatenate([whole[~due], whole[due], whole[due]])
    order = np.argsort(whole, kind="stable")
    return _on_the_geometry(mesh, points, cells[order], whole[order], inside[order])


def beside(places: np.ndarray) -> Marker:
    """Marks the cells that touch or hold one of these points (count, dim)."""
    tree = KDTree(places)

    def marker(corners: np.ndarray, _: np.ndarray) -> np.ndarray:
        tested = np.concatenate([corners, corners.mean(axis=1, keepdims=True)], axis=1)
        size = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        return tree.query(tested)[0].min(axis=1) <= _REACH * size

    return marker


def _on_the_geometry(
    mesh: Simplices, points: np.ndarray, cells: np.ndarray, whole: np.ndarray, inside: np.ndarray
) -> Pieces:
    dim, known, curved = mesh.dim, mesh._facets, None
    # A piece's face lies in the face of its cell opposite a corner that has no share in it.
    piece, face, corner = np.nonzero((topology.faces(inside) == 0).all(axis=2))
    number = np.full(mesh.cells.shape, -1)
    number[known.cell, known.corner] = np.arange(len(known.cell))
    named = (origin := number[whole[piece], corner]) >= 0
    facets, origin = (
        topology.faces(cells[piece[named]])[np.arange(named.sum()), face[named]],
        origin[named],
    )
    points = points.copy()
    if mesh._curved_nodes is not None:
        degree = mesh._curved_degree
        shapes = equispaced_shape_functions(degree, lattice(dim, degree) / degree @ inside)[0]
        curved = shapes @ mesh._curved_nodes[whole]
        points[cells] = curved[:, : dim + 1]
    if mesh._project is not None:
        bent = np.isin(origin, round_facets(mesh))
        on_curve = mesh.points[known.corners[origin[bent], :1]]
        points[facets[bent]] = mesh._project(points[facets[bent]], on_curve)
    points[: len(mesh.points)] = mesh.points
    return Pieces(points, cells, whole, facets, origin, curved)
