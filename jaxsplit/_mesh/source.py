"""What a file reader or a shape generator hands to `Mesh`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

# Moves points (..., dim) onto the exact boundary, given a boundary vertex (..., dim) near each.
Projection = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Group(NamedTuple):
    name: str
    members: np.ndarray  # a region's cell indices, or a boundary's corner indices (facets, dim)
    tag: int | None = None
    derived: bool = False  # the fingerprints of version 0.1's checkpoints leave such a part out


@dataclass
class MeshSource:
    points: Any
    cells: Any
    regions: list[Group] = field(default_factory=list)
    boundaries: list[Group] = field(default_factory=list)
    # Each names the boundary facets that have all their corners among its nodes.
    node_sets: list[Group] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    project: Projection | None = None
    # Names boundary parts, given the facets' corner coordinates (facets, dim, dim).
    name_facets: Callable[[np.ndarray], dict[str, np.ndarray]] | None = None
    # Of a clean mesh: an order of the points that follows the lines of its lattice.
    sweep: np.ndarray | None = None
    curved_nodes: np.ndarray | None = None  # of a clean mesh: (cells, equispaced nodes, dim)
    exact: bool = False  # whether flat facets are known to be the body's own, and not a curve's
    remeshed: bool = False  # whether a tolerance may mesh the geometry anew
    trusted: bool = False  # known to be one body, or to have been checked
