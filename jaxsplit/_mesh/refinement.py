"""Halving every edge of a mesh, with its curved geometry and its named parts."""

from functools import cache
from typing import NamedTuple

import numpy as np

from . import topology
from .geometry import facet_nodes, lagrange_points
from .simplex import (
    equispaced_shape_functions,
    lattice,
    node_numbers,
    number_nodes,
    piece_corners,
    subcells,
)
from .simplices import Simplices


class Pieces(NamedTuple):
    """A finer mesh. The vertices of the whole keep their numbers."""

    points: np.ndarray
    cells: np.ndarray
    whole_cell: np.ndarray
    facets: np.ndarray  # of the boundary and the interfaces, in any order
    whole_facet: np.ndarray
    curved_nodes: np.ndarray | None


def halved(mesh: Simplices) -> Pieces:
    """The pieces of a cell follow each other, in the order of the wholes."""
    dim, nodes = mesh.dim, number_nodes(mesh.cells, 2)
    points, cuts = lagrange_points(mesh, nodes, 2), _cuts(dim)
    chosen = np.zeros(len(nodes), int)
    if dim == 3:
        # Along the shortest diagonal, cells keep their quality however often they are halved.
        ends = points[nodes[:, _diagonals()]]
        chosen = np.linalg.norm(ends[:, :, 0] - ends[:, :, 1], axis=2).argmin(axis=1)
    cells = nodes[np.arange(len(nodes))[:, None, None], cuts[chosen]].reshape(-1, dim + 1)
    facets = facet_nodes(mesh, nodes, 2)[:, subcells(dim - 1, 2)].reshape(-1, dim)
    wholes = np.arange(len(cells)) // 2**dim, np.arange(len(facets)) // 2 ** (dim - 1)
    pieces = Pieces(points, cells, wholes[0], facets, wholes[1], None)
    if mesh._curved_nodes is None:
        return pieces
    degree = mesh._curved_degree
    inside = lattice(dim, degree) / degree @ (lattice(dim, 2)[cuts] / 2)
    curved = np.empty((len(nodes), 2**dim, *mesh._curved_nodes.shape[1:]))
    for cut, values in enumerate(equispaced_shape_functions(degree, inside)[0]):
        curved[chosen == cut] = values @ mesh._curved_nodes[chosen == cut, None]
    return pieces._replace(curved_nodes=curved.reshape(len(cells), -1, dim))


# Freudenthal's subdivision joins the middles of the edges 02 and 13. These orders of the corners
# make that each of a tetrahedron's three diagonals.
_ORDERS: dict[int, list[tuple[int, ...]]] = {
    1: [(0, 1)],
    2: [(0, 1, 2)],
    3: [(0, 1, 2, 3), (0, 2, 1, 3), (0, 1, 3, 2)],
}


@cache
def _cuts(dim: int) -> np.ndarray:
    """(ways, pieces, corners), as nodes of degree 2. Each piece is oriented like the whole."""
    nodes = lattice(dim, 2)
    pieces = piece_corners(dim, 2)
    ways = np.array([node_numbers(dim, 2, pieces[..., np.argsort(o)]) for o in _ORDERS[dim]])
    return topology.oriented(nodes[:, 1:], ways.reshape(-1, dim + 1)).reshape(ways.shape)


def _diagonals() -> np.ndarray:
    ends = np.array([[1, 0, 1, 0], [0, 1, 0, 1]])
    return np.array([node_numbers(3, 2, ends[:, np.argsort(order)]) for order in _ORDERS[3]])
