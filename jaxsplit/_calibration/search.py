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
from .uncertainty import lagged_products, residual_doubts

_STAGE_ITERATIONS = 12
_FIRST_WINDOW = 1 / 8
# With less than this share of the data's squares left over, no cycle has been skipped.
_IN_PHASE = 0.1


class Search:
    """`latest` and `best` stay usable if the search is interrupted."""

    def __init__(
        self, objective: Objective, optimizer: Any, iterations: int, report: Report
    ) -> None:
        self.objective, self._iterations, self._report = objective, iterations, report
        self._descent = (
            None if objective.few and optimizer is None else Descent(objective, optimizer)
        )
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
        repeats = 0
        for start in chain([y], self._further_starts(starts - 1 if self.objective.few else 0)):
            before = self.best
            point = self._from(start)
            if not persist and (self.best is None or self.blocked):
                return
            if self.best is None:
                continue
            if before and point and abs(point.misfit - before.misfit) < 1e-3 * before.misfit:
                repeats += 1
            if repeats == 2 or not any(residual_doubts(self.objective, self.best)):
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

    def _further_starts(self, count: int) -> Iterator[np.ndarray]:
        """Spread over the bounds, within a factor of about 10 of the first start. Every other
        one is drawn close to the best fit, which may only have caught on a small ridge."""
        from scipy.stats import qmc  # slow to import

        lower, upper = np.clip(self.objective.unknowns.y_bounds, -3.5, 3.5)
        for index, share in enumerate(qmc.Halton(len(lower), seed=0).random(count)):
            y = lower + (0.02 + 0.96 * share) * (upper - lower)
            yield y if index % 2 == 0 or self.best is None else (y + 4 * self.best.y) / 5
