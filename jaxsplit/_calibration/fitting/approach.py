"""Ways towards the right minimum, where a descent on the misfit itself would be trapped."""

import dataclasses
from itertools import compress
from typing import Any

import numpy as np

from ..data.records import blurred
from ..data.spectra import Spectrum
from .objective import Objective, Point, Report, Window
from .unknowns import DELAY

# Shares of the frequency, over which spectra are blurred in turn.
_BLURS, _BLURRED_ITERATIONS, _SHARP_ITERATIONS = (0.3, 0.1, 0.03, 0.01), 5, 60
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
    if not spectra:
        return y
    gains = list(compress(unknowns.sensors, unknowns.linear[0] >= 0))
    quick = {}
    for index, record in spectra.items():
        view: Any = record.view
        quick[index] = record._replace(view=dataclasses.replace(view, rough=True))
    sharp = Objective(model.with_records(quick))
    for width in () if objective.few and _overlaps(sharp, y) else _BLURS:
        records = {index: blurred(record, width, gains) for index, record in spectra.items()}
        rough = Objective(model.with_records(records))
        window = Window(np.inf, y, 0.1 * width * (len(rough.signal) / max(1, len(y) / 10)) ** 0.5)
        if rough.few and rough.linearised(y, np.inf).misfit == np.inf:
            return y
        y = descend(rough, y, window, _BLURRED_ITERATIONS, report)[0].y
        if objective.few and width < _BLURS[0] and _overlaps(sharp, y):
            break
    alone = objective.few and len(spectra) == len(model.records)
    if alone and sharp.linearised(y, np.inf).misfit < np.inf:
        y = descend(sharp, y, Window(np.inf, y, 0.0), _SHARP_ITERATIONS, report)[0].y
    return y


def _overlaps(objective: Objective, y: np.ndarray) -> bool:
    """Whether the peaks of every channel are in their places already."""
    channel, signal = objective.observations.channel, objective.signal
    misses = objective.linearised(y, np.inf).residuals[: len(signal)]
    return bool((np.bincount(channel, misses**2) <= 0.3 * np.bincount(channel, signal**2)).all())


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
