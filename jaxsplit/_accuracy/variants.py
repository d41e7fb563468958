"""One problem on a space of another degree, or on a refined mesh."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PyTree

from .._fem.locate import interpolation_weights
from .._operators.materials import NAMES
from .._operators.pair import Pair
from .._problem.problem import Coefficient, Coefficients, InitialValue, Problem
from .._running.costs import Size
from .._space.boundary import Boundary
from .._space.discretisation import Discretisation
from .._space.space import Space


class Variant(NamedTuple):
    """A space, and the problem with any values per cell, facet or node carried over to it."""

    space: Space
    problem: Problem

    @property
    def size(self) -> Size:
        return Size.of(self.space.mesh, self.space.degree)


def finer(
    base: Variant,
    degree: int,
    halvings: int,
    surface_degree: int | None = None,
    packed: bool = False,
) -> Variant:
    """A space that only SciPy will solve on need not be `packed`."""
    space, problems = finer_for_all(
        base.space, [base.problem], degree, halvings, surface_degree, packed
    )
    return Variant(space, problems[0])


def finer_for_all(
    coarse: Space,
    problems: Sequence[Problem],
    degree: int,
    halvings: int,
    surface_degree: int | None = None,
    packed: bool = True,
) -> tuple[Space, list[Problem]]:
    host, (mesh, origin) = coarse._host, coarse.mesh._refined(halvings)
    boundary = Boundary(*(np.flatnonzero(np.isin(origin, part)) for part in host.boundary))
    wholes = Pair(np.arange(len(mesh.cells)) // 2 ** (mesh.dim * halvings), origin)
    surface_degree = surface_degree or max(1, degree + host.surface_degree - host.degree)
    options = host.surface_refinement, surface_degree, host.devices if packed else None, packed
    space = Space(Discretisation(mesh, boundary, degree, *options))
    return space, [_carried_over(Variant(coarse, each), space, wholes) for each in problems]


def _is_array(value: Any) -> bool:
    return (
        value is not None
        and not callable(value)
        and not isinstance(value, Mapping)
        and np.ndim(value) in (1, 3)  # two axes make a constant tensor
    )


def is_tied(variant: Variant) -> bool:
    """Whether the problem holds values per cell, facet or node."""
    problem = variant.problem
    values = [getattr(side, name) for side in (problem.bulk, problem.surface) for name in NAMES]
    values += [part for value in values if isinstance(value, Mapping) for part in value.values()]
    return any(map(_is_array, [*values, problem.u0, problem.v0]))


def _carried_over(base: Variant, space: Space, wholes: Pair) -> Problem:
    """`wholes` says which cell and which facet of `base` each of `space` is a piece of."""

    def by_item(value: Coefficient, whole: np.ndarray) -> PyTree:
        if isinstance(value, Mapping):
            return {name: by_item(part, whole) for name, part in value.items()}
        return np.take(np.asarray(value), whole, 0, mode="clip") if _is_array(value) else value

    def side(name: str) -> Coefficients:
        given = getattr(base.problem, name)
        return dataclasses.replace(
            given, **{n: by_item(getattr(given, n), getattr(wholes, name)) for n in NAMES}
        )

    def by_node(value: InitialValue) -> InitialValue:
        if not _is_array(value):
            return value
        old, new = base.space._host.bulk.elements, space._host.bulk.elements
        cells = np.empty(len(new.points), int)
        cells[new.nodes] = wholes.bulk[:, None]
        weights = interpolation_weights(
            old.points[old.nodes[cells, None]], old.degree, new.points, np
        )[1]
        return (weights * np.asarray(value)[old.nodes[cells]]).sum(axis=1)

    problem = base.problem
    return dataclasses.replace(
        problem,
        bulk=side("bulk"),
        surface=side("surface"),
        u0=by_node(problem.u0),
        v0=by_node(problem.v0),
    )
