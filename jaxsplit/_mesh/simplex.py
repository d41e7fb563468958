"""The reference simplex: Lagrange nodes, shape functions, faces and uniform subdivision.

A node of degree k is a row of dim + 1 non-negative integers that sum to k. Divided by k, they are
its barycentric coordinates if the nodes are equispaced, as in mesh files and at low degrees.
"""

from functools import cache
from itertools import permutations
from typing import Any

import numpy as np

from .topology import label_rows

# Beyond this degree, the nodes of finite elements crowd towards the faces.
HIGHEST_EQUISPACED = 3


@cache
def lattice(dim: int, degree: int) -> np.ndarray:
    """All nodes (nodes, dim + 1), the corners first."""
    if dim == 0:
        return np.array([[degree]])
    grid = np.indices((degree + 1,) * dim).reshape(dim, -1).T
    grid = grid[grid.sum(axis=1) <= degree]
    nodes = np.column_stack([degree - grid.sum(axis=1), grid])
    return np.vstack([degree * np.eye(dim + 1, dtype=int), nodes[nodes.max(axis=1) < degree]])


@cache
def node_coordinates(dim: int, degree: int) -> np.ndarray:
    """Where a finite element's nodes are, (nodes, dim + 1), in barycentric coordinates.

    Isaac's recursive Gauss–Lobatto nodes keep interpolation well conditioned, and on a face they
    are the nodes of the face's own dimension.
    """
    nodes = lattice(dim, degree)
    if degree <= HIGHEST_EQUISPACED or dim == 0:
        return nodes / degree
    import basix

    def points(kind: basix.LatticeType) -> np.ndarray:
        method = basix.LatticeSimplexMethod.isaac
        reference = np.asarray(basix.create_lattice(cell_type(dim), degree, kind, True, method))
        return np.column_stack([1 - reference.sum(axis=1), reference])

    named = np.rint(degree * points(basix.LatticeType.equispaced)).astype(int)
    coordinates = points(basix.LatticeType.gll)[np.argsort(node_numbers(dim, degree, named))]
    return np.where(nodes == 0, 0.0, np.where(nodes == degree, 1.0, coordinates))


def cell_type(dim: int) -> Any:
    """Basix's name for the simplex."""
    import basix

    return (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)[dim - 1]


def node_numbers(dim: int, degree: int, nodes: np.ndarray) -> np.ndarray:
    """The row of `lattice` that equals each of `nodes` (..., dim + 1)."""
    table = np.full((degree + 1,) * dim, -1)
    known = lattice(dim, degree)
    table[tuple(known[:, 1:].T)] = np.arange(len(known))
    return table[tuple(np.moveaxis(nodes[..., 1:], -1, 0))]


def face_nodes(dim: int, degree: int) -> np.ndarray:
    """Row i holds the nodes of the face opposite corner i, in the face's own lattice order."""
    face = lattice(dim - 1, degree)
    nodes = np.stack([np.insert(face, corner, 0, axis=1) for corner in range(dim + 1)])
    return node_numbers(dim, degree, nodes)


def subcells(dim: int, degree: int) -> np.ndarray:
    """Freudenthal's subdivision into degree**dim simplices, as node numbers (cells, dim + 1)."""
    if dim == 0:
        return np.zeros((1, 1), int)
    origins = np.indices((degree,) * dim).reshape(dim, -1).T
    origins = origins[(np.diff(origins, axis=1) <= 0).all(axis=1)]
    pieces = []
    for order in permutations(range(dim)):
        path = np.vstack([np.zeros(dim, int), np.eye(dim, dtype=int)[list(order)].cumsum(axis=0)])
        nodes = -np.diff(origins[:, None] + path, axis=2, prepend=degree, append=0)
        pieces.append(nodes[(nodes >= 0).all(axis=(1, 2))])
    return node_numbers(dim, degree, np.concatenate(pieces))


def piece_corners(dim: int, degree: int) -> np.ndarray:
    """The corners of those simplices, as nodes (cells, dim + 1, dim + 1)."""
    return lattice(dim, degree)[subcells(dim, degree)]


def number_nodes(cells: np.ndarray, degree: int) -> np.ndarray:
    """Global node numbers (cells, nodes). Corners keep their numbers; shared nodes get one."""
    if degree == 1:
        return cells
    corners = cells.shape[1]
    weights = lattice(corners - 1, degree)[corners:]
    keys = np.where(weights > 0, cells[:, None, :] * degree + weights, 0)
    keys = np.sort(keys, axis=2)[:, :, -min(degree, corners) :]
    labels = label_rows(keys.reshape(-1, keys.shape[2])).reshape(len(cells), len(weights))
    return np.hstack([cells, labels + cells.max(initial=-1) + 1])


def shape_functions(degree: int, barycentric: Any, xp: Any = np) -> tuple[Any, Any]:
    """Values (..., nodes) and reference gradients (..., nodes, dim) at barycentric points.

    They belong to the nodes at `node_coordinates`. `xp` is `numpy` or `jax.numpy`.
    """
    values, slopes = equispaced_shape_functions(degree, barycentric, xp)
    if degree <= HIGHEST_EQUISPACED:
        return values, slopes
    change = _change_of_basis(barycentric.shape[-1] - 1, degree)
    return values @ change, xp.einsum("...kd,kl->...ld", slopes, change, optimize=True)


@cache
def _change_of_basis(dim: int, degree: int) -> np.ndarray:
    return np.linalg.inv(equispaced_shape_functions(degree, node_coordinates(dim, degree))[0])


def equispaced_shape_functions(degree: int, barycentric: Any, xp: Any = np) -> tuple[Any, Any]:
    """Like `shape_functions`, for equispaced nodes, by Silvester's product formula."""
    corners = barycentric.shape[-1]
    factors, slopes = [xp.ones_like(barycentric)], [xp.zeros_like(barycentric)]
    for m in range(degree):
        linear = (degree * barycentric - m) / (m + 1)
        slopes.append(slopes[m] * linear + factors[m] * degree / (m + 1))
        factors.append(factors[m] * linear)
    nodes, axes = lattice(corners - 1, degree), np.arange(corners)[None]
    factor = xp.stack(factors, axis=-1)[..., axes, nodes]
    slope = xp.stack(slopes, axis=-1)[..., axes, nodes]
    partials = xp.stack(
        [
            slope[..., axis] * xp.delete(factor, axis, axis=-1).prod(axis=-1)
            for axis in range(corners)
        ],
        axis=-1,
    )
    return factor.prod(axis=-1), partials[..., 1:] - partials[..., :1]
