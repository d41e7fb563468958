"""A plan, raised to a room: each triangle becomes a column of prisms, of three tetrahedra each."""

import math

import numpy as np

from .._errors import InputError, positive_number
from . import shapes
from .geometry import lagrange_points
from .simplex import lattice, number_nodes, shape_functions
from .simplices import Simplices
from .source import Group, MeshSource
from .topology import oriented

# A layer's thickness over the plan's longest edge, which makes the cells about regular.
_LAYER = 0.75
LONGEST_EDGE = math.hypot(1, _LAYER)
_CURVED_DEGREE = 6


def extruded(plan: Simplices, height: float) -> MeshSource:
    if plan.dim != 2:
        raise InputError(f"Only a 2D mesh can be extruded, and this one is {plan.dim}D.")
    if taken := {"floor", "ceiling"} & {*plan.boundaries, *plan.interfaces}:
        raise InputError(f"The plan has a part named {taken.pop()!r} already. Rename it.")
    height, count = positive_number("height", height), len(plan.points)
    layers = max(1, math.ceil(min(height / (_LAYER * plan.h), 1e30) * (1 - 1e-9)))
    shapes.require_room(3 * layers * len(plan.cells), 3, "Use a larger h, or check the height.")
    z = np.linspace(0, height, layers + 1)
    points = np.column_stack([np.tile(plan.points, (layers + 1, 1)), np.repeat(z, count)])
    cells = oriented(points, _columns(plan.cells, count, layers))
    source = MeshSource(points, cells, trusted=True, exact=plan._exact, remeshed=plan._remeshed)
    source.exact |= plan._project is not None
    whole = np.repeat(np.arange(len(plan.cells)), 3 * layers)
    source.regions = [Group(name, own) for name, own in plan.regions.of_pieces(whole).items()]
    for parts, facets in (
        (plan.boundaries, plan.boundary_facets),
        (plan.interfaces, plan.interface_facets),
    ):
        for name, own in parts.items():
            tag = next((int(tag) for tag, known in parts._tags.items() if known == name), None)
            source.boundaries.append(Group(name, _columns(facets[own], count, layers), tag))
    source.boundaries += [Group("floor", plan.cells), Group("ceiling", plan.cells + layers * count)]
    if plan._project is not None or plan._curved_nodes is not None:
        source.curved_nodes = _curved_nodes(plan, cells % count, whole, points[cells, 2])
    return source


def _columns(simplices: np.ndarray, count: int, layers: int) -> np.ndarray:
    """The simplices above each. Corners rise in the order of their numbers, so neighbours agree."""
    ordered, corners = np.sort(simplices, axis=1), simplices.shape[1]
    prism = np.hstack([ordered, ordered + count])
    pieces = prism[:, np.arange(corners)[:, None] + np.arange(corners + 1)]
    return (pieces[:, None] + count * np.arange(layers)[:, None, None]).reshape(-1, corners + 1)


def _curved_nodes(
    plan: Simplices, below: np.ndarray, whole: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """`below` has the plan's vertex under each corner of a cell, and `z` the corner's height."""
    degree = min(_CURVED_DEGREE, plan._curved_degree if plan._project is None else _CURVED_DEGREE)
    nodes = number_nodes(plan.cells, degree)
    flat, weights = lagrange_points(plan, nodes, degree)[nodes], lattice(3, degree) / degree
    over = (below[:, :, None] == plan.cells[whole, None]).astype(float)
    patterns, pattern = np.unique(over, axis=0, return_inverse=True)
    curved = np.empty((len(whole), len(weights), 3))
    for index, values in enumerate(shape_functions(degree, weights @ patterns)[0]):
        own = pattern.ravel() == index
        curved[own, :, :2] = values @ flat[whole[own]]
    curved[..., 2] = z @ weights.T
    return curved
