"""Facets on the boundary and inside the body."""

from typing import Any

import numpy as np

from .._errors import InputError
from . import topology
from .parts import select
from .simplices import Simplices
from .source import Group


def find_groups(groups: list[Group], known: np.ndarray) -> list[np.ndarray]:
    """For each group of facets, their rows in `known`, or -1."""
    if not groups:
        return []
    found = topology.find_simplices(np.vstack([group.members for group in groups]), known)
    return np.split(found, np.cumsum([len(group.members) for group in groups])[:-1])


def chosen_interior_facets(mesh: Simplices, name: object, part: Any) -> np.ndarray:
    """The corners (facets, dim) of those that a predicate selects, or that are listed."""
    faces = np.sort(topology.faces(mesh.cells).reshape(-1, mesh.dim), axis=1)
    _, first, counts = np.unique(topology.label_rows(faces), return_index=True, return_counts=True)
    faces = faces[first[counts == 2]]
    if callable(part):
        return faces[select(part, mesh.points[faces].mean(axis=1), repr(name))]
    listed = np.asarray(part)
    usable = listed.dtype.kind in "iu" and listed.shape[1:] == (mesh.dim,) and listed.size
    if not usable or listed.min() < 0 or (topology.find_simplices(listed, faces) < 0).any():
        raise InputError(
            f"The interface {name!r} must be a predicate of x, or the corners (facets, {mesh.dim}) "
            "of facets inside the mesh."
        )
    return listed


def round_facets(mesh: Simplices) -> np.ndarray:
    """On a built-in round shape: the boundary, and the interfaces that follow one of its shells."""
    outer = len(mesh.boundary_facets)
    found = [np.arange(outer)]
    for members in mesh.interfaces.values():
        radii = np.linalg.norm(mesh.points[mesh.interface_facets[members]], axis=2)
        if len(members) > 1 and (np.ptp(radii, axis=1) < 1e-9 * radii[:, 0]).all():
            found.append(outer + members)
    return np.unique(np.concatenate(found))
