"""Orders of the unknowns in which consecutive rows have consecutive neighbours."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components, dijkstra, reverse_cuthill_mckee

# In narrower levels the plain order is as good, and the loop over levels would be long.
_NARROWEST_LEVELS = 8


def candidate_orders(graph: scipy.sparse.csr_array) -> Iterator[np.ndarray]:
    """The first has a small bandwidth on any graph; the others may suit strips better."""
    if graph.shape[0] == 0:
        yield np.empty(0, int)
        return
    banded = reverse_cuthill_mckee(graph, symmetric_mode=True)
    yield banded
    yield np.arange(graph.shape[0])
    component = connected_components(graph, directed=False)[1]
    roots = banded[::-1][np.unique(component[banded[::-1]], return_index=True)[1]]
    level = dijkstra(graph, indices=roots, unweighted=True, min_only=True).astype(int)
    if len(level) > _NARROWEST_LEVELS * level.max():
        yield np.lexsort((_along_levels(graph, level), component))


def _along_levels(graph: scipy.sparse.csr_array, level: np.ndarray) -> np.ndarray:
    """Cuthill–McKee positions, with ties broken so that a planar level runs as one chain."""
    order = np.argsort(level, kind="stable")
    rows, ends = graph[order], np.cumsum(np.bincount(level))
    position = np.full(len(level), np.nan)
    position[order[: ends[0]]] = np.arange(ends[0])
    for depth, (start, end) in enumerate(pairwise(ends), 1):
        nodes, places = order[start:end], np.arange(start, end)
        bounds = rows.indptr[start : end + 1]
        neighbours, firsts = rows.indices[bounds[0] : bounds[-1]], bounds[:-1] - bounds[0]
        parents = [f.reduceat(position[neighbours], firsts) for f in (np.fmax, np.fmin)]
        position[nodes[np.lexsort(parents)]] = places
        beside = (level[neighbours] == depth) & (neighbours != np.repeat(nodes, np.diff(bounds)))
        count = np.add.reduceat(beside.astype(int), firsts).clip(min=1)
        for _ in range(2):
            middle = np.add.reduceat(np.where(beside, position[neighbours], 0), firsts) / count
            position[nodes[np.lexsort((middle, *parents))]] = places
    return position
