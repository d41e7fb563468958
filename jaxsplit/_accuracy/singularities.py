"""Where the solution is not smooth, so that a higher degree helps little and grading helps much.

Near such a place it goes like r^λ in the distance r. The error of frequencies, and of whatever is
measured further away, then falls only like (h / degree²)^(2λ) in the size h of the cells there.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._fem.locate import distance_outside
from .._mesh import topology
from .._mesh.bodies import place_of
from .._mesh.geometry import outward_normals
from .._mesh.grading import Marker, beside
from .._mesh.mesh import Mesh
from .._operators.binding import Inputs
from .._space.detail import Field, field_of
from .ridges import CURVE, FLAT, at_corners, at_junctions

# Beyond this λ, the degree does better than grading at any tolerance.
_SMOOTH = 1.7
# A coefficient jumps where it changes by more than this share over no distance.
_JUMP = 0.02


class Singularity(NamedTuple):
    name: str  # for messages, with its place
    exponent: float  # λ
    strength: float  # from 0 to 1
    size: float  # of the cells there, over that of the body
    marker: Callable[[int], Marker]  # for the mesh after so many halvings there
    cells: float  # how many the first grading adds
    dimension: int  # of the place: each further grading adds 2**dimension times as many
    deepest: int = 24  # further gradings gain nothing
    in_plan: np.ndarray | None = None  # of upright edges, where they stand (count, 2)


def singularities(inputs: Inputs, sensors: np.ndarray | None, exact: bool) -> list[Singularity]:
    """If the mesh is `exact`, even shallow angles between facets are corners."""
    exact = exact or inputs.space.mesh._exact
    return [*_on_ridges(inputs, exact), *_jumps(inputs), *_near_sources(inputs, sensors)]


def _on_ridges(inputs: Inputs, exact: bool) -> Iterator[Singularity]:
    mesh = inputs.space.mesh
    if mesh.dim == 1:
        return
    extent = np.ptp(mesh.points, axis=0).max()
    sizes = np.zeros(len(mesh.points))
    np.maximum.at(sizes, mesh.cells, topology.longest_edges(mesh.points, mesh.cells)[:, None])
    for name, ridges, exponents, strengths in (*at_corners(inputs, exact), *at_junctions(inputs)):
        # Similar places are graded alike.
        groups = np.maximum(np.round(8 * exponents), 1)
        for group in np.unique(groups[(exponents < _SMOOTH) & (strengths > 1e-6)]):
            own = (groups == group) & (strengths > 1e-6)
            ends, size = mesh.points[ridges[own]], sizes[ridges[own]].max() / extent
            where = f"{name} near {place_of(ends[0].mean(axis=0), 3)}"
            cells = own.sum() * (14 if mesh.dim == 2 else 70)
            weakest = exponents[own].min(), strengths[own].max()
            place = Singularity(where, *weakest, size, partial(_along, ends), cells, mesh.dim - 2)
            upright = mesh.dim == 3 and (ends[:, 0, :2] == ends[:, 1, :2]).all()
            yield place._replace(in_plan=ends[:, 0, :2]) if upright else place


def _along(ends: np.ndarray, halvings: int) -> Marker:
    if ends.shape[1] == 1:
        return beside(ends[:, 0])
    shares = np.linspace(0, 1, 2 ** (halvings + 1) + 1)[:, None, None]
    return beside((ends[:, 0] + shares * (ends[:, 1] - ends[:, 0])).reshape(-1, 3))


def _jumps(inputs: Inputs) -> Iterator[Singularity]:
    """Of coefficients inside cells, which the elements average over."""
    mesh = inputs.space.mesh
    sizes = topology.longest_edges(mesh.points, mesh.cells) / np.ptp(mesh.points, axis=0).max()
    for name in ("beta", "rho"):
        given = getattr(inputs.problem.bulk, name)
        for each in given.values() if isinstance(given, Mapping) else [given]:
            if not callable(each) or (field := field_of(each, mesh.dim)) is None:
                continue
            heights = _jump_heights(field, mesh.points[mesh.cells])
            if (cut := heights > _JUMP).any():
                place = place_of(mesh.points[mesh.cells[cut.argmax()]].mean(axis=0), 3)
                yield Singularity(
                    f"a jump of bulk.{name} inside the cells near {place}",
                    0.5,
                    heights.max(),
                    sizes[cut].max(),
                    partial(_across, field),
                    cut.sum() * 3**mesh.dim,
                    mesh.dim - 1,
                )


def _across(field: Field, _: int) -> Marker:
    return lambda corners, _: _jump_heights(field, corners) > _JUMP


def _jump_heights(field: Field, corners: np.ndarray) -> np.ndarray:
    """Per cell, the relative change that is left after closing in on the steepest place."""
    centres = corners.mean(axis=1, keepdims=True)
    tested = np.concatenate([centres + 0.999 * (corners - centres), centres], axis=1)
    pairs = np.array(list(combinations(range(tested.shape[1]), 2)))
    values, rows = field(tested), np.arange(len(corners))[:, None]
    steepest = pairs[np.abs(np.diff(values[:, pairs], axis=2)[..., 0]).argmax(axis=1)]
    ends, heights = tested[rows, steepest], values[rows, steepest]
    for _ in range(12):
        value = field(middle := ends.mean(axis=1))
        nearer = np.abs(heights - value[:, None]).argmin(axis=1)
        ends[rows[:, 0], nearer], heights[rows[:, 0], nearer] = middle, value
    return np.ptp(heights, axis=1) / np.maximum(np.abs(values).max(axis=1), 1e-300)


def _near_sources(inputs: Inputs, sensors: np.ndarray | None) -> Iterator[Singularity]:
    """A point source matters to the field as a whole, and to a sensor within a cell or two."""
    mesh, locator = inputs.space.mesh, inputs.space._host.locator
    extent = np.ptp(mesh.points, axis=0).max()
    for place in inputs.source_positions:
        cell = locator.nearest_cells(place[None])[0, :1]
        size = topology.longest_edges(mesh.points, mesh.cells[cell])[0]
        distance = (
            0 if sensors is None else np.linalg.norm(sensors - place, axis=1).min(initial=np.inf)
        )
        if distance < size:
            deepest = math.ceil(math.log2(3 * size / max(distance, 1e-6 * size)))
            name, marker = (
                f"the point source at {place_of(place, 3)}",
                partial(_along, place[None, None]),
            )
            yield Singularity(
                name, 0.5, 1.0, size / extent, marker, 8 * 3 ** (mesh.dim - 1), 0, deepest
            )


def polygon_drift(mesh: Mesh) -> float:
    """The relative error of the frequencies, if the facets stand for a smooth boundary."""
    mesh = mesh._unrefined or mesh
    if mesh._project is not None or (mesh._exact and mesh._curved_nodes is None) or mesh.dim == 1:
        return 0.0
    facets, normals = mesh.boundary_facets, outward_normals(mesh)
    touches = topology.incidence(facets, len(mesh.points))
    facet, neighbour = (touches @ touches.T).nonzero()
    angles = np.arccos(np.clip((normals[facet] * normals[neighbour]).sum(axis=1), -1, 1))
    # A CAD file's cells may be coarser, and their nodes are placed less well than Gmsh's.
    curve, gain = (2 * CURVE, 20) if mesh._exact else (CURVE, 80)
    bends = np.zeros(facets.shape)
    shared = (facets[facet, :, None] == facets[neighbour, None]).any(axis=2)
    np.maximum.at(bends, facet, shared * np.where(angles < curve, angles, 0)[:, None])
    # One crease alone makes no curve. On a curve, a facet bends at each of its corners.
    turn = np.where(bends.min(axis=1) > FLAT, bends.mean(axis=1), 0)
    sizes = np.linalg.norm(topology.facet_vectors(mesh.points, facets), axis=1)
    gaps = sizes * sizes ** (1 / (mesh.dim - 1)) * turn / 12
    return float(gaps @ (turn**2 / gain) ** (mesh._curved_degree // 2)) / (mesh.dim * mesh.volume)


def sensor_on_source(inputs: Inputs, sensors: np.ndarray) -> str | None:
    """A sentence, if there is one. On a line or a stiff rim, a force moves its place finitely."""
    host, mesh = inputs.space._host, inputs.space.mesh
    for place in inputs.source_positions if mesh.dim > 1 and len(sensors) else ():
        if np.linalg.norm(sensors - place, axis=1).min() > 1e-5 * np.ptp(mesh.points, axis=0).max():
            continue
        if mesh.dim == 2 and len(host.trace_nodes) and np.all(inputs.materials.surface.beta > 0):
            cell = host.locator.nearest_cells(place[None])[0, 0]
            depth = distance_outside(mesh.points[mesh.cells[cell]], place, np)
            if depth > -1e-5 * mesh.h and cell in mesh._facets.cell[host.boundary.kinetic]:
                continue
        return (
            f"the sensor at {place.tolist()} is on a point source, where the true displacement is "
            "infinite. Move it, or spread the force over a tip as a source"
        )
    return None
