"""Elements as straight simplices, for programs that can only draw those."""

from typing import NamedTuple

import numpy as np

from .._mesh import topology
from .._mesh.simplex import (
    HIGHEST_EQUISPACED,
    lattice,
    node_coordinates,
    number_nodes,
    shape_functions,
    subcells,
)
from .._types import Array
from .elements import Elements


class Sampling(NamedTuple):
    """Its first points are the elements' nodes. A high degree needs further ones between them."""

    points: np.ndarray
    cells: np.ndarray  # (pieces, dim + 1), with positive volumes
    nodes: np.ndarray  # (c, k), of the elements
    samples: np.ndarray  # (c, m), the points in each element
    weights: np.ndarray  # (m, k), from an element's nodes to those

    @classmethod
    def of(cls, elements: Elements, pieces: int = 2) -> "Sampling":
        """From degree 4, the lines between neighbouring nodes are cut into `pieces`."""
        dim, degree, nodes = elements.dim, elements.degree, elements.nodes
        between, pieces = subcells(dim, degree), 1 if degree <= HIGHEST_EQUISPACED else pieces
        local = number_nodes(between, pieces)
        coordinates = np.empty((local.max() + 1, dim + 1))
        coordinates[local] = lattice(dim, pieces) / pieces @ node_coordinates(dim, degree)[between]
        numbers = number_nodes(nodes[:, between].reshape(-1, dim + 1), pieces)
        # The elements may use only some of the points, as the boundary's do of the bulk's.
        highest = nodes.max(initial=-1)
        numbers = np.where(numbers > highest, numbers + len(elements.points) - highest - 1, numbers)
        samples = np.empty((len(nodes), len(coordinates)), int)
        samples[:, local] = numbers.reshape(len(nodes), *local.shape)
        cells = numbers[:, subcells(dim, pieces)].reshape(-1, dim + 1)
        sampling = cls(
            elements.points, cells, nodes, samples, shape_functions(degree, coordinates)[0]
        )
        points = np.column_stack([sampling.values(axis) for axis in elements.points.T])
        if dim == points.shape[1]:
            cells = topology.oriented(points, cells)
        return sampling._replace(points=points, cells=cells)

    def values(self, nodal: Array) -> np.ndarray:
        """At `points`, from those at the elements' nodes."""
        nodal = np.asarray(nodal)
        if self.samples.shape == self.nodes.shape:
            return nodal
        values = np.empty(max(len(nodal), self.samples.max(initial=-1) + 1), nodal.dtype)
        values[self.samples] = nodal[self.nodes] @ self.weights.T
        values[: len(nodal)] = nodal
        return values
