"""The nodes of the walls, on patches that each can have a material of their own.

A patch is the facets that have the same names, so any named part is made of whole patches. Where
two meet, each has its own copy of the nodes.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._fem.elements import Elements
from .._linalg.sparse.layout import Layout
from .._mesh import topology
from .._mesh.mesh import Mesh
from .assembly import Assembly, node_graph


class WallNodes(NamedTuple):
    assembly: Assembly
    nodes: np.ndarray  # in the bulk
    patch: np.ndarray  # per node
    facets: np.ndarray  # one of each patch

    @classmethod
    def of(
        cls,
        mesh: Mesh,
        facets: np.ndarray,
        facet_nodes: np.ndarray,
        bulk: Assembly,
        devices: jax.sharding.Mesh | None,
    ) -> "WallNodes":
        named = [np.isin(facets, members) for members in mesh.boundaries.values()]
        patch = topology.label_rows(np.column_stack([0 * facets, *named]))
        count = len(bulk.free)
        keys, local = np.unique(patch[:, None] * count + facet_nodes[facets], return_inverse=True)
        patches, nodes = np.divmod(keys, count)
        whole = bulk.elements
        elements = Elements(whole.points[nodes], local, whole.degree, mesh.dim - 1, facets)
        layout = Layout(node_graph(elements), bulk.layout.owner[nodes], devices, cells=local)
        first = np.unique(patch, return_index=True)[1]
        return cls(Assembly(elements, layout, nodes[:0]), nodes, patches, facets[first])
