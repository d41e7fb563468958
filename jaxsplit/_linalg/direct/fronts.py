"""Symbolic analysis for the multifrontal factorisation, once per pattern, on the host.

A front is one separator (its pivots) with the later unknowns it touches (its border). The
fronts of one tree level are independent. They are factorised as one padded stack, which keeps
compilation short, and applied in batches of similar size, which keeps the solve lean.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._jaxtools.tree import Tree, static
from ..._types import Array
from .tree import Dissection, tree_of_cells, tree_of_graph

# In units of one multiplication by a stored entry: a gathered index, and a further batch.
_INDEX_COST = 8
_BATCH_COST = 12_000
# To keep compilation short, a further batch must also save this share of its level.
_LEAST_SAVING, _LEAST_SAVING_BY_CELLS, _LEAST_SAVING_ON_HOST = 0.08, 0.2, 0.05


class Batch(NamedTuple):
    fronts: int
    pivots: int
    border: int


class Level(Tree):
    """A stack of dense fronts, each padded to `pivots` + `parent_rows.shape[1]` rows."""

    sources: Array  # the matrix values that enter here, from 1; or 0 for a padded pivot ...
    targets: Array  # ... and their places in the flattened stack, front by front
    parent_rows: Array  # (fronts, border): where each border row goes in the next stack
    own_columns: Array  # (fronts, parent's columns): the border's column that each takes, if any
    border: Array  # indices into the work vector: batch by batch, front by front
    pivots: int = static()
    batches: tuple[Batch, ...] = static()


class Fronts(Tree):
    """The work vector holds the padded pivots of all batches in order, then one zero."""

    levels: tuple[Level, ...]  # leaves first
    gather: Array  # work vector ← right-hand side
    scatter: Array  # solution ← work vector
    on_host: bool = static(default=False)  # whether a CPU factorises it by `host`

    @property
    def entries(self) -> int:
        """Of a symmetric matrix's factors, with their padding."""
        batches = (batch for level in self.levels for batch in level.batches)
        return sum(count * pivots * (pivots + border) for count, pivots, border in batches)


class Entries(NamedTuple):
    """A structurally symmetric matrix whose entry (row, column) is `values[source]`."""

    rows: np.ndarray
    columns: np.ndarray
    sources: np.ndarray


