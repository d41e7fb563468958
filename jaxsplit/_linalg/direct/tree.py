"""Elimination trees: which unknowns share a front, and which fronts share a level."""

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .dissection import dissect, partition

_LEAF_SIZE = 16
# A matrix this small is one dense front.
_DENSE_SIZE = 160
# Neighbouring depths of the tree merge while the fronts, or all of them together, stay small.
_SMALL_FRONT = 24
_SMALL_LEVEL = 25_000
# Cells are the leaves if at least this share of the unknowns lies inside them.
_INSIDE_CELLS = 0.35
# Below so many unknowns, a further level saves less in a thousand steps than it takes to compile.
_CELLS_IN_LEAF, _CELLS_IN_SMALL_TREE, _SMALL_TREE = 4, 6, 5000


class Dissection(NamedTuple):
    level: np.ndarray  # per unknown; the leaves are 0
    front: np.ndarray  # per unknown, within its level
    parents: list[np.ndarray]  # per level and front, the front of the next level


def tree_of_graph(rows: np.ndarray, columns: np.ndarray, labels: np.ndarray) -> Dissection:
    """By nested dissection of a matrix's graph. Unknowns with one label stay together."""
    count = int(labels.max()) + 1
    entries = np.ones(len(rows), bool), (labels[rows], labels[columns])
    height = 0 if count <= _DENSE_SIZE else round(math.log2(count / _LEAF_SIZE))
    leaf, depth = dissect(scipy.sparse.csr_array(entries, (count, count)), height)
    return _merged(leaf[labels], depth[labels], height, _SMALL_FRONT)


def tree_of_cells(cells: np.ndarray, dim: int, unknowns: np.ndarray) -> Dissection:
    """By bisecting the cells. At a high degree that is quicker, and finds thinner separators."""
    owners = np.repeat(np.arange(len(cells)), cells.shape[1])
    touches = scipy.sparse.csr_array((np.ones(cells.size, np.int32), (cells.ravel(), owners)))
    shared = (touches.T @ touches).tocsr()
    shared.setdiag(0)
    touches = touches[unknowns]
    # Those on the boundary have one cell too, but would make the leaves differ in size.
    inner = cells[:, (np.bincount(cells.ravel())[cells] == 1).all(axis=0)]
    inside, firsts = np.isin(unknowns, inner), touches.indptr[:-1]
    inside &= inside.mean() >= _INSIDE_CELLS and not inside.all()
    # Larger fronts mean fewer levels to compile, and fewer complements to move in 3D.
    leaf = np.clip(2.5 * cells.shape[1], _LEAF_SIZE, 3 * _LEAF_SIZE)
    small = max(_SMALL_FRONT, leaf * (2.5 if dim == 3 else 1))
    in_leaf = _CELLS_IN_SMALL_TREE if len(unknowns) < _SMALL_TREE else _CELLS_IN_LEAF
    leaves = min((~inside).sum() / leaf, len(cells) / in_leaf)
    height = 0 if len(unknowns) <= _DENSE_SIZE else round(math.log2(max(1, leaves)))
    part = partition(shared == max(1, shared.max()), 2**height, thin=dim == 3)

    # An unknown belongs to the smallest subtree that holds all its cells.
    low, high = (f.reduceat(part[touches.indices], firsts) for f in (np.minimum, np.maximum))
    above = _merged(low[~inside], height - np.frexp(low ^ high)[1][~inside], height, small)
    if not inside.any():
        return above
    level, front = np.zeros(len(unknowns), int), touches.indices[firsts].astype(int)
    level[~inside], front[~inside] = above.level + 1, above.front
    return Dissection(level, front, [part, *above.parents])


def _merged(leaf: np.ndarray, depth: np.ndarray, height: int, small: float) -> Dissection:
    """From a binary tree with 2**height leaves, and the depth of each unknown's separator."""
    per_depth = np.bincount(depth, minlength=height + 1)
    bits = [0]
    for below in range(1, height + 1):
        merged = per_depth[bits[-1] : below + 1].sum()
        front_size = merged / 2 ** bits[-1]
        if below == height or (front_size > small and merged * front_size > _SMALL_LEVEL):
            bits.append(below)
    from_root = np.searchsorted(bits, depth, side="right") - 1
    parents = [np.arange(2**own) >> own - up for up, own in zip([0, *bits], bits, strict=False)]
    return Dissection(
        len(bits) - 1 - from_root, leaf >> height - np.array(bits)[from_root], parents[::-1]
    )
