"""Ratios of sensors to a reference, from a steady recording of an unknown force."""

from typing import NamedTuple

import numpy as np

from ..._errors import InputError

# By default a segment is this share of the record, unless the band would get more frequencies.
_SHARE, _MOST_FREQUENCIES = 1 / 8, 200
_FEWEST_SEGMENTS, _FEWEST_FREQUENCIES = 4, 4
# Hann windows that overlap by half are not quite independent.
_INDEPENDENT = 0.947


class Ratios(NamedTuple):
    frequency: np.ndarray
    values: np.ndarray  # (frequencies, sensors)
    noise: np.ndarray  # of each of the real and the imaginary part
    # The reference's noise is in all ratios: those of two sensors correlate like gᵢ conj(gⱼ).
    shared: np.ndarray
    segments: int


def ratios(
    step: float,
    sensors: np.ndarray,
    reference: np.ndarray,
    band: tuple[float, float],
    segment: float | None,
) -> Ratios:
    """By Welch's averages. Segments with a gap are left out."""
    from scipy.fft import rfft

    span = step * len(reference)
    duration = segment or min(_SHARE * span, 2 * _MOST_FREQUENCIES / (band[1] - band[0]))
    length = 2 * max(2, round(min(duration, span) / step / 2) - 1)
    # Every other line, since the window makes neighbours alike.
    lines = np.arange(2, length // 2, 2)
    lines = lines[(band[0] <= lines / (length * step)) & (lines / (length * step) <= band[1])]
    window, spectra = np.sin(np.pi * np.arange(length) / length)[:, None] ** 2, []
    for start in range(0, len(reference) - length + 1, length // 2):
        piece = np.column_stack([x[start : start + length] for x in (reference, sensors)])
        if np.isfinite(piece).all():
            spectra.append(rfft(window * (piece - piece.mean(axis=0)), axis=0)[lines])
    if len(spectra) < _FEWEST_SEGMENTS or len(lines) < _FEWEST_FREQUENCIES:
        raise InputError(
            f"The recording gives only {len(spectra)} segments of {length * step:.3g} without a "
            f"gap, with {len(lines)} frequencies in the band. Record for longer, widen the band, "
            "or change segment."
        )
    x, y = np.split(np.array(spectra), [1], axis=2)
    xx, yy, xy = ((a.conj() * b).mean(axis=0) for a, b in ((x, x), (y, y), (x, y)))
    if not xy.all():
        raise InputError("A sensor or the reference is silent in the band. Leave it out.")
    xx, yy = xx.real + 0 * yy.real, yy.real
    # The reference has noise too, which would make the usual xy / xx too small.
    balance = np.array([_balance(*each) for each in zip(xx.T, yy.T, abs(xy.T), strict=True)])[None]
    excess = yy - balance * xx
    values = (excess + np.sqrt(excess**2 + 4 * balance * abs(xy) ** 2)) / (2 * xy.conj())
    coherence = np.clip(abs(xy) ** 2 / (xx * yy), 1e-6, 1 - 1e-14)
    # One is spent on the ratio, and two more on a fit's weighting by a noise that is estimated.
    freedom = _INDEPENDENT * len(spectra) - 3
    noise = abs(values) * np.sqrt((1 - coherence) / (2 * freedom * coherence))
    shared = values / np.sqrt(balance + abs(values) ** 2)
    return Ratios(lines / (length * step), values, noise, shared, len(spectra))


def _balance(xx: np.ndarray, yy: np.ndarray, xy: np.ndarray) -> float:
    """A sensor's power of noise over the reference's, if both are white.

    Less their noise, the two are fully coherent. Where that tells little, both get an equal share.
    """
    sizes = np.median(xx), np.median(yy)
    lack = np.maximum(xx * yy - xy**2, 1e-14 * xx * yy)
    rows = np.column_stack([sizes[0] * yy, sizes[1] * xx]) / lack[:, None]
    tried = np.geomspace(0.01, 100, 81)
    misses = np.log(rows @ np.vstack([0 * tried + 1, tried])).var(axis=0)
    scores = len(xx) * np.log(misses + 1e-12) + (np.log(tried) / 2) ** 2
    return float(tried[scores.argmin()] * sizes[1] / sizes[0])
