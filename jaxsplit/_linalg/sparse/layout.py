"""Where each unknown and each matrix entry lives on the devices.

Every device holds the same number of rows. Its matrix is one flat array: the diagonal, then per
group a block of windows, then the overflow, which includes all entries whose column is on another
device.

On one device, elements of a high degree are stored as `blocks` describes instead.
"""

import math
from functools import cached_property

import jax
import numpy as np
import scipy.sparse

from . import packing
from .blocks import BlockPattern
from .compressed import CompressedPattern
from .ordering import candidate_orders
from .pattern import Exchange, Pattern, Structure
from .windows import WindowPattern

# No other order is tried once a product is within this factor of the best possible.
_GOOD_ENOUGH = 1.3
# From this many nodes per cell, blocks are faster. Their costs are in nanoseconds.
_DENSE_CELL, _PER_BLOCK_ROW, _PER_BLOCK_ENTRY = 15, 2.0, 0.2


class Layout:
    """The device layout of a structurally symmetric `graph` that includes its diagonal.

    `order` is an order of the unknowns that packs well, if one is known. `cells` (cells, nodes)
    are the elements that the graph comes from. Unless it is `packed`, they are stored as
    blocks at any degree, which is quick to plan.

    Attributes:
        position: Per unknown, its index in a device vector.
        source: Per index of a device vector, its unknown; 0 for padding.
        slots: Per entry of `graph`, its index in a device matrix.
        cells, cell_slots: If they are stored as blocks; and the slots of their matrices.
        cost: Nanoseconds for a product, roughly.
    """

    def __init__(
        self,
        graph: scipy.sparse.csr_array,
        owner: np.ndarray | None = None,
        devices: jax.sharding.Mesh | None = None,
        order: np.ndarray | None = None,
        cells: np.ndarray | None = None,
        packed: bool = True,
    ) -> None:
        graph.sort_indices()
        self.graph, count = graph, graph.shape[0]
        self.parts = 1 if devices is None else devices.size
        self.owner = np.zeros(count, int) if owner is None else owner
        self.cells: np.ndarray | None = None
        dense = cells is not None and len(cells) and (cells.shape[1] >= _DENSE_CELL or not packed)
        if devices is None and cells is not None and dense:
            slots = np.full(graph.nnz, -1)
            entries = self._entries_of(cells[:, None], cells[:, :, None]).ravel()
            slots[entries] = np.arange(len(entries))
            # The graph of a trace also joins nodes that share a cell but no facet, as across an
            # edge of a box. Blocks have no place for those entries.
            if (slots >= 0).all():
                self._in_blocks(cells, slots)
                by_column = slots[entries].astype(np.int32).reshape(*cells.shape, -1)
                self.cells, self.cell_slots = cells, by_column.swapaxes(1, 2)
                return
        self._in_windows(devices, order)

    def _in_blocks(self, cells: np.ndarray, slots: np.ndarray) -> None:
        self.rows = self.size = count = len(self.owner)
        self.position = self.source = np.arange(count)
        self.slots = slots
        self.slot_count = cells.size * cells.shape[1]
        self.cost = cells.size * (_PER_BLOCK_ROW + _PER_BLOCK_ENTRY * cells.shape[1])
        diagonal = self.slots_of(self.position, self.position)
        structure = Structure(1, ((count, 0),), (), None)
        self.pattern: Pattern = BlockPattern(
            structure, cells.astype(np.uint32), diagonal.astype(np.uint32)
        )

    def _in_windows(self, devices: jax.sharding.Mesh | None, order: np.ndarray | None) -> None:
        owner, parts, count = self.owner, self.parts, len(self.owner)
        row, column = self.entries()
        near = np.flatnonzero((row != column) & (owner[row] == owner[column]))
        strip, groups, local, window, self.cost = _best_packing(
            packing.Edges(row[near], column[near], owner, parts), order
        )
        self.rows = strip * sum(height for height, _ in groups)
        self.size = parts * self.rows
        self.position = owner * self.rows + local
        self.source = np.zeros(self.size, int)
        self.source[self.position] = np.arange(count)

        near, window = near[window >= 0], window[window >= 0]
        own_strip, lane = np.divmod(local[row[near]], strip)
        windows, window = _place_windows(Structure(strip, groups, (), None), own_strip, window)
        windows = np.tile(windows, (parts, 1))
        windows[owner[row[near]], window] = local[column[near]] - lane
        self.slots = np.where(row == column, local[row], -1)
        self.slots[near] = self.rows + window * strip + lane

        far = np.flatnonzero(self.slots < 0)
        far_row, far_column = row[far], column[far]
        rank, filled = packing.rank_within(owner[far_row], np.argsort(local[far_row]), parts)
        # Whole strips; and XLA would turn a scatter of one entry into something that it can fuse.
        length = max(strip, 2) * math.ceil(filled.max() / max(strip, 2))
        overflow = np.zeros((2, parts, length), np.uint32)
        exchanges, send, seen_at = self._plan_halos(far_row, far_column, local)
        overflow[:, owner[far_row], rank] = local[far_row], seen_at
        before = self.rows + windows.shape[1] * strip
        self.slots[far] = before + rank
        self.slot_count = parts * (before + overflow.shape[2])
        self.slots += owner[row] * (self.slot_count // parts)
        # One spare window keeps the array from being empty.
        windows = np.pad(windows, [(0, 0), (0, 1)]).ravel()
        structure = Structure(strip, groups, exchanges, devices)
        self.pattern = WindowPattern(
            structure, windows, overflow[0].ravel(), overflow[1].ravel(), send
        )

    @cached_property
    def compressed(self) -> CompressedPattern:
        row, column = self.entries()
        diagonal = np.full(self.size, -1)
        diagonal[self.position] = self.slots[row == column]
        if isinstance(self.pattern, BlockPattern):
            return CompressedPattern(self.graph.indptr, column, self.slots, diagonal)
        places = self.position[row].astype(np.int32), self.position[column].astype(np.int32)
        slots = scipy.sparse.csr_array((self.slots, places), (self.size, self.size))
        return CompressedPattern(slots.indptr, slots.indices, slots.data, diagonal)

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and column of every entry of the graph."""
        rows = np.arange(self.graph.shape[0], dtype=self.graph.indices.dtype)
        return np.repeat(rows, np.diff(self.graph.indptr)), self.graph.indices

    def slots_of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The slots of entries of the graph."""
        return self.slots[self._entries_of(rows, columns)]

    def transposition(self) -> np.ndarray:
        """`values[transposition()]` is the transposed matrix."""
        row, column = self.entries()
        swapped = np.arange(self.slot_count, dtype=np.int32)
        swapped[self.slots] = self.slots_of(column, row)
        return swapped

    def spread(self, values: np.ndarray) -> np.ndarray:
        """A vector of unknowns as a device vector, with zeros for padding."""
        vector = np.zeros((self.size, *values.shape[1:]), values.dtype)
        vector[self.position] = values
        return vector

    def to_scipy(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """A device matrix in the numbering of the unknowns."""
        parts = (np.asarray(values)[self.slots], self.graph.indices, self.graph.indptr)
        return scipy.sparse.csr_array(parts, shape=self.graph.shape)

    def from_scipy(self, matrix: scipy.sparse.sparray) -> np.ndarray:
        """The values of a matrix whose entries all belong to the graph."""
        entries, values = matrix.tocoo(), np.zeros(self.slot_count)
        values[self.slots_of(entries.row, entries.col)] = entries.data
        return values

    def _entries_of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, rows.astype(np.int64) * self.graph.shape[0] + columns)

    @cached_property
    def _keys(self) -> np.ndarray:
        row, column = self.entries()
        return row.astype(np.int64) * self.graph.shape[0] + column

    def _plan_halos(
        self, row: np.ndarray, column: np.ndarray, local: np.ndarray
    ) -> tuple[tuple[Exchange, ...], np.ndarray, np.ndarray]:
        """Rounds in which each device sends to one neighbour, and the rows that it sends.

        Also returns where each of these entries finds its column, in a vector with its halo.
        """
        link = self.owner[column] * self.parts + self.owner[row]
        rounds: list[dict[int, int]] = []
        for code in np.unique(link[self.owner[row] != self.owner[column]]).tolist():
            sender, receiver = divmod(code, self.parts)
            free = (r for r in rounds if sender not in r and receiver not in r.values())
            if (chosen := next(free, None)) is None:
                rounds.append(chosen := {})
            chosen[sender] = receiver
        exchanges, blocks, offset, seen_at = [], [], self.rows, local[column]
        for pairs in rounds:
            messages = {}
            for sender, receiver in pairs.items():
                entries = link == sender * self.parts + receiver
                messages[sender], index = np.unique(local[column[entries]], return_inverse=True)
                seen_at[entries] = offset + index
            length = max(map(len, messages.values()))
            blocks.append(np.zeros((self.parts, length), np.int32))
            for sender, message in messages.items():
                blocks[-1][sender, : len(message)] = message
            exchanges.append(Exchange(tuple(pairs.items()), length))
            offset += length
        send = np.hstack([*blocks, np.zeros((self.parts, 1), np.int32)]).ravel()
        return tuple(exchanges), send, seen_at


def _place_windows(
    structure: Structure, strip: np.ndarray, rank: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Windows that each look at their own strip, and the index of window `rank` of `strip`."""
    idle, index = [], np.empty_like(strip)
    for group in structure.blocks():
        first, last = group.strips.start, group.strips.stop
        own = structure.strip * np.arange(first, last, dtype=np.uint32)
        idle.append((np.repeat if group.interleaved else np.tile)(own, group.width))
        inside = (strip >= first) & (strip < last)
        index[inside] = group.place(strip[inside] - first, rank[inside])
    return np.concatenate(idle), index


def _graph(edges: packing.Edges) -> scipy.sparse.csr_array:
    entries = np.ones(len(edges.rows), bool), (edges.rows, edges.columns)
    return scipy.sparse.csr_array(entries, (len(edges.owner),) * 2)


def _best_packing(edges: packing.Edges, known: np.ndarray | None) -> packing.Packing:
    best = None
    for order in candidate_orders(_graph(edges)) if known is None else [known]:
        options = [packing.strips(edges, order, lanes) for lanes in packing.STRIPS]
        best = min(best or packing.single_rows(edges, order), *options, key=lambda o: o.cost)
        if best.cost <= _GOOD_ENOUGH * packing.STRIP_COST * len(edges.rows):
            break
    assert best is not None
    return best
