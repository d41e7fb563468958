"""Detail in a function of the place that is finer than the mesh, found by sampling it."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._errors import InputError
from .._fem.elements import Elements
from .._jaxtools.functions import Traced, trace
from .._mesh import topology
from .._mesh.bodies import place_of
from .._mesh.simplex import piece_corners, shape_functions

# Input counts as resolved while the elements miss less than this share of it.
RESOLVED = 0.25
_SAMPLES, _MOST_PIECES = 2**18, 1024

Field = Callable[[np.ndarray], np.ndarray]  # points (m, dim) → values (m,)


class Feature(NamedTuple):
    name: str  # as in a `Problem`
    missed: float  # the share of it that the elements miss; NaN for a source that is nowhere found
    place: np.ndarray  # where they miss the most
    integrated: bool = False

    @property
    def doubtful(self) -> bool:
        return not self.missed <= RESOLVED

    @property
    def is_source(self) -> bool:
        return self.name.startswith("f_")

    def __str__(self) -> str:
        if math.isnan(self.missed):
            return (
                f"{self.name} is zero wherever it was sampled. If it is meant to act on a tiny "
                "spot, use a point source."
            )
        found = f"{self.name} has detail finer than the mesh near {place_of(self.place, 3)}"
        if self.integrated:
            return f"{found}, so it is integrated between the nodes there."
        remedy = "Use a finer mesh or a higher degree"
        if self.is_source:
            remedy = "Solve on space.resolving(problem, t_end), which integrates it"
        elif "." in self.name:
            remedy = "Let the mesh follow its edges, or use a finer mesh"
        return f"{found}: the elements are off by {self.missed:.0%} of it. {remedy}."


class Samples:
    """The centres of equal pieces of each cell."""

    def __init__(self, elements: Elements) -> None:
        dim, self.elements = elements.dim, elements
        each = min((_SAMPLES / len(elements.nodes)) ** (1 / max(dim, 1)), _MOST_PIECES)
        self.pieces = max(2 * elements.degree, int(each))
        centres = piece_corners(dim, self.pieces).mean(axis=1) / self.pieces
        self.shapes = shape_functions(elements.degree, centres)[0]
        self.points = self.shapes @ elements.points[elements.nodes]
        self.sizes = elements.metric(np.full((1, dim + 1), 1 / (dim + 1)))[1][:, 0]

    def values(self, field: Field) -> np.ndarray:
        return field(self.points.reshape(-1, self.points.shape[2])).reshape(self.points.shape[:2])

    def missed_by_nodes(self, field: Field) -> tuple[np.ndarray, float]:
        """Per cell, the integral of |field − its interpolant|; and that of the larger one."""
        true = self.values(field)
        seen = field(self.elements.points)[self.elements.nodes] @ self.shapes.T
        total = max(self.sizes @ np.abs(x).mean(axis=1) for x in (true, seen))
        return self.sizes * np.abs(true - seen).mean(axis=1), total

    def feature(self, name: str, missed: np.ndarray) -> Feature:
        return Feature(name, float(missed.sum()), self.points[missed.argmax()].mean(axis=0))


def random_points(elements: Elements, count: int, rng: np.random.Generator) -> np.ndarray:
    """Evenly spread over the straight cells, with each cell's share of them."""
    corners = elements.points[elements.nodes[:, : elements.dim + 1]]
    ends = np.cumsum(topology.spanned(corners[:, 1:] - corners[:, :1]))
    cells = np.searchsorted(ends, (np.arange(count) + rng.random(count)) / count * ends[-1])
    weights = rng.dirichlet(np.ones(elements.dim + 1), count)
    return np.einsum("pk,pkd->pd", weights, corners[rng.permutation(cells)])


def sampled(function: Traced, *arguments: np.ndarray) -> np.ndarray:
    """A function's values for arguments that broadcast; 0 where they are not finite."""
    values = function.in_numpy(*arguments).astype(float)
    return np.where(np.isfinite(values), values, 0)


def field_of(function: Callable[..., Any], dim: int) -> Field | None:
    """`None` for a constant, a tensor, and plain Python, which would take too long to sample."""
    try:
        traced = trace("", function, "(x)", [(dim,)], jax.dtypes.canonicalize_dtype(float))
    except InputError:
        return None
    return partial(sampled, traced) if traced.program.needs(0) else None
