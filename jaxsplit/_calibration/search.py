"""The way around local minima: a growing time window, and further starts if that fails.

A wrong wave speed shifts late arrivals by whole periods, which traps a local optimiser. Early
arrivals are shifted less, so they are fitted first.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from .descent import Descent
from .gauss_newton import gauss_newton
from .objective import Objective, Point, Report

FEW = 32
_STAGE_ITERATIONS = 12
_FIRST_WINDOW = 1 / 8
# Shares of the data's squares. With less left over, no cycle has been skipped.
_IN_PHASE, _EXPLAINED = 0.1, 0.02


class Search:
    """`latest` and `best` stay usable if the search is interrupted."""

    def __init__(
        self, objective: Objective, optimizer: Any, iterations: int, report: Report
    ) -> None:
        self.objective, self._iterations, self._report = objective, iterations, report
        self.few = len(objective.unknowns.start) <= FEW
        self._descent = None if self.few and optimizer is None else Descent(objective, optimizer)
        self.latest: Point | None = None
        self.best: Point | None = None
        self.converged = self.blocked = False

        observed = objective.observations
        self._order = np.argsort(observed.t, kind="stable")
        self._t, self._energy = (
            observed.t[self._order],
            np.cumsum(observed.weighted[self._order] ** 2),
        )
        # Noise alone, before the first wave arrives, must not count as signal.
        signal = np.cumsum(lagged_products(observed.weighted, observed.sensor)[self._order])
        self._onset = self._t[np.argmax(signal >= 0.02 * signal[-1])] if signal[-1] > 0 else 0.0

    def run(self, y: np.ndarray, starts: int, persist: bool) -> None:
        """Unless it must `persist`, it leaves a fit that blows up to a more robust method."""
        for start in chain([y], self._further_starts(starts - 1 if self.few else 0)):
            before = self.best
            point = self._from(start)
            if not persist and (self.best is None or self.blocked):
                return
            if self.best is None:
                continue
            again = before and point and abs(point.misfit - before.misfit) < 1e-3 * before.misfit
            if again or self._is_good(self.best):
                return

    def evaluate(self, y: np.ndarray, until: float = np.inf) -> Point:
        if self._descent is None:
            return self.objective.linearised(y, until)
        return self.objective.with_gradient(y, self.objective.window(until, y))[2]

    def _from(self, y: np.ndarray) -> Point | None:
        objective, span = self.objective, self.objective.t_end - self._onset
        share = _FIRST_WINDOW
        while True:
            ahead = self.evaluate(y, self._onset + 4 * share * span)
            if ahead.misfit == np.inf:
                return None
            until = max(self._onset + share * span, self._in_phase_until(ahead))
            window = objective.window(np.inf if until > self._onset + 0.7 * span else until, y)
            stage = min(self._iterations, _STAGE_ITERATIONS * (1 if self._descent is None else 2))
            arguments = y, window, stage if window.until < objective.t_end else self._iterations
            blow_ups = objective.blow_ups
            if self._descent is None:
                point, converged = gauss_newton(objective, *arguments, self._accept)
            else:
                point, converged = self._descent(*arguments, self._accept)
            if window.until >= objective.t_end:
                if self.best is None or point.misfit <= self.best.misfit * (1 + 1e-9):
                    self.best, self.converged = point, converged
                    self.blocked = not converged and objective.blow_ups > blow_ups
                return point
            y, share = point.y, 2 * (window.until - self._onset) / span

    def keep_if_better(self, point: Point) -> None:
        if point.misfit < (np.inf if self.best is None else self.best.misfit):
            self.best, self.converged = point, False

    def _accept(self, point: Point) -> None:
        self.latest = point
        if point.until >= self.objective.t_end:
            self.keep_if_better(point)
        self._report(point)

    def _in_phase_until(self, point: Point) -> float:
        """The end of the longest window that the point already fits well."""
        misses = np.cumsum(point.residuals[self._order] ** 2)
        good = (misses <= _IN_PHASE * self._energy) & (self._t <= point.until)
        return float(self._t[good].max(initial=0))

    def _is_good(self, point: Point) -> bool:
        """Noise is unrelated from one sample to the next, but a missed wave is not."""
        observed = self.objective.observations
        missed = lagged_products(point.residuals[: len(observed.t)], observed.sensor).sum()
        return bool(missed <= _EXPLAINED * self._energy[-1])

    def _further_starts(self, count: int) -> Iterator[np.ndarray]:
        """Spread evenly over the bounds, but within a factor of about 10 of the first start."""
        from scipy.stats import qmc  # slow to import

        lower, upper = np.clip(self.objective.unknowns.y_bounds, -3.5, 3.5)
        for share in qmc.Halton(len(lower), seed=0).random(count) if count else ():
            yield lower + (0.02 + 0.96 * share) * (upper - lower)


def lagged_products(values: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    """Each value times the next one of the same sensor."""
    order, products = np.argsort(sensor, kind="stable"), np.zeros(len(values))
    products[order[:-1]] = values[order[:-1]] * values[order[1:]] * (np.diff(sensor[order]) == 0)
    return products
