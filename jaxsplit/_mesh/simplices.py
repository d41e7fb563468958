"""What the helpers of `Mesh` may know of a mesh."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from . import topology
from .parts import Parts
from .source import Projection


class Facets(NamedTuple):
    """The boundary's facets, followed by those of the interfaces."""

    corners: np.ndarray  # (facets, dim)
    cell: np.ndarray  # one that has the facet
    corner: np.ndarray  # that of the cell which the facet leaves out


class Simplices:
    points: np.ndarray
    cells: np.ndarray
    boundary_facets: np.ndarray
    interface_facets: np.ndarray
    boundaries: Parts
    interfaces: Parts
    regions: Parts
    _facets: Facets
    _facet_cell: np.ndarray  # like `Facets.cell`, of the boundary alone
    _facet_corner: np.ndarray
    _curved_nodes: np.ndarray | None  # (cells, equispaced nodes, dim)
    _curved_degree: int
    _project: Projection | None
    # Meshes the same body, with the same parts, at another h.
    _shape: Callable[..., Any] | None
    _has_plan = False  # whether `_shape` also takes points to grade its plan towards
    _exact: bool
    _remeshed: bool

    @property
    def dim(self) -> int:
        return self.points.shape[1]

    @cached_property
    def h(self) -> float:
        """The longest edge."""
        return float(topology.longest_edges(self.points, self.cells).max())
