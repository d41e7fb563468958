"""The multifrontal factorisation by BLAS, for solids, whose fronts are few and large.

It takes one front at a time, at its true size and depth first, so that it needs little memory
beside the factors. Of a symmetric front it computes only the lower triangle.
"""

import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._jaxtools.engines import eagerly
from ..._jaxtools.tree import static
from ..._types import Array
from ..implicit import Inverse
from .fronts import Fronts, Level
from .sweeps import Factor

Factors = tuple[tuple[Factor, ...], ...]  # per level and batch

# A complement is kept in panels of so many rows, and LAPACK inverts blocks up to this size.
_PANEL, _BLOCK = 192, 96
# With fewer stored entries, handing work to another thread takes longer than doing it.
_FEWEST_THREADED = 1e6
# Each further front that is worked on takes memory.
_MOST_THREADS = 4


class _Complement(NamedTuple):
    rows: Array  # in the parent's stack, ascending
    panels: list[np.ndarray]  # of a symmetric matrix, each ends at the diagonal


def factor_shapes(fronts: Fronts, symmetric: bool, shaped: Callable[..., Any]) -> Factors:
    """With `shaped(fronts, rows, columns)` for each array."""

    def factor(count: int, pivots: int, border: int) -> Factor:
        lower = None if symmetric else shaped(count, pivots, border)
        return Factor(shaped(count, pivots, pivots), shaped(count, pivots, border), lower)

    return tuple(tuple(factor(*batch) for batch in level.batches) for level in fronts.levels)


