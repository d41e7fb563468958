"""Packs the off-diagonal entries of a graph into padded windows.

A strip is a run of consecutive rows, and a window gives each of its rows one entry, from as many
consecutive columns. On a mesh in a good order, strips of 16 need hardly more windows than a row
has entries, and a product becomes vector loads: 4 times faster than gathering single numbers.
Other graphs get strips of 1, grouped by length. What fits no window goes to an overflow list.
"""

from typing import NamedTuple

import numpy as np

# Strip height → the fewest windows at which LLVM vectorises the strip instead of unrolling it.
STRIPS = {16: 0, 8: 10}
# In nanoseconds: per entry of a single row, of a strip and of the overflow; per window of a strip;
# for having strips, or an overflow, at all; per further group.
SINGLE_COST, STRIP_COST, OVERFLOW_COST, _WINDOW_COST = 0.45, 0.06, 2.5, 0.15
_STRIPS_COST, _OVERFLOW_LIST_COST = 400, 150
_GROUP_COST, _GROUP_COST_PER_ROW = 1000, 0.25
# Strips with more windows than this are mostly padding, crowd the cache, and cost a factor more.
_MOST_CHEAP, _WIDE = 48, 2.0


class Edges(NamedTuple):
    """The off-diagonal entries whose row and column are on one device, sorted by row."""

    rows: np.ndarray
    columns: np.ndarray
    owner: np.ndarray  # per unknown
    parts: int


class Packing(NamedTuple):
    strip: int
    groups: tuple[tuple[int, int], ...]  # (strips, windows per strip), on each device
    local: np.ndarray  # each unknown's row on its device
    window: np.ndarray  # per edge; -1 for overflow
    cost: float


def single_rows(edges: Edges, order: np.ndarray) -> Packing:
    lengths = np.bincount(edges.rows, minlength=len(order))
    widths = _group_widths(lengths)
    group = np.searchsorted(widths, lengths)
    rank, filled = rank_within(edges.owner * len(widths) + group, order, edges.parts * len(widths))
    heights = filled.reshape(edges.parts, -1).max(axis=0).clip(min=1)
    window = np.arange(len(edges.rows)) - starts(lengths)[edges.rows]
    groups = tuple(zip(heights.tolist(), widths.tolist(), strict=True))
    cost = SINGLE_COST * edges.parts * float(heights @ widths)
    return Packing(1, groups, starts(heights)[group] + rank, window, cost)


def strips(edges: Edges, order: np.ndarray, lanes: int) -> Packing:
    local, filled = rank_within(edges.owner, order, edges.parts)
    # With a blank strip at either end, no window reaches outside the vector.
    local += lanes
    count = -(-int(filled.max()) // lanes) + 2
    height = count * lanes
    strip, lane = np.divmod(local[edges.rows], lanes)
    keys = (edges.owner[edges.rows] * count + strip) * height + local[edges.columns] - lane
    keys, inverse, entries = np.unique(keys, return_inverse=True, return_counts=True)
    # Each strip keeps its fullest windows.
    rank = rank_within(keys // height, np.argsort(-entries, kind="stable"), edges.parts * count)[0]
    left = len(lane) - np.concatenate([[0], np.cumsum(np.bincount(rank, entries))])
    costs = (_WINDOW_COST + STRIP_COST * lanes) * edges.parts * count * np.arange(len(left))
    costs[_MOST_CHEAP + 1 :] *= _WIDE
    costs += OVERFLOW_COST * left + _OVERFLOW_LIST_COST * (left > 0)
    width = int(costs.argmin())
    cost = float(costs[width]) + _STRIPS_COST if width >= STRIPS[lanes] else np.inf
    window = np.where(rank < width, rank, -1)[inverse]
    return Packing(lanes, ((count, width),), local, window, cost)


def starts(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts) - counts


def rank_within(
    bucket: np.ndarray, order: np.ndarray, buckets: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each item's place among those of its bucket, following `order`; and each bucket's size."""
    order = order[np.argsort(bucket[order], kind="stable")]
    filled, rank = np.bincount(bucket, minlength=buckets), np.empty(len(bucket), int)
    rank[order] = np.arange(len(bucket)) - starts(filled)[bucket[order]]
    return rank, filled


def _group_widths(lengths: np.ndarray) -> np.ndarray:
    """The widths that minimise padded entries plus a fixed cost per group."""
    distinct, counts = np.unique(lengths, return_counts=True)
    below = np.concatenate([[0], np.cumsum(counts)])
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for end, width in enumerate(distinct.tolist(), 1):
        cost, widths = min(
            (cost + SINGLE_COST * (below[end] - below[start]) * width, [*widths, width])
            for start, (cost, widths) in enumerate(best)
        )
        best.append((cost + _GROUP_COST + _GROUP_COST_PER_ROW * len(lengths), widths))
    return np.array(best[-1][1] or [0])