class _Shape:
    """The fronts of one level. `keys` holds front * unknowns + unknown for their borders."""

    def __init__(
        self,
        nodes: np.ndarray,
        front: np.ndarray,
        keys: np.ndarray,
        count: int,
        least_saving: float,
    ) -> None:
        self.nodes, self.keys = nodes[np.argsort(front[nodes], kind="stable")], keys
        self.owners = front[self.nodes]
        self.real_pivots = np.bincount(self.owners, minlength=count)
        pivots, borders = self.real_pivots.clip(min=1), np.bincount(keys // len(front), None, count)
        self.key_starts = np.cumsum(borders) - borders
        least = max(_BATCH_COST, least_saving * _cost(1, pivots, borders).sum())
        groups = _split(np.arange(count), pivots, borders, least)
        self.batches = tuple(
            Batch(len(group), int(pivots[group].max()), int(borders[group].max()))
            for group in groups
        )
        self.pivots, self.size = int(pivots.max()), int(pivots.max() + borders.max())
        self.place = np.argsort(np.concatenate(groups))  # of each front in the stack
        sizes = np.array(self.batches)
        self.batch_pivots, self.batch_borders = np.repeat(sizes[:, 1:], sizes[:, 0], axis=0).T

    def row_in_stack(self, fronts: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return self.place[fronts] * self.size + rows


def analyse(
    entries: Entries,
    size: int,
    together: np.ndarray | None = None,
    cells: tuple[np.ndarray, int] | None = None,
    on_host: bool = False,
) -> Fronts:
    """Plan the factorisation for vectors of length `size`.

    Indices without entries are no unknowns: the solution is zero there. Indices with the same
    label in `together` share a front, in which they are eliminated in ascending order. With
    `cells`, the indices (cells, nodes) of the element matrices and their dimension,
    it is the cells that are dissected.
    """
    present = np.zeros(size, bool)
    present[entries.rows] = True
    unknowns = np.flatnonzero(present)
    count = len(unknowns)
    if count == 0:
        return Fronts((), np.zeros(1, np.int32), np.zeros(size, np.int32))
    level, front, parents = elimination_tree(entries, unknowns, together, cells)
    # In the order of elimination, a front's lower triangle lands in that of its parent.
    order = np.lexsort((front, level))
    unknowns, level, front = unknowns[order], level[order].astype(np.int8), front[order]
    number = np.zeros(size, np.int32)
    number[unknowns] = np.arange(count)
    rows, columns = number[entries.rows], number[entries.columns]
    least_saving = _LEAST_SAVING if cells is None else _LEAST_SAVING_BY_CELLS
    least_saving = _LEAST_SAVING_ON_HOST if on_host else least_saving
    entry_level = np.minimum(level[rows], level[columns])
    by_level = [np.flatnonzero(entry_level == index) for index in range(len(parents))]
    shapes: list[_Shape] = []
    keys = np.empty(0, np.int64)
    for index, chosen in enumerate(by_level):
        outward = chosen[level[columns[chosen]] > index]
        keys = np.union1d(keys, front[rows[outward]] * count + columns[outward])
        shapes.append(
            _Shape(np.flatnonzero(level == index), front, keys, len(parents[index]), least_saving)
        )
        child, node = np.divmod(keys[level[keys % count] > index + 1], count)
        keys = parents[index][child] * count + node
    rank, work, spare = _place_pivots(shapes, count)

    def local(index: int, fronts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """The row of each node within a front of the level `index`."""
        shape = shapes[index]
        in_border = np.searchsorted(shape.keys, fronts * count + nodes) - shape.key_starts[fronts]
        return np.where(level[nodes] == index, rank[nodes], shape.pivots + in_border)

    levels = []
    for index, (shape, chosen) in enumerate(zip(shapes, by_level, strict=True)):
        row, column = rows[chosen], columns[chosen]
        owner = np.where(level[row] == index, front[row], front[column])
        targets = shape.row_in_stack(owner, local(index, owner, row)) * shape.size
        targets += local(index, owner, column)
        owner, row = np.nonzero(np.arange(shape.pivots) >= shape.real_pivots[:, None])
        padding = shape.row_in_stack(owner, row) * shape.size + row

        fronts, width = len(shape.place), shape.size - shape.pivots
        parent_rows, in_work = np.zeros((fronts, width), int), np.full((fronts, width), spare)
        own_columns = np.full((fronts, shapes[index + 1].size if width else 0), width)
        if width:
            child, node = np.divmod(shape.keys, count)
            parent = parents[index][child]
            row = local(index + 1, parent, node)
            where = shape.place[child], np.arange(len(child)) - shape.key_starts[child]
            parent_rows[where] = shapes[index + 1].row_in_stack(parent, row)
            in_work[where] = work[node]
            own_columns[where[0], row] = where[1]
        border = in_work[np.arange(width) < shape.batch_borders[:, None]]
        order = np.argsort(targets := np.append(targets, padding))
        arrays = (
            np.append(entries.sources[chosen] + 1, np.zeros_like(padding))[order],
            targets[order],
            parent_rows,
            own_columns,
            border,
        )
        fields: list[Any] = [*map(_compact, arrays), shape.pivots, shape.batches]
        levels.append(Level(*fields))

    gather, scatter = np.full(spare + 1, unknowns[0]), np.full(size, spare)
    gather[work], scatter[unknowns] = unknowns, work
    return Fronts(tuple(levels), _compact(gather), _compact(scatter), on_host)


def elimination_tree(
    entries: Entries,
    unknowns: np.ndarray,
    together: np.ndarray | None,
    cells: tuple[np.ndarray, int] | None,
) -> Dissection:
    if cells is not None:
        return tree_of_cells(*cells, unknowns)
    number = np.zeros(unknowns[-1] + 1, int)
    number[unknowns] = np.arange(len(unknowns))
    labels = unknowns if together is None else together[unknowns]
    labels = np.unique(labels, return_inverse=True)[1]
    return tree_of_graph(number[entries.rows], number[entries.columns], labels)


def _compact(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.int32 if indices.max(initial=0) < 2**30 else np.int64)


def _cost(fronts: int | np.ndarray, pivots: np.ndarray, borders: np.ndarray) -> np.ndarray:
    return fronts * (pivots * (pivots + 2 * borders) + _INDEX_COST * (pivots + borders))


def _split(
    members: np.ndarray, pivots: np.ndarray, borders: np.ndarray, least: float
) -> list[np.ndarray]:
    """Split the fronts into batches for as long as a split saves at least `least`."""
    if len(members) == 1:
        return [members]
    options = []
    for key in (pivots, borders, _cost(1, pivots, borders)):
        order = members[np.argsort(key[members], kind="stable")]
        head, tail = (
            _cost(np.arange(1, len(o) + 1), *np.maximum.accumulate([pivots[o], borders[o]], axis=1))
            for o in (order, order[::-1])
        )
        savings = head[-1] - head[:-1] - tail[-2::-1]
        options.append((savings.max(), np.split(order, [savings.argmax() + 1])))
    saving, halves = max(options, key=lambda option: option[0])
    if saving < least:
        return [np.sort(members)]
    return [batch for half in halves for batch in _split(half, pivots, borders, least)]


def _place_pivots(shapes: list[_Shape], count: int) -> tuple[np.ndarray, np.ndarray, int]:
    """Each unknown's rank in its front and index in the work vector, and the pivots in all."""
    rank, work, end = np.empty(count, int), np.empty(count, int), 0
    for shape in shapes:
        owners = shape.owners
        rank[shape.nodes] = np.arange(len(owners)) - np.searchsorted(owners, owners)
        first = end + np.cumsum(shape.batch_pivots) - shape.batch_pivots
        work[shape.nodes] = first[shape.place[owners]] + rank[shape.nodes]
        end += int(shape.batch_pivots.sum())
    return rank, work, end
