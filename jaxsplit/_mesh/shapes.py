"""Built-in meshes."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise, permutations

import numpy as np
from scipy.spatial import ConvexHull, Delaunay

from .. import _limits
from .._errors import InputError, positive_number, real_array, shorten
from .simplex import lattice, number_nodes, subcells
from .source import MeshSource
from .topology import oriented

_SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
BYTES_PER_CELL = {1: 300, 2: 450, 3: 750}
# The longest edge of the unit disk or ball, times its number of shells.
_LONGEST_EDGE = {2: 1.43, 3: 1.95}


def sphere(dim: int, h: float, radius: float) -> MeshSource:
    """A hexagon or icosahedron, finely subdivided, with each shell pushed onto a sphere."""
    h, radius = positive_number("h", h), positive_number("radius", radius)
    corners = _hexagon() if dim == 2 else _icosahedron()
    sectors = np.sort(ConvexHull(corners).simplices, axis=1)
    sectors = sectors[np.lexsort(sectors.T)]
    (shells,) = _divisions([_LONGEST_EDGE[dim] * radius / h], len(sectors), dim, h)

    weights = lattice(dim, shells)[:, 1:]
    shell = weights.sum(axis=1, keepdims=True)
    # Sine weights space the nodes evenly along great circles.
    angle = math.acos(corners[sectors[0, 0]] @ corners[sectors[0, 1]])
    directions = np.sin(angle * weights / np.maximum(shell, 1)) @ corners[sectors]
    lengths = np.where(shell > 0, np.linalg.norm(directions, axis=2, keepdims=True), 1)

    nodes = number_nodes(np.column_stack([np.zeros(len(sectors), int), sectors + 1]), shells)
    points = np.empty((nodes.max() + 1, dim))
    points[nodes] = directions / lengths * (shell / shells) * radius
    cells = nodes[:, subcells(dim, shells)].reshape(-1, dim + 1)
    keys = np.empty_like(points)
    keys[nodes] = (_row_by_row if dim == 2 else _ring_by_ring)(weights, sectors)
    return MeshSource(
        points,
        oriented(points, cells),
        project=_onto_sphere,
        trusted=True,
        name_facets=_name_sphere,
        sweep=np.lexsort(keys.T),
    )


def annulus(inner_radius: float, outer_radius: float, h: float) -> MeshSource:
    inner = positive_number("inner_radius", inner_radius)
    outer, h = positive_number("outer_radius", outer_radius), positive_number("h", h)
    if inner >= outer:
        raise InputError(f"inner_radius ({inner:g}) must be less than outer_radius ({outer:g}).")
    # Chords of the outer circle must stay well clear of the inner one.
    spacing = min(h / 1.35, 2 * math.sqrt((outer - inner) * outer), outer / 2)
    layers, _ = _divisions(
        [(outer - inner) / (0.87 * spacing), math.pi * (outer + inner) / spacing], 2, 2, h
    )
    rings = []
    for layer, radius in enumerate(np.linspace(inner, outer, layers + 1)):
        count = max(8, math.ceil(2 * math.pi * radius / spacing))
        angles = 2 * math.pi * (np.arange(count) + layer % 2 / 2) / count
        rings.append(radius * np.column_stack([np.cos(angles), np.sin(angles)]))
    points = np.vstack(rings)
    # A node at the centre gives the hole a unique triangulation, which is then cut out.
    cells = Delaunay(np.vstack([points / outer, [0, 0]])).simplices
    cells = cells[(cells < len(points)).all(axis=1)]
    return MeshSource(
        points,
        oriented(points, cells),
        project=_onto_sphere,
        trusted=True,
        name_facets=partial(_name_annulus, (inner + outer) / 2),
    )


def brick(sides: dict[str, float], h: float) -> MeshSource:
    """A rectangle or box, each grid cell cut into simplices along its main diagonal."""
    lengths = [positive_number(name, value) for name, value in sides.items()]
    h, dim = positive_number("h", h), len(sides)
    wanted = [length / h * math.sqrt(dim) for length in lengths]
    counts = _divisions(wanted, math.factorial(dim), dim, h)
    axes = [np.linspace(0, size, count + 1) for size, count in zip(lengths, counts, strict=True)]
    grid = np.meshgrid(*axes, indexing="ij")
    points = np.column_stack([coordinate.ravel() for coordinate in grid])
    numbers = np.arange(len(points)).reshape(grid[0].shape)
    origins = numbers[(slice(-1),) * dim].ravel()
    strides = np.array(numbers.strides) // numbers.itemsize
    paths = np.array([np.cumsum([0, *order]) for order in permutations(strides)])
    cells = (origins[:, None, None] + paths).reshape(-1, dim + 1)
    return MeshSource(
        points, oriented(points, cells), name_facets=partial(_name_brick, lengths), trusted=True
    )


def interval(length: float, breaks: Sequence[float], h: float) -> MeshSource:
    length, h = positive_number("length", length), positive_number("h", h)
    inside = real_array("breaks", breaks).ravel()
    if not ((inside >= 0) & (inside <= length)).all():
        raise InputError(f"breaks must lie between 0 and the length, not at {shorten(breaks)}.")
    ends = np.unique([0, *inside, length])
    pieces = [
        np.linspace(start, end, _divisions([(end - start) / h], 1, 1, h)[0], endpoint=False)
        for start, end in pairwise(ends)
    ]
    points = np.concatenate([*pieces, [length]])[:, None]
    cells = np.arange(len(points) - 1)[:, None] + [0, 1]
    return MeshSource(points, cells, name_facets=partial(_name_brick, [length]), trusted=True)


def require_room(cells: float, dim: int, remedy: str) -> None:
    _limits.require_memory(f"A mesh of {cells:.2g} cells", cells * BYTES_PER_CELL[dim], remedy)


def _divisions(wanted: list[float], cells_each: int, dim: int, h: float) -> list[int]:
    """Round the wanted numbers of divisions up, unless the mesh would be too large."""
    capped = [min(max(count, 1.0), 1e60) for count in wanted]
    cells = cells_each * math.prod(capped * (dim // len(wanted)))
    if cells > _limits.CELLS:
        raise InputError(
            f"h = {h:g} would give about {cells:.2g} cells; the limit is {_limits.CELLS:.2g}. "
            "Use a larger h, in the same unit as the shape."
        )
    require_room(cells, dim, f"Use a larger h than {h:g}.")
    return [math.ceil(count * (1 - 1e-9)) for count in capped]


def _hexagon() -> np.ndarray:
    angles = np.arange(6) * math.pi / 3
    return np.column_stack([np.cos(angles), np.sin(angles)])


def _icosahedron() -> np.ndarray:
    golden = (1 + math.sqrt(5)) / 2
    plane = np.array([[0, a, b * golden] for a in (-1, 1) for b in (-1, 1)])
    return np.vstack([np.roll(plane, shift, axis=1) for shift in range(3)]) / math.hypot(1, golden)


def _row_by_row(weights: np.ndarray, sectors: np.ndarray) -> np.ndarray:
    """Sorting keys for the nodes of the hexagon's sectors: the place in a row, and the row."""
    return weights @ np.rint(_hexagon() * [2, 1])[sectors]


