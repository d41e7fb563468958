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
from .._mesh.geometry import facet_points, outward_normals
from .._mesh.grading import Marker, beside
from .._mesh.mesh import Mesh
from .._operators.binding import Inputs
from .._operators.materials import NAMES, isotropic
from .._space.detail import Field, field_of

# Facets that meet at a smaller angle than this, all around, sample a curve.
_CURVE = np.radians(31)
_FLAT = 1e-4
# Beyond this λ, the degree does better than grading at any tolerance.
_SMOOTH = 1.7
# The strength of r^λ log r between two sides that yield. Beside a stiff one it is 1.
_MILD = 0.1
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
    """A ridge is where facets meet: a vertex in 2D, and an edge in 3D."""
    mesh = inputs.space.mesh
    if mesh.dim == 1:
        return
    extent = np.ptp(mesh.points, axis=0).max()
    sizes = np.zeros(len(mesh.points))
    np.maximum.at(sizes, mesh.cells, topology.longest_edges(mesh.points, mesh.cells)[:, None])
    for name, ridges, exponents, strengths in (*_corners(inputs, exact), *_junctions(inputs)):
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


_Ridges = tuple[str, np.ndarray, np.ndarray, np.ndarray]  # a name, their corners, λ and strengths


def _meetings(facets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ridges of these facets; and per facet and left-out corner, which ridge that is."""
    ridges = np.sort(topology.faces(facets), axis=2).reshape(-1, facets.shape[1] - 1)
    labels = topology.label_rows(ridges)
    _, first, counts = np.unique(labels, return_index=True, return_counts=True)
    return ridges[first], labels, counts


def _pairs(labels: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """(2, ridges with two facets): their places in `labels`."""
    order = np.argsort(labels, kind="stable")
    return order[counts[labels[order]] == 2].reshape(-1, 2).T


def _away(mesh: Mesh, facets: np.ndarray, bent: np.ndarray | None = None) -> np.ndarray:
    """Per facet and left-out corner, the unit vector along the facet and away from that ridge."""
    dim, corners = mesh.dim, mesh.points[facets]
    ridges = topology.faces(corners)
    away, along = corners - ridges.mean(axis=2), ridges[:, :, -1] - ridges[:, :, 0]
    if bent is not None:  # the true boundary's tangent
        middles = (1 - np.eye(dim)) / (dim - 1)
        near = middles + 1e-5 * (np.eye(dim) - middles)
        away = facet_points(mesh, bent, near) - facet_points(mesh, bent, middles)
    if dim == 3:
        away -= along * (np.vecdot(away, along) / np.vecdot(along, along))[..., None]
    return (away / np.linalg.norm(away, axis=2, keepdims=True)).reshape(-1, dim)


def _corners(inputs: Inputs, exact: bool) -> Iterator[_Ridges]:
    """Of the boundary, from the angle inside the body and the kinds of the two facets."""
    host, mesh = inputs.space._host, inputs.space.mesh
    facets, surface = mesh.boundary_facets, inputs.materials.surface
    ridges, labels, counts = _meetings(facets)
    a, b = _pairs(labels, counts)
    away, normals = _away(mesh, facets, np.arange(len(facets))), outward_normals(mesh)
    angle = np.arccos(np.clip(np.vecdot(away[a], away[b]), -1, 1))
    concave = np.vecdot(away[b], normals[a // mesh.dim]) > 0
    turn = np.pi - angle
    turn = np.where(turn > (_FLAT if exact and mesh._project is None else _CURVE), turn, 0)
    angle = np.pi + np.where(concave, turn, -turn)

    # To the singular part of a solution, a stiff surface is as good as a clamp.
    kinds = np.zeros((len(mesh._facets.corners), 1 + len(NAMES)))
    for index, part in enumerate(host.boundary):
        kinds[part, 0] = 4.0**index
    if host.walls is not None and inputs.branches is not None:
        patches = host.walls.patch[host.walls.assembly.elements.nodes[:, 0]]
        kinds[host.boundary.walls, -3:] = np.asarray(inputs.branches.table).sum(axis=2).T[patches]
    kinetic = host.boundary.kinetic
    for column, name in enumerate(NAMES if len(kinetic) else (), 1):
        values = np.asarray(getattr(surface, name), float)
        kinds[kinetic, column] = (
            values.reshape(len(kinetic), -1).mean(axis=1) if values.ndim else values
        )
    stiffness, numbers = kinds[:, 1 + NAMES.index("beta")], np.arange(len(kinds))
    clamped = np.isin(numbers, host.boundary.clamped)
    held = (stiffness > 0) | clamped
    a, b = a // mesh.dim, b // mesh.dim
    exponents = np.pi / angle / np.where(held[a] != held[b], 2, 1)

    # A whole λ is a polynomial, unless the two sides ask for different slopes: that brings a
    # logarithm. The loose end of a stiff surface has none, and so agrees only with a free side.
    def differ(values: np.ndarray) -> np.ndarray:
        return ~np.isclose(values[a], values[b], rtol=0.3, atol=0).all(axis=1)

    agreeable = clamped | np.isin(numbers, host.boundary.free)
    clash = np.select(
        [held[a] & held[b], held[a] | held[b]],
        [differ(stiffness[:, None]), ~(agreeable[a] | agreeable[b])],
        _MILD * differ(kinds),
    )
    strengths = np.maximum(np.sin(np.pi * exponents) ** 2, clash)
    for name, own in (
        ("a re-entrant corner", concave & (turn > 0)),
        ("a corner", ~concave & (turn > 0)),
        ("the end of a clamp or of another part", turn == 0),
    ):
        yield name, ridges[counts == 2][own], exponents[own], strengths[own]


def _junctions(inputs: Inputs) -> Iterator[_Ridges]:
    """Where stiff ribs, and the faces between materials, end, bend or meet."""
    host, mesh = inputs.space._host, inputs.space.mesh
    ribs = host.boundary.kinetic[host.boundary.kinetic >= len(mesh.boundary_facets)]
    inner, contrasts = [mesh._facets.corners[ribs]], [np.full(len(ribs), 1e3)]
    if (beta := np.asarray(isotropic(inputs.materials.bulk.beta), float)).ndim:
        faces = topology.faces(mesh.cells).reshape(-1, mesh.dim)
        labels = topology.label_rows(np.sort(faces, axis=1))
        sides = _pairs(labels, np.bincount(labels))
        low, high = (f(beta, axis=1)[sides // (mesh.dim + 1)] for f in (np.min, np.max))
        contrast = low.max(axis=0) / np.maximum(high.min(axis=0), 1e-300)
        jumps = (contrast > 1.2) & (contrast > (high / np.maximum(low, 1e-300)).max(axis=0) ** 2)
        inner.append(faces[sides[0, jumps]])
        contrasts.append(np.minimum(contrast[jumps], 1e6))
    if not len(facets := np.vstack(inner)):
        return
    ridges, labels, counts = _meetings(facets)
    away, contrast = _away(mesh, facets), np.ones(len(ridges))
    np.maximum.at(contrast, labels, np.repeat(np.concatenate(contrasts), mesh.dim))
    bend, (a, b) = np.ones(len(ridges)), _pairs(labels, counts)
    cosines = -np.vecdot(away[a], away[b])
    bend[counts == 2] = np.where(cosines < math.cos(_CURVE), 1, 0)
    # A face that meets the boundary squarely is its own mirror image.
    outer, outer_labels, _ = _meetings(mesh.boundary_facets)
    normals = np.zeros((len(outer), mesh.dim))
    np.add.at(normals, outer_labels, np.repeat(outward_normals(mesh), mesh.dim, axis=0) / 2)
    on_boundary = topology.find_simplices(ridges, outer)[labels]
    ending = (on_boundary >= 0) & (counts[labels] == 1)
    bend[labels[ending]] = 1 - np.vecdot(away[ending], normals[on_boundary[ending]]) ** 2
    # Kellogg's λ where four faces cross; that of a corner of 270°, or of a rib's tip, elsewhere.
    crossing = np.maximum(4 / np.pi * np.arctan(contrast**-0.5), 0.125)
    exponents = np.where(counts >= 4, crossing, np.where(counts == 1, 0.5, 2 / 3))
    yield (
        "a junction of materials",
        ridges,
        exponents,
        bend * ((contrast - 1) / (contrast + 1)) ** 2,
    )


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
    curve, gain = (2 * _CURVE, 20) if mesh._exact else (_CURVE, 80)
    bends = np.zeros(facets.shape)
    shared = (facets[facet, :, None] == facets[neighbour, None]).any(axis=2)
    np.maximum.at(bends, facet, shared * np.where(angles < curve, angles, 0)[:, None])
    # One crease alone makes no curve. On a curve, a facet bends at each of its corners.
    turn = np.where(bends.min(axis=1) > _FLAT, bends.mean(axis=1), 0)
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
