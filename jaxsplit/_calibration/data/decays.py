"""The frequencies and the damping of a free decay, with their errors.

The transform of a sum of decaying waves is known exactly, also for a record that ends early, and
white noise stays white in it. So peaks are found by matched filters and fitted there, a few at a
time, and the search is repeated on what is left.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len, prev_fast_len, rfft

from ..._errors import InputError

# A peak counts if its power is this many times the noise's. Noise alone does so once in 10¹³.
_THRESHOLD = 30.0
# Weaker peaks than this share of the strongest wait for the next round, or are never looked for.
_ROUND_SHARE, _LEAST_SHARE = 1e-2, 1e-9
_ROUNDS, _MOST_POLES = 10, 150
_HEAVIEST = 0.15  # the largest damping ratio that is looked for
# A peak is fitted over so many half-widths to each side, but at least over so many lines.
_WIDTHS, _LINES, _MOST_LINES = 8, 24, 1500
_MAINS = 50.0, 60.0


class Decay(NamedTuple):
    start: int  # its first sample
    poles: np.ndarray  # per sample: −decay + i·radians
    errors: np.ndarray  # of their real and imaginary parts, which are alike
    hum: np.ndarray  # the radians per sample of lines that do not decay


def free_decay(values: np.ndarray, step: float, band: tuple[float, float]) -> Decay:
    """Of (times, sensors), with the times `step` apart."""
    values = values - values.mean(axis=0)
    values = values[:, values.any(axis=0)]
    if len(values) < 128 or not values.size:
        raise InputError("The recording is silent, or too short to show a decay. Give more of it.")
    onset, start = _start(values / values.std(axis=0), 2 * np.pi * step * np.array(band))
    peaks = _Peaks(values[start:], 2 * np.pi * step * np.array(band))
    for _ in range(_ROUNDS):
        if not len(new := peaks.candidates()) or len(peaks.poles) > _MOST_POLES:
            break
        peaks.add(new)
    peaks.refit(np.ones(len(peaks.poles), bool))
    poles, errors = peaks.poles, peaks.errors
    decay, frequency = -poles.real, poles.imag / (2 * np.pi * step)
    clear = (peaks.clarity > _THRESHOLD) & (decay < _HEAVIEST * abs(poles))
    clear &= (band[0] <= frequency) & (frequency <= band[1])
    mains = np.any(
        [abs(frequency / f / np.rint(frequency / f).clip(1) - 1) < 3e-3 for f in _MAINS], 0
    )
    steady = (decay < 3 * errors) | (mains & (decay * peaks.count < 0.5))
    steady |= peaks.sounded_in(values[:onset])
    order = np.argsort(poles.imag)
    kept = order[(clear & ~steady)[order]]
    return Decay(start, poles[kept], errors[kept], np.sort(poles[clear & steady].imag))


def _start(values: np.ndarray, band: np.ndarray) -> tuple[int, int]:
    """When the strike begins, and when it and any clipping have ended."""
    block = max(8, len(values) // 400)
    levels = np.sqrt(np.add.reduceat((values**2).sum(axis=1), np.arange(0, len(values), block)))
    floor = np.quantile(levels, 0.1)
    onset = block * max(0, int(np.argmax(levels - floor > 0.3 * (levels.max() - floor))) - 1)
    sizes = np.abs(values).max(axis=1)
    start = onset + int(sizes[onset : onset + 4 * block].argmax())
    # The force may last somewhat beyond the peak.
    rise = start - onset - int(np.argmax(sizes[onset : start + 1] > 0.3 * sizes[start]))
    start += min(block, max(2 * rise, round(2 * np.pi / band[1])))
    for limit in (values.max(axis=0), values.min(axis=0)):
        at_limit = values == limit
        held = np.flatnonzero(
            (at_limit[1:] & at_limit[:-1])[:, at_limit.sum(axis=0) > 5].any(axis=1)
        )
        start = max(start, int(held.max(initial=0)) + 2)
    if start > 0.9 * len(values):
        raise InputError(
            "The recording is loudest or clipped at its end, so it shows no free decay."
        )
    return onset, start


class _Peaks:
    """`clarity` is each one's power over that of the noise around it."""

    def __init__(self, values: np.ndarray, band: np.ndarray) -> None:
        self.count = count = prev_fast_len(len(values), real=True)
        # A margin, for the peaks whose skirts reach into the band.
        first, last = count * band / (2 * np.pi) * [0.9, 1.1] + [-_LINES, _LINES]
        self._lines = np.arange(max(1, int(first)), min(count // 2, int(last)))
        self._radians = 2 * np.pi * self._lines / count
        tail = values[count // 2 : count]
        window = np.hanning(len(tail))[:, None]
        power = (
            abs(rfft(window * tail, count, axis=0)[self._lines]) ** 2 * count / (window**2).sum()
        )
        noise = _running_median(power) / np.log(2)
        self._unit = np.sqrt(noise.mean(axis=0, keepdims=True) + 1e-24 * (values**2).sum(axis=0))
        self._left, self._noise = (
            rfft(values[:count], axis=0)[self._lines] / self._unit,
            noise / self._unit**2,
        )
        self.poles, self.errors, self.clarity = np.empty(0, complex), np.empty(0), np.empty(0)
        self._amplitudes, self._strongest = np.empty((0, values.shape[1]), complex), 0.0

    def candidates(self) -> np.ndarray:
        from scipy.fft import fft, ifft

        length = next_fast_len(len(self._lines))
        traces = ifft(self._left / np.sqrt(self._noise + 1e-12), length, axis=0)
        found, rate = list[tuple[float, complex]](), 1.0  # decays over the record
        while rate / self.count < _HEAVIEST * self._radians[-1]:
            window = np.exp(-rate * np.arange(length) / length)[:, None]
            power = (abs(fft(window * traces, axis=0)[: len(self._lines)]) ** 2).sum(axis=1)
            power = power / (window**2).mean() * (rate / self.count < _HEAVIEST * self._radians)
            tops = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
            tops = tops[power[tops] > _THRESHOLD + 3 * (traces.shape[1] - 1)]
            tops = tops[np.argsort(-power[tops])[:_MOST_POLES]]
            found += [(power[k], -rate / self.count + 1j * self._radians[k]) for k in tops]
            rate *= 3
        found.sort(key=lambda each: -each[0])
        self._strongest = max([self._strongest, *(power for power, _ in found[:1])])
        taken, line = list[tuple[float, complex]](), 2 * np.pi / self.count
        for power, pole in found:
            if power < _LEAST_SHARE * self._strongest or (
                taken and power < _ROUND_SHARE * taken[0][0]
            ):
                break
            # Within a known peak, what is left is its shape's fault. Near a new one, it is its
            # skirt.
            inside = abs(self.poles.imag - pole.imag) < -0.5 * self.poles.real + 0.3 * line
            skirts = (
                power * (pole.imag - other.imag) ** 2
                < 9 * stronger * (line - other.real - pole.real) ** 2
                for stronger, other in taken
            )
            if not (inside & (self.poles.real > 10 * pole.real)).any() and not any(skirts):
                taken.append((power, pole))
        return np.array([pole for _, pole in taken])

    def add(self, new: np.ndarray) -> None:
        self.poles = np.append(self.poles, new)
        self.errors, self.clarity = (
            np.append(x, 0 * new.real) for x in (self.errors, self.clarity)
        )
        self._amplitudes = np.pad(self._amplitudes, [(0, len(new)), (0, 0)])
        self.refit(np.arange(len(self.poles)) >= len(self.poles) - len(new))
        self.refit(np.ones(len(self.poles), bool))

    def refit(self, chosen: np.ndarray) -> None:
        for group, lines in self._groups():
            if chosen[group].any():
                self._left += self._spectrum(group)
                self._fit(group, lines)
                self._left -= self._spectrum(group)

    def sounded_in(self, before: np.ndarray) -> np.ndarray:
        """Per peak, whether it had half its size in a stretch before the strike."""
        window, t = np.hanning(len(before)), np.arange(len(before))
        sizes = [
            np.linalg.norm(window * np.exp(-1j * w * t) @ before / self._unit)
            for w in self.poles.imag
        ]
        long_enough = len(before) * self.poles.imag > 30
        own = np.linalg.norm(self._amplitudes, axis=1) * window.sum()
        noise = np.sqrt(
            _THRESHOLD * self._noise.sum(axis=1).mean() * (window**2).sum() / self.count
        )
        return long_enough & (np.array(sizes) > np.maximum(own / 2, noise))

    def _groups(self) -> Iterator[tuple[np.ndarray, slice]]:
        """Peaks that overlap, with the lines around them."""
        order, line = np.argsort(self.poles.imag), 2 * np.pi / self.count
        places, widths = (
            self.poles.imag[order] / line - self._lines[0],
            -self.poles.real[order] / line,
        )
        apart = np.diff(places) > 3 * np.minimum(widths[1:], widths[:-1]) + _LINES / 4
        for members in (
            np.split(np.arange(len(order)), 1 + np.flatnonzero(apart)) if len(order) else ()
        ):
            reach = _WIDTHS * widths[members] + _LINES
            first, last = (places[members] - reach).min(), (places[members] + reach).max()
            yield order[members], slice(max(0, int(first)), max(_LINES, int(last) + 1))

    def _shapes(self, poles: np.ndarray, radians: np.ndarray) -> np.ndarray:
        return np.expm1(self.count * poles)[None] / np.expm1(
            poles[None] - 1j * radians[:, None] - 1e-15
        )

    def _spectrum(self, group: np.ndarray) -> np.ndarray:
        poles, amplitudes = self.poles[group], self._amplitudes[group]
        both = np.append(poles, poles.conj()), np.vstack([amplitudes, amplitudes.conj()])
        return self._shapes(both[0], self._radians) @ both[1]

    def _fit(self, group: np.ndarray, lines: slice) -> None:
        """By Gauss–Newton steps on the poles. A straight line stands for what is further off."""
        radians, poles, count = self._radians[lines], self.poles[group], len(group)
        mirrored = self._shapes(poles.conj(), radians) @ self._amplitudes[group].conj()
        starts = np.arange(0, len(radians), -(-len(radians) // _MOST_LINES))
        # Means of neighbouring lines, scaled to keep their noise.
        scale = np.diff(starts, append=len(radians))[:, None] ** -0.5
        data = scale * np.add.reduceat(self._left[lines] - mirrored, starts)
        background = np.vander(np.linspace(-1, 1, len(radians)), 2)

        def solved(poles: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            basis = scale * np.add.reduceat(
                np.hstack([self._shapes(poles, radians), background]), starts
            )
            amplitudes = np.linalg.lstsq(basis, data)[0]
            return basis, amplitudes, data - basis @ amplitudes

        (basis, amplitudes, misses), line = solved(poles), 2 * np.pi / self.count
        for _ in range(12):
            width = line / 4 - poles.real.clip(max=0)
            slopes = (
                self._shapes(poles + 1e-6 * width, radians) - self._shapes(poles, radians)
            ) / 1e-6
            slopes = scale * np.add.reduceat(slopes, starts)
            slopes -= basis @ np.linalg.lstsq(basis, slopes)[0]
            normal = (slopes.conj().T @ slopes) * (amplitudes[:count].conj() @ amplitudes[:count].T)
            inverse = np.linalg.pinv(normal, 1e-14, hermitian=True)
            step = inverse @ (amplitudes[:count].conj() * (slopes.conj().T @ misses)).sum(axis=1)
            step /= np.maximum(1, abs(step) / 0.8)
            for share in (1, 0.3, 0.1):
                moved = poles + share * width * step
                moved = moved.real.clip(-0.5 * radians[-1], line / 8) + 1j * moved.imag.clip(
                    *radians[[0, -1]]
                )
                if np.linalg.norm((trial := solved(moved))[2]) < np.linalg.norm(misses):
                    break
            else:
                break
            gain = np.linalg.norm(misses) ** 2 - np.linalg.norm(trial[2]) ** 2
            poles, (basis, amplitudes, misses) = moved, trial
            if gain < 1e-3 * np.mean(abs(misses) ** 2):
                break
        # What the fit leaves counts as noise, so that a decay that is not exponential shows.
        variance = np.sum(abs(misses) ** 2) / max(1, misses.size - amplitudes.size - count)
        variance = max(variance, self._noise[lines].mean() / 2)
        self.poles[group], self._amplitudes[group] = poles, amplitudes[:count]
        self.errors[group] = width * np.sqrt(variance * inverse.diagonal().real / 2)
        spread = np.linalg.pinv(basis.conj().T @ basis, hermitian=True).diagonal().real[:count]
        self.clarity[group] = (abs(amplitudes[:count]) ** 2).sum(axis=1) / (
            variance * spread + 1e-300
        )


def _running_median(power: np.ndarray) -> np.ndarray:
    """Over stretches that widen with the frequency, as coloured noise needs."""
    edges = [0]
    while (edge := edges[-1] + max(200, edges[-1] // 4)) + 200 < len(power):
        edges.append(edge)
    middles = np.add(edges, [*edges[1:], len(power)]) / 2
    medians = np.array([np.median(part, axis=0) for part in np.split(power, edges[1:])])
    return np.column_stack([np.interp(np.arange(len(power)), middles, x) for x in medians.T])
