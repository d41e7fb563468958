"""Graph partitions and separator trees, from METIS where it is installed."""

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import breadth_first_order, maximum_bipartite_matching

from .bisection import bisected


def partition(graph: scipy.sparse.csr_array, parts: int, thin: bool = False) -> np.ndarray:
    """The part of each node, by recursive bisection: the bits of a label are its path.

    For `thin` cuts it tries several, and lets the halves differ by a fifth.
    """
    if parts == 1 or graph.shape[0] < 2 * parts:
        return np.arange(graph.shape[0]) % parts
    try:
        import pymetis
    except ImportError:  # it has no wheels for some platforms
        return bisected(graph, parts)
    edges = graph.tocoo()
    apart = edges.row != edges.col
    starts = np.concatenate([[0], np.bincount(edges.row[apart], minlength=graph.shape[0]).cumsum()])
    index = pymetis.zero_copy_dtype()
    adjacency = pymetis.CSRAdjacency(starts.astype(index), edges.col[apart].astype(index))
    options = pymetis.Options(seed=1, **({"ncuts": 8, "ufactor": 200} if thin else {}))
    return np.asarray(pymetis.part_graph(parts, adjacency, recursive=True, options=options)[1], int)


def dissect(graph: scipy.sparse.csr_array, height: int) -> tuple[np.ndarray, np.ndarray]:
    """Nested dissection into 2**height leaves.

    Returns each node's leaf, and the depth of the separator it belongs to (`height` if none).
    A partition cuts edges; the smallest set of nodes that covers a cut is the separator.
    """
    leaf = partition(graph, 2**height)
    edges = graph.tocoo()
    cut = leaf[edges.row] < leaf[edges.col]
    left, right = edges.row[cut], edges.col[cut]
    cut_depth = height - np.frexp(leaf[left] ^ leaf[right])[1]
    depth = np.full(graph.shape[0], height)
    for level in range(height):
        uncovered = (cut_depth == level) & (depth[left] == height) & (depth[right] == height)
        if uncovered.any():
            depth[_smallest_cover(left[uncovered], right[uncovered])] = level
    return leaf, depth


def _smallest_cover(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A minimum vertex cover of a bipartite graph, by König's theorem."""
    left_nodes, left = np.unique(left, return_inverse=True)
    right_nodes, right = np.unique(right, return_inverse=True)
    count, start = len(left_nodes), len(left_nodes) + len(right_nodes)
    partner = maximum_bipartite_matching(_graph(left, right, count, len(right_nodes)))
    matched = np.flatnonzero(partner >= 0)
    unmatched = np.setdiff1d(np.arange(count), partner)
    # Alternating paths go from unmatched left nodes along any edge, and back along the matching.
    tails = np.concatenate([np.full(len(unmatched), start), left, count + matched])
    heads = np.concatenate([unmatched, count + right, partner[matched]])
    reached = np.zeros(start + 1, bool)
    reached[breadth_first_order(_graph(tails, heads, start + 1, start + 1), start)[0]] = True
    return np.concatenate([left_nodes[~reached[:count]], right_nodes[reached[count:start]]])


def _graph(tails: np.ndarray, heads: np.ndarray, *shape: int) -> scipy.sparse.csr_array:
    indices = (tails.astype(np.int32), heads.astype(np.int32))
    return scipy.sparse.csr_array((np.ones(len(tails)), indices), shape=shape)
