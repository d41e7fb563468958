"""Ways towards the right minimum, where a descent on the misfit itself would be trapped."""

from itertools import compress
from typing import Any

import numpy as np

from ..data.records import Record, all_modes, blurred
from ..data.spectra import Resonances, Spectrum
from .objective import Objective, Point, Report, Window
from .unknowns import DELAY

# Shares of the frequency, over which spectra are blurred in turn.
_BLURS, _BLURRED_ITERATIONS = (0.3, 0.1, 0.03, 0.01), 12
# How far a linear model of the modes is searched, and by what share it may be off there.
_RADII, _CANDIDATES = ((1.2, 0.02), (0.4, 0.005), (0.1, 0.001)), 4096
_DELAYS = 101


def along_blurred_spectra(
    objective: Objective, y: np.ndarray, descend: Any, report: Report
) -> np.ndarray:
    """A peak that is off by more than its width pulls nowhere, so peaks are sharpened slowly."""
    model, unknowns = objective.model, objective.unknowns
    spectra = {
        index: record
        for index, record in model.records.items()
        if isinstance(record.data, Spectrum) and len(record.data.frequency) >= 16
    }
    gains = list(compress(unknowns.sensors, unknowns.linear[0] >= 0))
    if not spectra or (objective.few and _overlaps(objective, y)):
        return y
    for width in _BLURS:
        records = {index: blurred(record, width, gains) for index, record in spectra.items()}
        rough = Objective(model.with_records(records))
        window = Window(np.inf, y, 0.1 * width * (len(rough.signal) / max(1, len(y) / 10)) ** 0.5)
        if rough.few and rough.linearised(y, np.inf).misfit == np.inf:
            break
        y = descend(rough, y, window, _BLURRED_ITERATIONS, report)[0].y
    return y


def _overlaps(objective: Objective, y: np.ndarray) -> bool:
    """Whether the peaks of every channel are in their places already."""
    channel, signal = objective.observations.channel, objective.signal
    misses = objective.linearised(y, np.inf).residuals[: len(signal)]
    return bool((np.bincount(channel, misses**2) <= 0.3 * np.bincount(channel, signal**2)).all())


def near_resonances(objective: Objective, y: np.ndarray) -> np.ndarray:
    """Which mode is which is not known, so many starts are tried on a linear model of them all."""
    lists = {i: r for i, r in objective.model.records.items() if isinstance(r.data, Resonances)}
    if not lists:
        return y
    from scipy.stats import qmc  # slow to import

    counts = [objective.predictor.mode_count(index) for index in lists]
    whole = {i: all_modes(lists[i], count) for i, count in zip(lists, counts, strict=True)}
    of_all_modes, ends = Objective(objective.model.with_records(whole)), np.cumsum(counts)[:-1]
    for radius, doubt in _RADII:
        found = of_all_modes.along(y, np.eye(len(y)), np.inf)
        if not np.isfinite(found.rows).all():
            break
        frequencies = found.rows + 1e-9 * found.rows.max()
        values = np.split(np.log(frequencies), ends)
        slopes = np.split(found.slopes[: sum(counts)] / frequencies[:, None], ends)
        steps = radius * (2 * qmc.Halton(len(y), seed=0).random(_CANDIDATES) - 1)
        steps[0] = 0
        steps *= np.max([np.abs(each).max(axis=0) for each in slopes], axis=0) > 1e-6
        lower, upper = (np.clip(bound - y, -2 * radius, 2 * radius) for bound in objective.y_bounds)
        for _ in range(4):
            steps = np.clip(steps, lower, upper)
            matches = zip(lists.values(), values, slopes, strict=True)
            parts = [_matched(objective, *match, steps, doubt) for match in matches]
            misses, rows, skipped = (
                np.concatenate(part, axis=1) for part in zip(*parts, strict=True)
            )
            scores = (
                (misses**2).sum(axis=1) + skipped.sum(axis=1) + (steps**2).sum(axis=1) / radius**2
            )
            best = steps[scores.argmin()]
            normal = np.swapaxes(rows, 1, 2) @ rows + np.eye(len(y)) / radius**2
            right = np.einsum("cmp,cm->cp", rows, misses) + steps / radius**2
            steps = steps - np.linalg.solve(normal, right[..., None])[..., 0]
        y = y + best
    return y


def _matched(
    objective: Objective,
    record: Record,
    values: np.ndarray,
    slopes: np.ndarray,
    steps: np.ndarray,
    doubt: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Per candidate and measured mode: the weighted miss, its slopes, and a price for luck."""
    measured = record.values[:, 0]
    noise = np.hypot(objective.noise_known * record.noise[:, 0] / measured, doubt)
    modes = values + steps @ slopes.T
    nearest = np.stack([np.abs(modes - x).argmin(axis=1) for x in np.log(measured)], axis=1)
    misses = (np.take_along_axis(modes, nearest, 1) - np.log(measured)) / noise
    # Among many modes, one is always near; so each pays for those that lie below it.
    below = np.stack([(modes < x + 3 * doubt).sum(axis=1) for x in np.log(measured)], axis=1)
    return misses, slopes[nearest] / noise[:, None], 2 * np.log(below.clip(min=1))


def with_best_delay(objective: Objective, point: Point) -> np.ndarray:
    """The delay can be scanned over all its bounds without another run."""
    unknowns, simulation = objective.unknowns, point.simulation
    place = np.searchsorted(unknowns.searched, unknowns.place(DELAY))
    trials = np.tile(point.y, (_DELAYS + 1, 1))
    trials[1:, place] = np.linspace(
        objective.y_bounds[0][place], objective.y_bounds[1][place], _DELAYS
    )

    def misfit(y: np.ndarray) -> float:
        rows = objective.model.rows(simulation.results, unknowns.delay(objective.at(y)))
        return objective.point(simulation._replace(y=y, rows=rows, slopes=None), point.until).misfit

    return min(trials, key=misfit)
