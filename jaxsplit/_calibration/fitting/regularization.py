"""Penalties on how a field differs between neighbouring cells.

They are free of units: values count in widths of their bounds, and lengths in sizes of the body.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..._errors import positive_number
from ..._mesh import topology
from ..._space.discretisation import Discretisation
from ..._types import Array

# Total variation is rounded off for jumps below this share of the bounds' width.
_ROUNDING = 1e-3


class Neighbours(NamedTuple):
    """Pairs of cells that share a face."""

    pairs: np.ndarray
    face: np.ndarray
    distance: np.ndarray

    @classmethod
    def of(cls, host: Discretisation, side: str) -> "Neighbours":
        mesh = host.mesh
        numbers = np.arange(len(mesh.cells)) if side == "bulk" else host.boundary.kinetic
        cells = (mesh.cells if side == "bulk" else mesh._facets.corners)[numbers]
        corners = cells.shape[1]
        faces = np.sort(topology.faces(cells).reshape(-1, corners - 1), axis=1)
        labels = topology.label_rows(faces)
        order = np.argsort(labels, kind="stable")
        shared = np.flatnonzero(np.diff(labels[order]) == 0)
        pairs = np.column_stack([order[shared], order[shared + 1]]) // corners
        points = mesh.points / _measures(mesh.points, cells).sum() ** (1 / (corners - 1))
        distance = np.linalg.norm(np.diff(points[cells].mean(axis=1)[pairs], axis=1)[:, 0], axis=1)
        return cls(numbers[pairs], _measures(points, faces[order[shared]]), distance)


@dataclass(frozen=True)
class Regularization:
    weight: float

    def __post_init__(self) -> None:
        positive_number("weight", self.weight)

    def _residuals(self, jumps: jax.Array, neighbours: Neighbours) -> Any:
        """Numbers whose squares sum to twice the penalty."""
        raise NotImplementedError


class Smoothness(Regularization):
    """Adds `weight` · ½∫|∇c|² to the misfit. For fields that vary gently."""

    def _residuals(self, jumps: jax.Array, neighbours: Neighbours) -> Any:
        return np.sqrt(self.weight * neighbours.face / neighbours.distance) * jumps


class TotalVariation(Regularization):
    """Adds `weight` · ∫|∇c| to the misfit. For fields with patches and sharp edges."""

    def _residuals(self, jumps: jax.Array, neighbours: Neighbours) -> Any:
        size = jnp.sqrt(jumps**2 + _ROUNDING**2) + _ROUNDING
        return jumps * jnp.sqrt(2 * self.weight * neighbours.face / size)


class Penalty(NamedTuple):
    """On the entries `span` of the unknowns' vector, which count in units of `width`."""

    kind: Regularization
    neighbours: Neighbours
    span: slice
    width: float

    def residuals(self, vector: Array) -> jax.Array:
        return self.kind._residuals(self._jumps(vector), self.neighbours)

    def jacobian(self, vector: np.ndarray) -> scipy.sparse.csr_array:
        jumps, pairs = self._jumps(vector), self.neighbours.pairs
        residuals = partial(self.kind._residuals, neighbours=self.neighbours)
        slopes = np.outer(jax.jvp(residuals, (jumps,), (np.ones(len(jumps)),))[1], [1, -1])
        parts = (
            slopes.ravel() / self.width,
            pairs.ravel() + self.span.start,
            2 * np.arange(len(pairs) + 1),
        )
        return scipy.sparse.csr_array(parts, (len(pairs), len(vector)))

    def _jumps(self, vector: Any) -> jax.Array:
        pairs = vector[self.span][self.neighbours.pairs]
        return (pairs[:, 0] - pairs[:, 1]) / self.width


def _measures(points: np.ndarray, simplices: np.ndarray) -> np.ndarray:
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    gram = np.linalg.det(edges @ np.swapaxes(edges, 1, 2))
    return np.sqrt(gram) / np.prod(np.arange(1, simplices.shape[1]))