def fill(
    fronts: Fronts, systems: Sequence[np.ndarray], factors: Sequence[Factors], signs: bool = False
) -> int:
    """Factorises each system, given as (1 or 2 parts, entries), into its own `factors`.

    Their arrays are (fronts, rows, columns), or real ones with an axis of parts before the last.
    With `signs`, it returns the number of negative eigenvalues of real symmetric systems.
    """
    threads = _threads(fronts)
    runs = [_Elimination(fronts, *each, signs) for each in zip(systems, factors, strict=True)]
    root, each = len(fronts.levels) - 1, max(1, threads // len(runs))
    with eagerly():
        _mapped(lambda run: run.eliminate(root, 0, each), runs * (root >= 0), threads)
    return sum(sum(run.negatives) for run in runs)


class _Elimination:
    def __init__(self, fronts: Fronts, values: np.ndarray, factors: Factors, signs: bool) -> None:
        self._levels, self._values, self._signs = fronts.levels, values, signs
        self._dtype = np.result_type(values.dtype, np.complex64 if len(values) == 2 else np.int8)
        self._symmetric = all(factor.lower is None for level in factors for factor in level)
        self._places = [
            [(factor, index) for factor in level for index in range(len(factor.inverse))]
            for level in factors
        ]
        self._borders = [(np.diff(_padded_rows(level)) > 0).sum(axis=1) for level in self._levels]
        self._children = [[[] for _ in level.parent_rows] for level in self._levels]  # type: ignore[var-annotated]
        for number, level in enumerate(self._levels[:-1]):
            parents = level.parent_rows[:, :1].sum(axis=1) // _size(self._levels[number + 1])
            for child, parent in enumerate(parents.tolist()):
                self._children[number + 1][parent].append(child)
        self.negatives = list[int]()

    def eliminate(self, number: int, index: int, threads: int) -> _Complement:
        """The front `index` of the level `number`, after all below it."""
        children = self._children[number][index]
        below = partial(
            self.eliminate, number - 1, threads=max(1, threads // max(1, len(children)))
        )
        front, pivots = self._assembled(number, index, _mapped(below, children, threads))
        corner, left = front[:pivots, :pivots], front[pivots:, :pivots]
        inverse = self._inverted(corner)
        upper = inverse @ (left.T if self._symmetric else front[:pivots, pivots:])
        factor, place = self._places[number][index]
        _store(factor.inverse[place], inverse)
        _store(factor.upper[place], upper)
        if factor.lower is not None:
            _store(factor.lower[place], (left @ inverse).T)

        def panel(start: int) -> np.ndarray:
            rows = slice(start, start + _PANEL)
            columns = slice(rows.stop if self._symmetric else None)
            product = left[rows] @ upper[:, columns]
            return np.subtract(front[pivots:, pivots:][rows, columns], product, out=product)

        rows = self._levels[number].parent_rows[index, : len(left)]
        return _Complement(rows, _mapped(panel, range(0, len(left), _PANEL), threads))

    def _assembled(
        self, number: int, index: int, complements: list[_Complement]
    ) -> tuple[np.ndarray, int]:
        """The front without its padding, and the number of its pivots."""
        level = self._levels[number]
        size = _size(level)
        ends = np.array([index * size**2, (index + 1) * size**2 - 1], level.targets.dtype)
        own = slice(
            level.targets.searchsorted(ends[0]), level.targets.searchsorted(ends[1], "right")
        )
        sources, targets = level.sources[own], level.targets[own] - ends[0]
        real = sources > 0
        pivots = level.pivots - int((~real).sum())
        width = pivots + self._borders[number][index]
        unpadded = np.arange(size) - (np.arange(size) >= level.pivots) * (level.pivots - pivots)
        front, (rows, columns) = (
            np.zeros((width, width), self._dtype),
            np.divmod(targets[real], size),
        )
        parts = self._values[:, sources[real] - 1]
        entries = parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1]
        front[unpadded[rows], unpadded[columns]] = entries
        while complements:
            rows, panels = complements.pop()
            rows = unpadded[rows % size]
            for start, panel in zip(range(0, len(rows), _PANEL), panels, strict=True):
                places = width * rows[start : start + _PANEL, None] + rows[: panel.shape[1]]
                np.add.at(front.ravel(), places.ravel(), panel.ravel())
        return front, pivots

    def _inverted(self, a: np.ndarray) -> np.ndarray:
        """By halves, so that nearly all the work is in products."""
        if len(a) <= _BLOCK:
            a = np.tril(a) + np.tril(a, -1).T if self._symmetric else a
            try:
                if self._signs:
                    self.negatives.append(int((np.linalg.eigvalsh(a) < 0).sum()))
                inverse = np.linalg.inv(a)
            except np.linalg.LinAlgError:
                return a * np.nan
            return (inverse + inverse.T) / 2 if self._symmetric else inverse
        half, inverse = len(a) // 2, np.empty_like(a)
        first = self._inverted(a[:half, :half])
        right = first @ (a[half:, :half].T if self._symmetric else a[:half, half:])
        left = right.T if self._symmetric else a[half:, :half] @ first
        inverse[half:, half:] = last = self._inverted(a[half:, half:] - a[half:, :half] @ right)
        inverse[:half, half:] = corner = -(right @ last)
        inverse[half:, :half] = corner.T if self._symmetric else -(last @ left)
        inverse[:half, :half] = first - corner @ left
        return inverse


def _size(level: Level) -> int:
    return level.pivots + level.parent_rows.shape[1]


def _padded_rows(level: Level) -> np.ndarray:
    """(fronts, 1 + border): rises at each true row of a border, and not in its padding."""
    has_border = (level.own_columns < level.parent_rows.shape[1]).any(axis=1, keepdims=True)
    return np.hstack([np.where(has_border, -1, 0), level.parent_rows])


def _store(target: Any, block: np.ndarray) -> None:
    rows, columns = block.shape
    target[rows:], target[..., columns:] = 0, 0
    if target.ndim == 2:
        target[:rows, :columns] = block
        return
    for part in range(target.shape[1]):
        target[:rows, part, :columns] = block.imag if part else block.real


def _threads(fronts: Fronts) -> int:
    return 1 if fronts.entries < _FEWEST_THREADED else min(os.cpu_count() or 1, _MOST_THREADS)


def _mapped(function: Callable[[Any], Any], items: Iterable[Any], threads: int) -> list[Any]:
    if threads < 2:
        return list(map(function, items))
    # NumPy's handling of errors belongs to a thread.
    with ThreadPoolExecutor(threads, initializer=partial(np.seterr, all="ignore")) as pool:
        return list(pool.map(function, items))


class HostFactorisation(Inverse):
    """Of the SciPy engine: on real vectors, or on (rows, systems, real and imaginary part)."""

    fronts: Fronts
    factors: tuple[Factors, ...]  # per system
    # Per level, adds the borders of its fronts to the work vector.
    sums: tuple[scipy.sparse.csc_array, ...] = static()
    negatives: int = static()

    @classmethod
    def of(
        cls, fronts: Fronts, systems: Sequence[np.ndarray], symmetric: bool, signs: bool = False
    ) -> "HostFactorisation":
        """The arguments are those of `fill`."""
        real = systems[0].dtype
        dtype = np.result_type(real, np.complex64) if len(systems[0]) == 2 else real
        empty = partial(factor_shapes, fronts, symmetric, lambda *shape: np.empty(shape, dtype))
        factors, sums = tuple(empty() for _ in systems), []
        for level in fronts.levels:
            count = len(level.border)
            parts = np.ones(count, dtype), level.border, np.arange(count + 1)
            sums.append(scipy.sparse.csc_array(parts, (len(fronts.gather), count)))
        return cls(fronts, factors, tuple(sums), fill(fronts, systems, factors, signs))

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        assert not transposed  # only reverse mode asks for that
        if b.ndim == 1:
            return self.columns(b[:, None])[:, 0]
        right = b[..., :1] + 1j * b[..., 1:]
        systems, threads = range(len(self.factors)), _threads(self.fronts)
        x = _mapped(lambda k: self.columns(right[:, k], k), systems, min(threads, len(systems)))
        return np.stack(x, axis=1).view(b.dtype)

    def columns(self, b: np.ndarray, system: int = 0) -> np.ndarray:
        """Solves one system for right sides (rows, count)."""
        fronts, count = self.fronts, b.shape[1]
        x = b[fronts.gather].astype(np.result_type(b, *(each.dtype for each in self.sums)))
        start, sweep = 0, []
        for factors, level, sums in zip(
            self.factors[system], fronts.levels, self.sums, strict=True
        ):
            updates, used = np.empty((len(level.border), count), x.dtype), 0
            for inverse, upper, lower in factors:
                batch, pivots, border = upper.shape
                own, beside = (
                    slice(start, start + batch * pivots),
                    slice(used, used + batch * border),
                )
                y, start, used = x[own].reshape(batch, pivots, count), own.stop, beside.stop
                down = upper if lower is None else lower
                np.matmul(down.mT, y, out=updates[beside].reshape(batch, border, count))
                sweep.append((inverse, upper, y, level.border[beside].reshape(batch, border)))
            x -= sums @ updates
        x[-1] = 0
        for inverse, upper, y, border in reversed(sweep):
            y[:] = inverse @ y - upper @ x[border]
        return x[fronts.scatter]
