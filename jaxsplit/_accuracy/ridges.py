"""How rough the solution is where facets meet: at a vertex in 2D, and along an edge in 3D."""

import math
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from .._mesh import topology
from .._mesh.geometry import facet_points, outward_normals
from .._mesh.mesh import Mesh
from .._operators.binding import Inputs
from .._operators.materials import NAMES, isotropic

# Facets that meet at a smaller angle than this, all around, sample a curve.
CURVE = np.radians(31)
FLAT = 1e-4
# The strength of r^λ log r between two sides that yield. Beside a stiff one it is 1.
_MILD = 0.1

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
    dim, points = mesh.dim, mesh.points[facets]
    ridges = topology.faces(points)
    away, along = points - ridges.mean(axis=2), ridges[:, :, -1] - ridges[:, :, 0]
    if bent is not None:  # the true boundary's tangent
        middles = (1 - np.eye(dim)) / (dim - 1)
        near = middles + 1e-5 * (np.eye(dim) - middles)
        away = facet_points(mesh, bent, near) - facet_points(mesh, bent, middles)
    if dim == 3:
        away -= along * (np.vecdot(away, along) / np.vecdot(along, along))[..., None]
    return (away / np.linalg.norm(away, axis=2, keepdims=True)).reshape(-1, dim)


def at_corners(inputs: Inputs, exact: bool) -> Iterator[_Ridges]:
    """Of the boundary, from the angle inside the body and the kinds of the two facets."""
    host, mesh = inputs.space._host, inputs.space.mesh
    facets, surface = mesh.boundary_facets, inputs.materials.surface
    ridges, labels, counts = _meetings(facets)
    a, b = _pairs(labels, counts)
    away, normals = _away(mesh, facets, np.arange(len(facets))), outward_normals(mesh)
    angle = np.arccos(np.clip(np.vecdot(away[a], away[b]), -1, 1))
    concave = np.vecdot(away[b], normals[a // mesh.dim]) > 0
    turn = np.pi - angle
    turn = np.where(turn > (FLAT if exact and mesh._project is None else CURVE), turn, 0)
    angle = np.pi + np.where(concave, turn, -turn)
    if (beta := np.asarray(inputs.materials.bulk.beta, float)).ndim == 4:
        tensors = beta[mesh._facets.cell[a // mesh.dim]].mean(axis=1)
        along = np.diff(mesh.points[ridges[counts == 2]], axis=1)
        seen = _angle_in_material(tensors, away[a], away[b], along)
        angle = np.where(turn > 0, np.where(concave, 2 * np.pi - seen, seen), np.pi)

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


def _angle_in_material(
    tensors: np.ndarray, first: np.ndarray, second: np.ndarray, along: np.ndarray
) -> np.ndarray:
    """Between two directions, around any edge `along`, once a stretch makes them isotropic."""
    values, axes = np.linalg.eigh(tensors)
    stretch = axes / np.sqrt(np.maximum(values, 1e-6 * values[:, -1:] + 1e-100))[:, None]
    sides, edges = np.stack([first, second], axis=1) @ stretch, along @ stretch
    edges /= np.linalg.norm(edges, axis=2, keepdims=True)
    sides -= sides @ edges.mT @ edges
    sides /= np.linalg.norm(sides, axis=2, keepdims=True)
    return np.arccos(np.clip(np.vecdot(sides[:, 0], sides[:, 1]), -1, 1))


def _stiffnesses(inputs: Inputs) -> Iterator[np.ndarray]:
    """(cells, points), unless uniform: along some directions, with the damping of a slow wave."""
    bulk, mesh = inputs.materials.bulk, inputs.space.mesh
    speed = math.sqrt(np.mean(isotropic(bulk.beta)) / np.mean(bulk.rho))
    omega = 2 * np.pi * speed / np.ptp(mesh.points, axis=0).max()
    axes, given = np.eye(mesh.dim), [np.asarray(x, float) for x in (bulk.beta, bulk.delta)]
    directions = [*axes, *((x + y) / math.sqrt(2) for x, y in combinations(axes, 2))]
    for d in directions if any(x.ndim == 4 for x in given) else directions[:1]:
        beta, delta = (x @ d @ d if x.ndim == 4 else x for x in given)
        if (stiffness := beta + omega * delta).ndim:
            yield stiffness


def _contrast(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The factor by which they jump between pairs of cells; 1 if they change as much inside."""
    low, high = values.min(axis=1)[cells], values.max(axis=1)[cells]
    contrast = low.max(axis=0) / np.maximum(high.min(axis=0), 1e-300)
    inside = (high / np.maximum(low, 1e-300)).max(axis=0)
    return np.where((contrast > 1.2) & (contrast > inside**2), contrast, 1)


def at_junctions(inputs: Inputs) -> Iterator[_Ridges]:
    """Where stiff ribs, and the faces between materials, end, bend or meet."""
    host, mesh = inputs.space._host, inputs.space.mesh
    ribs = host.boundary.kinetic[host.boundary.kinetic >= len(mesh.boundary_facets)]
    inner, contrasts = [mesh._facets.corners[ribs]], [np.full(len(ribs), 1e3)]
    if stiffnesses := list(_stiffnesses(inputs)):
        faces = topology.faces(mesh.cells).reshape(-1, mesh.dim)
        labels = topology.label_rows(np.sort(faces, axis=1))
        sides = _pairs(labels, np.bincount(labels))
        contrast = np.max([_contrast(x, sides // (mesh.dim + 1)) for x in stiffnesses], axis=0)
        inner.append(faces[sides[0, contrast > 1]])
        contrasts.append(np.minimum(contrast[contrast > 1], 1e6))
    if not len(facets := np.vstack(inner)):
        return
    ridges, labels, counts = _meetings(facets)
    away, contrast = _away(mesh, facets), np.ones(len(ridges))
    np.maximum.at(contrast, labels, np.repeat(np.concatenate(contrasts), mesh.dim))
    bend, (a, b) = np.ones(len(ridges)), _pairs(labels, counts)
    cosines = -np.vecdot(away[a], away[b])
    bend[counts == 2] = np.where(cosines < math.cos(CURVE), 1, 0)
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
