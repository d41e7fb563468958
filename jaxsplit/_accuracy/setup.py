"""A space with its problems, and the same on a finer mesh or at another degree."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._fem.locate import interpolation_weights
from .._mesh.mesh import Mesh, Origins
from .._operators.materials import NAMES
from .._problem.problem import Coefficient, Coefficients, InitialValue, Problem
from .._running.costs import Size
from .._space.boundary import Boundary
from .._space.discretisation import Discretisation
from .._space.space import Space


class Rung(NamedTuple):
    """How a space is made from the user's mesh."""

    degree: int
    halvings: float = 0  # of all edges; a negative one or a fraction has the geometry meshed anew
    gradings: int = 0  # further halvings at the strongest singularity, and fewer at weaker ones


class Setup(NamedTuple):
    """The problems hold any values per cell, facet or node of this space."""

    space: Space
    problems: tuple[Problem, ...]

    @property
    def problem(self) -> Problem:
        return self.problems[0]

    @property
    def size(self) -> Size:
        return Size.of(self.space.mesh, self.space.degree)

    def on(
        self, mesh: Mesh, origins: Origins, degree: int, surface_degree: int | None, packed: bool
    ) -> "Setup":
        """On a refinement of its mesh. Unless it is `packed`, the space is for a few runs only."""
        host = self.space._host
        parts = (np.flatnonzero(np.isin(origins.facets, part)) for part in host.boundary)
        surface_degree = surface_degree or max(1, degree + host.surface_degree - host.degree)
        options = host.surface_refinement, surface_degree, host.devices if packed else None, packed
        space = Space(Discretisation(mesh, Boundary(*parts), degree, *options))
        carried = (_carried_over(self.space, each, space, origins) for each in self.problems)
        return Setup(space, tuple(carried))

    def on_other(self, mesh: Mesh, degree: int, packed: bool) -> "Setup":
        """On another mesh of its geometry, if it is `portable`."""
        _, *others = (
            np.concatenate([np.empty(0, int), *(mesh.boundaries[name] for name in names)])
            for names in self._part_names()
        )
        kinetic = np.setdiff1d(np.arange(len(mesh.boundary_facets)), np.concatenate(others))
        boundary = Boundary(kinetic, *map(np.unique, others))
        host = Discretisation(mesh, boundary, degree, 0, degree, None, packed)
        return Setup(Space(host), self.problems)

    @property
    def portable(self) -> bool:
        """Whether its geometry can be meshed anew, since nothing is tied to these cells."""
        host, named = self.space._host, self.space.mesh.boundaries
        parts = zip(self._part_names()[1:], host.boundary[1:], strict=True)
        whole = all(len(part) == len({f for n in names for f in named[n]}) for names, part in parts)
        tied = any(map(_is_tied, self.problems)) or len(host.mesh.interface_facets)
        return host.mesh._shape is not None and host.matching and whole and not tied

    def _part_names(self) -> list[list[str]]:
        named = self.space.mesh.boundaries
        boundary = self.space._host.boundary
        return [[name for name in named if np.isin(named[name], part).all()] for part in boundary]


def _is_array(value: Any) -> bool:
    return (
        value is not None
        and not callable(value)
        and not isinstance(value, Mapping)
        and np.ndim(value) in (1, 3)  # two axes make a constant tensor
    )


def _is_tied(problem: Problem) -> bool:
    """Whether it holds values per cell, facet or node."""
    values = [getattr(side, name) for side in (problem.bulk, problem.surface) for name in NAMES]
    values += [part for value in values if isinstance(value, Mapping) for part in value.values()]
    return any(map(_is_array, [*values, problem.u0, problem.v0]))


def _carried_over(coarse: Space, problem: Problem, space: Space, origins: Origins) -> Problem:

    def by_item(value: Coefficient, whole: np.ndarray) -> PyTree:
        if isinstance(value, Mapping):
            return {name: by_item(part, whole) for name, part in value.items()}
        return np.take(np.asarray(value), whole, 0, mode="clip") if _is_array(value) else value

    def side(name: str, whole: np.ndarray) -> Coefficients:
        given = getattr(problem, name)
        return dataclasses.replace(given, **{n: by_item(getattr(given, n), whole) for n in NAMES})

    def by_node(value: InitialValue) -> InitialValue:
        if not _is_array(value):
            return value
        old, new = coarse._host.bulk.elements, space._host.bulk.elements
        cells = np.empty(len(new.points), int)
        cells[new.nodes] = origins.cells[:, None]
        weights = interpolation_weights(
            old.points[old.nodes[cells, None]], old.degree, new.points, np
        )[1]
        return (weights * np.asarray(value)[old.nodes[cells]]).sum(axis=1)

    return dataclasses.replace(
        problem,
        bulk=side("bulk", origins.cells),
        surface=side("surface", origins.facets),
        u0=by_node(problem.u0),
        v0=by_node(problem.v0),
    )
