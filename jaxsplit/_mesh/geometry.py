"""Where nodes lie on the best-known geometry, and how the boundary bends."""

import numpy as np

from . import topology
from .mesh import Mesh
from .simplex import face_nodes, lattice, shape_functions

# Neighbouring facets that meet at a sharper angle form a corner, not a sampled curve.
_SMOOTH_ANGLE = np.radians(62)


def facet_points(mesh: Mesh, facets: np.ndarray, barycentric: np.ndarray) -> np.ndarray:
    """Points (facets, m, dim) on the true boundary, for barycentric coordinates (m, dim)."""
    corners = mesh.points[mesh.boundary_facets[facets]]
    if mesh._curved_nodes is not None:
        local = face_nodes(mesh.dim, mesh._curved_degree)[mesh._facet_corner[facets]]
        nodes = mesh._curved_nodes[mesh._facet_cell[facets, None], local]
        return shape_functions(mesh._curved_degree, barycentric)[0] @ nodes
    points = barycentric @ corners
    return points if mesh._project is None else mesh._project(points, corners[:, :1])


def lagrange_points(mesh: Mesh, nodes: np.ndarray, degree: int) -> np.ndarray:
    """Coordinates (n, dim) of the isoparametric nodes, numbered by `nodes` (cells, nodes)."""
    if degree == 1:
        return mesh.points
    barycentric = lattice(mesh.dim, degree) / degree
    points = np.empty((nodes.max() + 1, mesh.dim))
    if mesh._curved_nodes is not None:
        points[nodes] = shape_functions(mesh._curved_degree, barycentric)[0] @ mesh._curved_nodes
    else:
        points[nodes] = barycentric @ mesh.points[mesh.cells]
    if mesh._project is not None:
        everywhere = np.arange(len(mesh.boundary_facets))
        on_facet = lattice(mesh.dim - 1, degree) / degree
        points[facet_nodes(mesh, nodes, degree)] = facet_points(mesh, everywhere, on_facet)
        if degree == 3:
            # The centre must follow the curved edge, or the element loses half an order.
            inside = (barycentric > 0).all(axis=1)
            blend = np.where(barycentric.max(axis=1) == 1, -1 / 6, 1 / 4) * ~inside
            points[nodes[:, inside][:, 0]] = blend @ points[nodes]
    points[: len(mesh.points)] = mesh.points
    return points


def facet_nodes(mesh: Mesh, nodes: np.ndarray, degree: int) -> np.ndarray:
    """The numbers (facets, nodes per facet) of the bulk nodes on each boundary facet."""
    return nodes[mesh._facet_cell[:, None], face_nodes(mesh.dim, degree)[mesh._facet_corner]]


def outward_normals(mesh: Mesh) -> np.ndarray:
    """Unit normals (facets, dim) of the straight boundary facets."""
    vectors = topology.facet_vectors(mesh.points, mesh.boundary_facets)
    opposite = mesh.points[mesh.cells[mesh._facet_cell, mesh._facet_corner]]
    side = np.einsum("fi,fi->f", vectors, mesh.points[mesh.boundary_facets[:, 0]] - opposite)
    return vectors * (np.sign(side) / np.linalg.norm(vectors, axis=1))[:, None]


def bending(mesh: Mesh) -> np.ndarray:
    """Per boundary facet, the largest angle to a neighbour that is not across a corner."""
    touches = topology.incidence(mesh.boundary_facets, len(mesh.points))
    facet, neighbour = (touches @ touches.T).nonzero()
    normals = outward_normals(mesh)
    chords = np.linalg.norm(normals[facet] - normals[neighbour], axis=1)
    angles = 2 * np.arcsin(np.minimum(chords / 2, 1))
    largest = np.zeros(len(normals))
    np.maximum.at(largest, facet, np.where(angles < _SMOOTH_ANGLE, angles, 0))
    return largest
