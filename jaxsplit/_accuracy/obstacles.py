"""What no degree and no refinement overcomes, or only slowly."""

import math
from collections.abc import Sequence

import numpy as np

from .._choosing.observation import Observation
from .._fem.locate import distance_outside
from .._mesh import topology
from .._mesh.geometry import outward_normals
from .._mesh.mesh import Mesh
from .._problem.problem import Problem
from .._space.discretisation import Discretisation

# Facets that meet at a smaller angle than this, all around, sample a curve.
_CURVE = np.radians(31)
_FLAT = 1e-4


def polygon_drift(mesh: Mesh) -> float:
    """The relative error of the frequencies, if the facets stand for a smooth boundary."""
    mesh = mesh._unrefined or mesh
    if mesh._project is not None:
        return 0.0
    facets, normals = mesh.boundary_facets, outward_normals(mesh)
    touches = topology.incidence(facets, len(mesh.points))
    facet, neighbour = (touches @ touches.T).nonzero()
    angles = np.arccos(np.clip((normals[facet] * normals[neighbour]).sum(axis=1), -1, 1))
    bends = np.zeros(facets.shape)
    shared = (facets[facet, :, None] == facets[neighbour, None]).any(axis=2)
    np.maximum.at(bends, facet, shared * np.where(angles < _CURVE, angles, 0)[:, None])
    # One crease alone makes no curve. On a curve, a facet bends at each of its corners.
    turn = np.where(bends.min(axis=1) > _FLAT, bends.mean(axis=1), 0)
    sizes = np.linalg.norm(topology.facet_vectors(mesh.points, facets), axis=1)
    gaps = sizes * sizes ** (1 / (mesh.dim - 1)) * turn / 12
    return float(gaps @ (turn**2 / 80) ** (mesh._curved_degree // 2)) / (mesh.dim * mesh.volume)


def sharp_corner(host: Discretisation) -> np.ndarray | None:
    """A place where the solution is singular: a re-entrant corner, or a clamp's end on a flat."""
    mesh = host.mesh
    facets, normals = mesh.boundary_facets, outward_normals(mesh)
    touches = topology.incidence(facets, len(mesh.points)).astype(int)
    pairs = (touches @ touches.T).tocoo()
    a, b = (index[pairs.data == mesh.dim - 1] for index in (pairs.row, pairs.col))
    centres, cosines = mesh.points[facets].mean(axis=1), (normals[a] * normals[b]).sum(axis=1)
    concave = ((centres[b] - centres[a]) * normals[a]).sum(axis=1) > 0
    clamped = np.isin(np.arange(len(facets)), host.boundary.clamped)
    singular = (concave & (cosines < math.cos(_CURVE))) | (
        (clamped[a] != clamped[b]) & (cosines > 0.1)
    )
    if mesh._project is not None:
        singular &= clamped[a] != clamped[b]
    if not singular.any():
        return None
    return mesh.points[np.intersect1d(facets[a[singular][0]], facets[b[singular][0]])].mean(axis=0)


def sensor_on_source(
    host: Discretisation, problem: Problem, observation: Observation
) -> str | None:
    """A sentence, if there is one. A stiff rim spreads a force, so that it stays finite there."""
    sources = problem.point_sources
    surface, mesh = observation.inputs.materials.surface, host.mesh
    for source in sources if isinstance(sources, Sequence) else [sources] if sources else []:
        place = np.asarray(source.position, float)
        distances = np.linalg.norm(observation.positions - place, axis=1)
        if observation.of_field or distances.min() > 1e-5 * np.ptp(mesh.points, axis=0).max():
            continue
        if mesh.dim == 2 and len(host.trace_nodes) and np.all(surface.beta > 0):
            cell = host.locator.nearest_cells(place[None])[0, 0]
            depth = distance_outside(mesh.points[mesh.cells[cell]], place, np)
            if depth > -1e-5 * mesh.h and cell in mesh._facets.cell[host.boundary.kinetic]:
                continue
        return (
            f"the sensor at {place.tolist()} is on a point source, where the true displacement is "
            "infinite. Move it, or spread the force over a tip as a source"
        )
    return None
