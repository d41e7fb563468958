"""Which boundary facets are of which kind."""

import numbers
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, shorten
from .._mesh.mesh import Mesh
from .._mesh.parts import Parts, assign, select


class Boundary(NamedTuple):
    """Indices into the mesh's boundary facets, which those of its interfaces follow."""

    kinetic: np.ndarray
    clamped: np.ndarray
    free: np.ndarray
    absorbing: np.ndarray
    walls: np.ndarray


def split_boundary(
    mesh: Mesh, dirichlet: Any, neumann: Any, absorbing: Any, walls: Any, interfaces: Any
) -> Boundary:
    given = {"dirichlet": dirichlet, "neumann": neumann, "absorbing": absorbing, "walls": walls}
    parts = {n: _facets(mesh.boundaries, mesh._facet_centres, n, p) for n, p in given.items()}
    kind = assign(parts, len(mesh.boundary_facets), "The boundary conditions")
    outer, *others = (np.flatnonzero(kind == index) for index in range(-1, len(parts)))
    inner = _facets(
        mesh.interfaces,
        lambda: mesh.points[mesh.interface_facets].mean(axis=1),
        "interfaces",
        interfaces,
    )
    return Boundary(np.append(outer, len(kind) + inner), *others)


def with_interfaces_named(mesh: Mesh, interfaces: Any) -> tuple[Mesh, Any]:
    """Predicates among `interfaces` become named parts of the mesh."""
    parts = [interfaces] if callable(interfaces) else interfaces
    if not isinstance(parts, list | tuple) or not any(map(callable, parts)):
        return mesh, parts
    added = {f"interface {i}": part for i, part in enumerate(parts) if callable(part)}
    return mesh.with_parts(interfaces=added), [*added, *(p for p in parts if not callable(p))]


def _facets(known: Parts, centres: Callable[..., np.ndarray], name: str, parts: Any) -> np.ndarray:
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
            found.append(select(part, centres(), name))
        else:
            found.append(known.find(part, name))
    return np.unique(np.concatenate(found))
