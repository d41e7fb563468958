"""Where each unknown and each matrix entry lives on the devices.

Every device holds the same number of rows. Within a device, rows are grouped by length and kept
in reverse Cuthill–McKee order, so a product is a few padded gathers with good locality.
"""

from functools import cached_property

import jax
import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .sparse import Exchange, Pattern, Structure

# A further group of rows pays if it saves this many padded entries, plus some per row.
_GROUP_COST = 2000
_GROUP_COST_PER_ROW = 0.5


class Layout:
    """The device layout of a structurally symmetric `graph` that includes its diagonal.

    Attributes:
        position: Per unknown, its index in a device vector.
        source: Per index of a device vector, its unknown; 0 for padding.
        slots: Per entry of `graph`, its index in a device matrix.
    """

    def __init__(
        self,
        graph: scipy.sparse.csr_array,
        owner: np.ndarray | None = None,
        devices: jax.sharding.Mesh | None = None,
    ) -> None:
        graph.sort_indices()
        self.graph = graph
        count = graph.shape[0]
        self.parts = 1 if devices is None else devices.size
        self.owner = np.zeros(count, int) if owner is None else owner
        lengths = np.diff(graph.indptr) - 1
        widths = _choose_widths(lengths)
        group = np.searchsorted(widths, lengths)

        bucket = self.owner * len(widths) + group
        near = reverse_cuthill_mckee(graph, symmetric_mode=True) if count else np.empty(0, int)
        order = near[np.argsort(bucket[near], kind="stable")]
        filled = np.bincount(bucket, minlength=self.parts * len(widths))
        rank = np.empty(count, int)
        rank[order] = np.arange(count) - _starts(filled)[bucket[order]]
        heights = filled.reshape(self.parts, -1).max(axis=0).clip(min=1)
        local = _starts(heights)[group] + rank
        self.rows = int(heights.sum())
        self.size = self.parts * self.rows
        self.position = self.owner * self.rows + local
        self.source = np.zeros(self.size, int)
        self.source[self.position] = np.arange(count)

        # One device's matrix: the diagonal, then one (width, height) block per group.
        row, column = self.entries()
        within = np.arange(graph.nnz) - graph.indptr[row] - (column > row)
        first = self.rows + _starts(heights * widths)[group] + rank
        per_part = self.rows + int(heights @ widths)
        self.slot_count = self.parts * per_part
        self.slots = np.where(row == column, local[row], first[row] + within * heights[group][row])
        self.slots += self.owner[row] * per_part

        own = [
            np.tile(np.arange(h) + s, w)
            for h, s, w in zip(heights, _starts(heights), widths, strict=True)
        ]
        columns = np.tile(np.concatenate([np.arange(self.rows), *own]).astype(np.int32), self.parts)
        columns[self.slots] = local[column]
        exchanges, send = self._plan_halos(row, column, local, columns)
        groups = tuple(zip(heights.tolist(), widths.tolist(), strict=True))
        self.pattern = Pattern(columns, send, Structure(groups, exchanges, devices))

    def entries(self) -> tuple[np.ndarray, np.ndarray]:
        """Row and column of every entry of the graph."""
        rows = np.arange(self.graph.shape[0], dtype=self.graph.indices.dtype)
        return np.repeat(rows, np.diff(self.graph.indptr)), self.graph.indices

    def slots_of(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The slots of entries of the graph."""
        wanted = rows.astype(np.int64) * self.graph.shape[0] + columns
        return self.slots[np.searchsorted(self._keys, wanted)]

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

    @cached_property
    def _keys(self) -> np.ndarray:
        row, column = self.entries()
        return row.astype(np.int64) * self.graph.shape[0] + column

    def _plan_halos(
        self, row: np.ndarray, column: np.ndarray, local: np.ndarray, columns: np.ndarray
    ) -> tuple[tuple[Exchange, ...], np.ndarray]:
        """Plan rounds in which each device sends to one neighbour; point `columns` at the halo."""
        if self.parts == 1:
            return (), np.zeros(1, np.int32)
        remote = np.flatnonzero(self.owner[row] != self.owner[column])
        link = self.owner[column[remote]] * self.parts + self.owner[row[remote]]
        rounds: list[dict[int, int]] = []
        for code in np.unique(link).tolist():
            sender, receiver = divmod(code, self.parts)
            free = (r for r in rounds if sender not in r and receiver not in r.values())
            if (chosen := next(free, None)) is None:
                rounds.append(chosen := {})
            chosen[sender] = receiver
        exchanges, blocks, offset = [], [], self.rows
        for pairs in rounds:
            messages = {}
            for sender, receiver in pairs.items():
                entries = remote[link == sender * self.parts + receiver]
                messages[sender], index = np.unique(local[column[entries]], return_inverse=True)
                columns[self.slots[entries]] = offset + index
            length = max(map(len, messages.values()))
            blocks.append(np.zeros((self.parts, length), np.int32))
            for sender, message in messages.items():
                blocks[-1][sender, : len(message)] = message
            exchanges.append(Exchange(tuple(pairs.items()), length))
            offset += length
        return tuple(exchanges), np.hstack([*blocks, np.zeros((self.parts, 1), np.int32)]).ravel()


def _starts(counts: np.ndarray) -> np.ndarray:
    return np.cumsum(counts) - counts


def _choose_widths(lengths: np.ndarray) -> np.ndarray:
    """The group widths that minimise padded entries plus a fixed cost per group."""
    distinct, counts = np.unique(lengths, return_counts=True)
    below = np.concatenate([[0], np.cumsum(counts)])
    best: list[tuple[float, list[int]]] = [(0.0, [])]
    for end, width in enumerate(distinct.tolist(), 1):
        options = [
            (cost + (below[end] - below[start]) * width, [*widths, width])
            for start, (cost, widths) in enumerate(best)
        ]
        cost, widths = min(options)
        best.append((cost + _GROUP_COST + _GROUP_COST_PER_ROW * len(lengths), widths))
    return np.array(best[-1][1] or [0])
