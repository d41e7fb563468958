"""Where nodes lie on the best-known geometry, and how the boundary bends."""

from itertools import combinations

import numpy as np

from . import topology
from .facets import round_facets
from .simplex import (
    equispaced_shape_functions,
    face_nodes,
    lattice,
    node_coordinates,
)
from .simplices import Simplices

# Neighbouring facets that meet at a sharper angle form a corner, not a sampled curve.
_SMOOTH_ANGLE = np.radians(62)


def facet_points(mesh: Simplices, facets: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
    """Points (facets, m, dim) on the true boundary, for barycentric coordinates (m, dim)."""
    corners = mesh.points[mesh._facets.corners[facets]]
    if mesh._curved_nodes is not None:
        local = face_nodes(mesh.dim, mesh._curved_degree)[mesh._facets.corner[facets]]
        nodes = mesh._curved_nodes[mesh._facets.cell[facets, None], local]
        return equispaced_shape_functions(mesh._curved_degree, barycentric)[0] @ nodes
    points = barycentric @ corners
    if mesh._project is not None:
        bent = np.isin(facets, round_facets(mesh))
        points[bent] = mesh._project(points[bent], corners[bent, :1])
    return points


def lagrange_points(mesh: Simplices, nodes: np.ndarray, degree: int) -> np.ndarray:
    """Coordinates (n, dim) of the isoparametric nodes, numbered by `nodes` (cells, nodes)."""
    if degree == 1:
        return mesh.points
    barycentric = node_coordinates(mesh.dim, degree)
    points = np.empty((nodes.max() + 1, mesh.dim))
    if mesh._curved_nodes is not None:
        points[nodes] = (
            equispaced_shape_functions(mesh._curved_degree, barycentric)[0] @ mesh._curved_nodes
        )
    else:
        points[nodes] = barycentric @ mesh.points[mesh.cells]
    if mesh._project is not None:
        _bend_to_boundary(mesh, points, nodes, degree)
    points[: len(mesh.points)] = mesh.points
    return points


def _bend_to_boundary(mesh: Simplices, points: np.ndarray, nodes: np.ndarray, degree: int) -> None:
    """Moves the boundary's nodes onto it, and those of the cells beside it along with them.

    The shift of each edge, and then what is left of each face's, is continued into its cells by
    a polynomial of the same degree. Without that, the elements would lose their order.
    """
    bent = round_facets(mesh)
    on_boundary = facet_nodes(mesh, nodes, degree)[bent]
    exact = facet_points(mesh, bent, node_coordinates(mesh.dim - 1, degree))
    wanted, fixed = np.zeros_like(points), np.zeros(len(points), bool)
    wanted[on_boundary], fixed[on_boundary] = exact - points[on_boundary], True
    beside = nodes[fixed[nodes[:, mesh.dim + 1 :]].any(axis=1)]
    shifts = np.zeros((*beside.shape, mesh.dim))
    for size in range(2, min(mesh.dim, degree) + 1):
        for corners in combinations(range(mesh.dim + 1), size):
            own, continued = _continuation(mesh.dim, degree, list(corners))
            left = wanted[beside[:, own]] - shifts[:, own]
            shifts += continued @ (left * fixed[beside[:, own], None])
    points[beside] += shifts
    points[on_boundary] = exact


def _continuation(dim: int, degree: int, corners: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes inside an edge or face, and the matrix from values there to all of a cell's."""
    support = lattice(dim, degree) > 0
    own = np.flatnonzero((support == np.isin(np.arange(dim + 1), corners)).all(axis=1))
    along = node_coordinates(dim, degree)[:, corners]
    basis = along.prod(axis=1, keepdims=True)
    if rest := degree - len(corners):
        projected = along + (1 - along.sum(axis=1, keepdims=True)) / len(corners)
        basis = basis * equispaced_shape_functions(rest, projected)[0]
    return own, basis @ np.linalg.inv(basis[own])


def facet_nodes(mesh: Simplices, nodes: np.ndarray, degree: int) -> np.ndarray:
    """The numbers (facets, nodes per facet) of the bulk nodes on each of `mesh._facets`."""
    return nodes[mesh._facets.cell[:, None], face_nodes(mesh.dim, degree)[mesh._facets.corner]]


def outward_normals(mesh: Simplices) -> np.ndarray:
    """Unit normals (facets, dim) of the straight boundary facets."""
    vectors = topology.facet_vectors(mesh.points, mesh.boundary_facets)
    opposite = mesh.points[mesh.cells[mesh._facet_cell, mesh._facet_corner]]
    side = np.einsum("fi,fi->f", vectors, mesh.points[mesh.boundary_facets[:, 0]] - opposite)
    return vectors * (np.sign(side) / np.linalg.norm(vectors, axis=1))[:, None]


def bending(mesh: Simplices) -> np.ndarray:
    """Per boundary facet, the largest angle to a neighbour that is not across a corner."""
    touches = topology.incidence(mesh.boundary_facets, len(mesh.points))
    facet, neighbour = (touches @ touches.T).nonzero()
    normals = outward_normals(mesh)
    chords = np.linalg.norm(normals[facet] - normals[neighbour], axis=1)
    angles = 2 * np.arcsin(np.minimum(chords / 2, 1))
    largest = np.zeros(len(normals))
    np.maximum.at(largest, facet, np.where(angles < _SMOOTH_ANGLE, angles, 0))
    return largest