def _ring_by_ring(weights: np.ndarray, sectors: np.ndarray) -> np.ndarray:
    """Sorting keys for the nodes of the icosahedron's sectors: longitude, latitude and shell."""
    corners = _icosahedron()
    pole = corners[0]
    east = np.cross(pole, corners[1])
    flat = weights @ corners[sectors]
    longitude = (np.arctan2(flat @ east, flat @ np.cross(east, pole)) + 1e-9) % (2 * math.pi)
    latitude = np.digitize(corners @ pole, [0.9, 0, -0.9])[sectors] @ weights.T
    return np.stack(np.broadcast_arrays(longitude, latitude, weights.sum(axis=1)), axis=-1)


def _onto_sphere(points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    radius = np.linalg.norm(vertices, axis=-1, keepdims=True)
    return points * radius / np.linalg.norm(points, axis=-1, keepdims=True)


def _name_sphere(corners: np.ndarray) -> dict[str, np.ndarray]:
    return {"boundary": np.arange(len(corners))}


def _name_annulus(middle: float, corners: np.ndarray) -> dict[str, np.ndarray]:
    inner = np.linalg.norm(corners[:, 0], axis=1) < middle
    return {"inner": np.flatnonzero(inner), "outer": np.flatnonzero(~inner)}


def _name_brick(lengths: list[float], corners: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: np.flatnonzero((corners[:, :, axis] == position).all(axis=1))
        for axis, length in enumerate(lengths)
        for name, position in zip(_SIDES[axis], (0, length), strict=True)
    }
