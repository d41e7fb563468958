"""The cell that holds a point, and the weights that interpolate there."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from .._mesh import topology
from .._mesh.geometry import bending
from .._mesh.mesh import Mesh
from .._mesh.simplex import shape_functions
from .small import inverse_and_determinant

# In facet sizes: how far outside a straight boundary a rounded coordinate may lie.
_ROUNDING = 1e-3
_NEWTON_STEPS = 5
CANDIDATES = 6


class Locator:
    def __init__(self, mesh: Mesh) -> None:
        self._mesh = mesh

    @cached_property
    def slack(self) -> np.ndarray:
        """How far outside each cell a point still belongs to the body."""
        mesh = self._mesh
        slack = np.full(len(mesh.cells), 1e-9 * mesh.h)
        # An arc that turns by an angle θ per facet bulges by θ/8 facet sizes; allow for 3D.
        bulge = bending(mesh) / 4 + _ROUNDING
        sizes = topology.longest_edges(mesh.points, mesh.boundary_facets)
        if mesh._curved_nodes is not None:
            nodes = mesh._curved_nodes[mesh._facet_cell]
            beyond = distance_outside(nodes[:, None, : mesh.dim + 1], nodes, np).max(axis=1)
            bulge = np.maximum(bulge, 1.5 * beyond / sizes)
        np.maximum.at(slack, mesh._facet_cell, bulge * sizes)
        return slack

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._mesh._cell_centres(), balanced_tree=False, compact_nodes=False)

    def nearest_cells(self, points: np.ndarray) -> np.ndarray:
        """(points, `CANDIDATES`), the best first; -1 for a point outside the body."""
        mesh, found = self._mesh, np.full((len(points), CANDIDATES), -1)
        for index in np.flatnonzero((np.abs(points) < 1e100).all(axis=1)):
            point = points[index]
            near = np.array(self._tree.query_ball_point(point, 1.3 * mesh.h, return_sorted=True))
            if len(near):
                outside = distance_outside(mesh.points[mesh.cells[near]], point, np)
                cells, inside = ranked(outside, self.slack[near], np)
                found[index] = near[cells] if inside else -1
        return found


def ranked(outside: Any, slack: Any, xp: Any) -> tuple[Any, Any]:
    """The cell that a point belongs to, then the nearest others; and whether there is one."""
    within = outside <= slack
    best = xp.where(within, outside, xp.inf).argmin()
    others = xp.resize(xp.argsort(outside)[: CANDIDATES - 1], CANDIDATES - 1)
    return xp.concatenate([best[None], others]), within.any()


def distance_outside(corners: Any, point: Any, xp: Any) -> Any:
    """How far `point` (..., d) lies beyond the faces of simplices (..., d + 1, d); < 0 inside."""
    barycentric, gradients = _affine(corners, point, xp)
    gradients = xp.concatenate([gradients.sum(axis=-2, keepdims=True), gradients], axis=-2)
    return (-barycentric / xp.linalg.norm(gradients, axis=-1)).max(axis=-1)


def interpolation_weights(nodes: Any, degree: int, points: Any, xp: Any) -> tuple[Any, Any]:
    """Which candidate holds each of `points` (m, d), and its shape functions (m, k) there.

    `nodes` (m, candidates, k, d) are coordinates. A point near a curved face can lie in another
    cell than the straight ones suggest, where a polynomial of high degree would be far off.
    """
    nodes = nodes[:, : 1 if degree == 1 else None]
    nodes, points = nodes - nodes[:, :, :1], points[:, None] - nodes[:, :, 0]
    barycentric = _affine(nodes[:, :, : points.shape[2] + 1], points, xp)[0]
    step = xp.zeros_like(points)
    for _ in range(_NEWTON_STEPS if degree > 1 else 0):
        values, slopes = shape_functions(degree, barycentric, xp)
        inverse = inverse_and_determinant(xp.einsum("pckd,pckm->pcdm", nodes, slopes), xp)[0]
        miss = points - xp.einsum("pck,pckd->pcd", values, nodes)
        step = xp.einsum("pcmd,pcd->pcm", inverse, miss)
        change = xp.concatenate([-step.sum(axis=2, keepdims=True), step], axis=2)
        barycentric = xp.clip(barycentric + change, -1, 2)
    depth = xp.where(xp.abs(step).max(axis=2) < 1e-3, barycentric.min(axis=2), -xp.inf)
    chosen = xp.where(depth[:, 0] > -1e-6, 0, depth.argmax(axis=1))
    return chosen, shape_functions(degree, barycentric[xp.arange(len(chosen)), chosen], xp)[0]


def _affine(corners: Any, point: Any, xp: Any) -> tuple[Any, Any]:
    edges = xp.swapaxes(corners[..., 1:, :] - corners[..., :1, :], -1, -2)
    gradients = inverse_and_determinant(edges, xp)[0]
    offset = (point[None] if point.ndim == 1 else point) - corners[..., 0, :]
    reference = (gradients * offset[..., None, :]).sum(axis=-1)
    first = 1 - reference.sum(axis=-1, keepdims=True)
    return xp.concatenate([first, reference], axis=-1), gradients
