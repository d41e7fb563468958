"""The way around local minima: a growing time window, and further starts if that fails.

A wrong wave speed shifts late arrivals by whole periods, which traps a local optimiser. Early
arrivals are shifted less, so they are fitted first.
"""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from .approach import along_blurred_spectra, with_best_delay
from .descent import Descent, quasi_newton
from .gauss_newton import gauss_newton
from .objective import Objective, Point, Report
from .unknowns import DELAY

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
        self._forward = (objective.few and optimizer is None) or not len(objective.y_bounds[0])
        self._descend = gauss_newton if self._forward else quasi_newton
        if optimizer is not None and not self._forward:
            self._descend = Descent(optimizer)
        self.latest: Point | None = None
        self.best: Point | None = None
        self.converged = self.blocked = False

        observed = objective.observations
        self._order = np.argsort(observed.t, kind="stable")
        self._t = observed.t[self._order]
        self._energy = np.cumsum(objective.signal[self._order] ** 2)
        # Noise alone, before the first wave arrives, must not count as signal.
        signal = np.cumsum(lagged_products(objective.signal, observed.channel)[self._order])
        timed = self._t < objective.t_end
        signal, first = signal[timed], self._t[timed]
        self._onset = (
            first[np.argmax(signal >= 0.02 * signal[-1])] if signal[-1:].sum() > 0 else 0.0
        )

    def run(self, y: np.ndarray, starts: int, persist: bool) -> None:
        """Unless it must `persist`, it leaves a fit that blows up to a more robust method."""
        repeats = 0
        further = self._further_starts(starts - 1 if self.objective.few and len(y) else 0)
        for start in chain([y], further):
            before = self.best
            point = self._from(self._approached(start))
            if not persist and (self.best is None or self.blocked):
                return
            if self.best is None:
                continue
            if before and point and abs(point.misfit - before.misfit) < 1e-3 * before.misfit:
                repeats += 1
            if repeats == 2 or not self._is_poor(self.best):
                return

    def evaluate(self, y: np.ndarray, until: float = np.inf) -> Point:
        if self._forward:
            return self.objective.linearised(y, until)
        return self.objective.with_gradient(y, self.objective.window(until, y))[2]

    def _approached(self, y: np.ndarray) -> np.ndarray:
        """Brought near the peaks of any spectra, and near the delay."""
        objective, unknowns = self.objective, self.objective.unknowns
        if not len(y):
            return y

        def report(point: Point) -> None:
            self._report(point._replace(until=0.0))

        y = along_blurred_spectra(objective, y, self._descend, report)
        if not self._forward or DELAY not in unknowns.by_name:
            return y
        point = objective.linearised(
            y, self._onset + 2 * _FIRST_WINDOW * (objective.t_end - self._onset)
        )
        return y if point.misfit == np.inf else with_best_delay(objective, point)

    def _is_poor(self, point: Point) -> bool:
        """Whether it may be a local minimum. Correlated noise is no reason to search on."""
        objective = self.objective
        residuals = point.residuals[: len(objective.signal)]
        squares = residuals @ residuals
        if (
            not objective.predictor.steps
            and squares < _IN_PHASE * objective.signal @ objective.signal
        ):
            return False  # the peaks are in their places
        if objective.noise_known:
            return bool(squares > 2.25 * len(residuals) + 10)
        smooth = lagged_products(residuals, objective.observations.channel).sum() > 0.5 * squares
        return bool(smooth and squares > 0.01 * objective.signal @ objective.signal)

    def _from(self, y: np.ndarray) -> Point | None:
        objective, span = self.objective, self.objective.t_end - self._onset
        share = _FIRST_WINDOW
        while True:
            ahead = self.evaluate(y, self._onset + 4 * share * span)
            if ahead.misfit == np.inf:
                return None
            until = max(self._onset + share * span, self._in_phase_until(ahead))
            window = objective.window(np.inf if until >= self._onset + 0.7 * span else until, y)
            stage = min(self._iterations, _STAGE_ITERATIONS * (1 if self._forward else 2))
            arguments = y, window, stage if window.until < objective.t_end else self._iterations
            blow_ups = objective.blow_ups
            point, converged = self._descend(objective, *arguments, self._accept)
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

        lower, upper = np.clip(self.objective.y_bounds, -3.5, 3.5)
        for index, share in enumerate(qmc.Halton(len(lower), seed=0).random(count)):
            y = lower + (0.02 + 0.96 * share) * (upper - lower)
            yield y if index % 2 == 0 or self.best is None else (y + 4 * self.best.y) / 5


def lagged_products(values: np.ndarray, sensor: np.ndarray) -> np.ndarray:
    """Each value times the next one of the same sensor."""
    order, products = np.argsort(sensor, kind="stable"), np.zeros(len(values))
    products[order[:-1]] = values[order[:-1]] * values[order[1:]] * (np.diff(sensor[order]) == 0)
    return products
