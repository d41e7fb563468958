"""Which boundary facets are kinetic, clamped and free."""

import numbers
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, shorten
from .._mesh.mesh import Mesh
from .._mesh.parts import assign, select


class Boundary(NamedTuple):
    """Indices into `mesh.boundary_facets`."""

    kinetic: np.ndarray
    clamped: np.ndarray
    free: np.ndarray


def split_boundary(mesh: Mesh, dirichlet: Any, neumann: Any) -> Boundary:
    parts = {"dirichlet": _facets(mesh, "dirichlet", dirichlet)}
    parts["neumann"] = _facets(mesh, "neumann", neumann)
    kind = assign(parts, len(mesh.boundary_facets), "The boundary conditions")
    return Boundary(*(np.flatnonzero(kind == index) for index in (-1, 0, 1)))


def _facets(mesh: Mesh, name: str, parts: Any) -> np.ndarray:
    if isinstance(parts, str | numbers.Integral) or callable(parts):
        parts = [parts]
    if not isinstance(parts, Iterable):
        raise InputError(
            f"{name} must list boundary names, tag numbers or predicates of x, "
            f"not {shorten(parts)}."
        )
    found = [np.empty(0, int)]
    for part in parts:
        if callable(part):
            found.append(select(part, mesh._facet_centres(), name))
        else:
            found.append(mesh.boundaries.find(part, name))
    return np.unique(np.concatenate(found))
