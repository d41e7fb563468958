"""Connectivity and straight-sided measures of simplices."""

import math
from itertools import combinations

import numpy as np
import scipy.sparse


def label_rows(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows of a non-negative integer array, in lexicographic order."""
    keys = np.zeros(len(rows), np.int64)
    for column in rows.T:
        base = int(column.max(initial=0)) + 1
        if (int(keys.max(initial=0)) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    return np.unique(keys, return_inverse=True)[1]


def find_simplices(wanted: np.ndarray, known: np.ndarray) -> np.ndarray:
    """The row of `known` with the same corners as each row of `wanted`, or -1."""
    labels = label_rows(np.sort(np.vstack([known, wanted]), axis=1) + 1)
    row_of_label = np.full(len(labels), -1)
    row_of_label[labels[: len(known)]] = np.arange(len(known))
    return row_of_label[labels[len(known) :]]


def compact(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in ascending order, and `indices` renumbered into that list."""
    used = np.zeros(int(indices.max(initial=-1)) + 1, bool)
    used[indices] = True
    return np.flatnonzero(used), (np.cumsum(used) - 1)[indices]


def faces(cells: np.ndarray) -> np.ndarray:
    """(cells, corners, corners - 1): face i leaves out corner i."""
    corners = np.arange(cells.shape[1])
    return cells[:, [np.delete(corners, left_out) for left_out in corners]]


def incidence(cells: np.ndarray, vertices: int) -> scipy.sparse.csr_array:
    """The boolean matrix (cells, vertices) of which cell has which vertex."""
    starts = np.arange(len(cells) + 1) * cells.shape[1]
    return scipy.sparse.csr_array(
        (np.ones(cells.size, bool), cells.flatten(), starts), shape=(len(cells), vertices)
    )


def determinant(matrices: np.ndarray) -> np.ndarray:
    """Determinants of stacked matrices of size 1 to 3; much faster than LAPACK at this size."""
    m = matrices
    if m.shape[-1] == 1:
        return m[..., 0, 0]
    if m.shape[-1] == 2:
        return m[..., 0, 0] * m[..., 1, 1] - m[..., 0, 1] * m[..., 1, 0]
    return np.einsum("...i,...i", m[..., 0, :], np.cross(m[..., 1, :], m[..., 2, :]))


def spanned(vectors: np.ndarray) -> np.ndarray:
    """The length, area or volume that stacked vectors (..., count, dim) span."""
    return np.sqrt(determinant(vectors @ np.swapaxes(vectors, -1, -2)))


def signed_volumes(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    edges = points[cells[:, 1:]] - points[cells[:, :1]]
    return determinant(edges) / math.factorial(points.shape[1])


def oriented(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """`cells`, with two corners exchanged where the signed volume is negative."""
    cells, flipped = cells.copy(), signed_volumes(points, cells) < 0
    cells[flipped, :2] = cells[flipped, 1::-1]
    return cells


def facet_vectors(points: np.ndarray, facets: np.ndarray) -> np.ndarray:
    """Normals (facets, dim), of either sign, as long as each facet is large."""
    edges = points[facets[:, 1:]] - points[facets[:, :1]]
    if points.shape[1] == 1:
        return np.ones((len(facets), 1))
    if points.shape[1] == 2:
        return edges[:, 0, ::-1] * [1, -1]
    return np.cross(edges[:, 0], edges[:, 1]) / 2


def longest_edges(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    longest = np.zeros(len(cells))
    for a, b in combinations(range(cells.shape[1]), 2):
        edge = points[cells[:, a]] - points[cells[:, b]]
        longest = np.maximum(longest, np.einsum("ij,ij->i", edge, edge))
    return np.sqrt(longest)
