"""Each kind of data as a real table (rows, channels), and how a simulation fills that table."""

import math
from collections.abc import Collection, Sequence
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Bool, Complex, Float
from numpy.polynomial.chebyshev import chebder

from ..._errors import InputError
from ..._running.resampling import series_at
from ..._types import Array, Count, Number
from .measurements import Measurements
from .sensor_data import checked_band
from .spectra import Resonances, Spectrum

Data: TypeAlias = Measurements | Spectrum | Resonances

# Shorter traces are fitted row by row.
_MANY_ROWS = 4096
# Before a band is taken, they are averaged no further than this, so that little folds into it.
_BINS_A_PERIOD = 16
# Each end fades over so many of the band's rows, but at most over this share of them.
_FADED_ROWS, _FADED_SHARE = 16, 0.15

Band: TypeAlias = tuple[float, float]


class Series(NamedTuple):
    """What each sensor measures during a run, as a Chebyshev series in each step."""

    coefficients: Float[Array, "powers steps sensors"]
    last: Count
    dt: Number


class Readings(eqx.Module):
    """A row is the mean over one or two `times`, which may differ between the sensors."""

    times: Float[np.ndarray, "nodes rows sensors_or_1"]
    kinds: np.ndarray

    def simulated(self, series: Series, delay: Number, xp: ModuleType) -> Array:
        def at(t: Array) -> Array:
            values = series_at(series.coefficients, series.last, t / series.dt, xp)
            return xp.where((t < 0) & (self.kinds[None] > 0), 0, values)  # held until the start

        return sum(at(t - delay) for t in self.times) / len(self.times)  # type: ignore[return-value]

    def by_delay(self, series: Series, delay: float) -> np.ndarray:
        slopes = chebder(series.coefficients, scl=-2 / float(series.dt))
        places = (self.times - delay) / series.dt
        rates = [series_at(slopes, series.last, each, np) * (each >= 0) for each in places]
        return np.mean(rates, axis=0)


class Banded(eqx.Module):
    """Traces within a band, as few rows that still each belong to a time.

    They are orthonormal mixes of the `readings`, so that white noise stays white. The ends fade, or
    what is outside the band would leak in there.
    """

    readings: Readings  # on an even grid
    weights: Float[np.ndarray, "times sensors"]  # 0 in a gap
    lines: tuple[int, int] = eqx.field(static=True)  # of a cosine transform

    def simulated(self, series: Series, delay: Number, xp: ModuleType) -> Array:
        reached = self.readings.times[0] - delay <= (series.last + 1) * series.dt
        return self.of_traces(xp.where(reached, self.readings.simulated(series, delay, xp), 0), xp)

    def by_delay(self, series: Series, delay: float) -> Array:
        return self.of_traces(self.readings.by_delay(series, delay), np)

    def of_traces(self, values: Array, xp: ModuleType) -> Array:
        fft: Any = scipy.fft if xp is np else jax.scipy.fft
        values, weights = xp.where(self.weights > 0, values, 0), self.weights
        if self.lines[0]:
            values -= ((weights * values).sum(axis=0) / (weights.sum(axis=0) + 1e-300))[None]
        cosines = fft.dct(weights * values, axis=0, norm="ortho")
        return fft.idct(cosines[slice(*self.lines)], axis=0, norm="ortho")


class Responses(eqx.Module):
    """Magnitudes; or the real parts, followed by the imaginary ones."""

    s: Complex[np.ndarray, " frequencies"]
    factors: Complex[np.ndarray, "frequencies sensors"]  # the power of s that each measures
    magnitudes: bool = eqx.field(static=True)
    rough: bool = eqx.field(static=True)  # whether it only serves on the way to the fit

    @classmethod
    def factors_of(cls, data: Spectrum, s: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.nan_to_num(s[:, None] ** (data._kinds - data._reference_kind))

    def measured(self, displacement: Array, delay: Number, xp: ModuleType) -> Array:
        if displacement.shape[1] > self.factors.shape[1]:  # the last is the reference
            displacement, delay = displacement[:, :-1] / displacement[:, -1:], 0.0
        response = displacement * self.factors * xp.exp(-1j * self.s.imag[:, None] * delay)
        return xp.abs(response) if self.magnitudes else response

    def simulated(self, displacement: Array, delay: Number, xp: ModuleType) -> Array:
        values = self.measured(displacement, delay, xp)
        return values if self.magnitudes else xp.concatenate([values.real, values.imag])

    def by_delay(self, displacement: np.ndarray, delay: float) -> Array:
        if self.magnitudes or displacement.shape[1] > self.factors.shape[1]:
            return 0 * self.simulated(displacement, delay, np)
        return self.simulated(-1j * self.s.imag[:, None] * displacement, delay, np)


class Blurred(Responses):
    """Local means of the logarithm of the magnitude. Unlike sharp peaks, they guide from afar."""

    kernel: Float[np.ndarray, "rows frequencies"]
    present: Bool[np.ndarray, "frequencies sensors"]
    centred: Bool[np.ndarray, " sensors"]  # those whose gain is unknown

    def simulated(self, displacement: Array, delay: Number, xp: ModuleType) -> Array:
        return self.of_magnitudes(self.measured(displacement, delay, xp), xp)

    def by_delay(self, displacement: np.ndarray, delay: float) -> Array:
        return np.zeros((len(self.kernel), self.factors.shape[1]))

    def of_magnitudes(self, magnitudes: Array, xp: ModuleType) -> Array:
        def mean(x: Array) -> Array:
            total = xp.where(self.present, x, 0).sum(axis=0, keepdims=True)
            return total / xp.maximum(self.present.sum(axis=0, keepdims=True), 1)

        # Noise fills the notches of the data, so all that is well below the mean counts alike.
        level = mean(magnitudes) + 1e-150
        logs = xp.log((magnitudes / level) ** 2 + 0.25) / 2
        logs = xp.where(self.present, logs + xp.where(self.centred[None], 0, xp.log(level)), 0)
        return self.kernel @ logs / (self.kernel @ self.present + 1e-100)


class NearestModes(eqx.Module):
    """Each row is the mode nearest to its `frequency`, unless it has an `index` of at least 0."""

    frequency: Float[np.ndarray, " rows"]
    index: np.ndarray
    channels: int = eqx.field(static=True)
    # For shifts: the baseline, and those modes' frequencies in the state that it was measured in.
    baseline: Float[np.ndarray, "2 rows"] | None = None

    def paired(self, modes: Float[Array, "modes channels"], xp: ModuleType) -> Array:
        gaps = xp.abs(modes[None, :, 0] / self.frequency[:, None] - 1)
        # Of a repeated frequency, the first.
        nearest = (gaps <= gaps.min(axis=1, keepdims=True) + 1e-9).argmax(axis=1)
        return xp.where(self.index < 0, nearest, self.index)

    def simulated(
        self, modes: Float[Array, "modes channels"], delay: Number, xp: ModuleType
    ) -> Array:
        rows = modes[self.paired(modes, xp), : self.channels]
        if self.baseline is None:
            return rows
        shifts = self.baseline[0] * (rows[:, 0] / self.baseline[1] - 1)
        return xp.concatenate([shifts[:, None], rows[:, 1:]], axis=1)

    def by_delay(self, modes: np.ndarray, delay: float) -> Array:
        return np.zeros((len(self.frequency), self.channels))


# How a simulation fills a record's table.
View: TypeAlias = Readings | Banded | Responses | NearestModes


class Record(NamedTuple):
    data: Data
    view: View
    values: np.ndarray  # NaN where a row does not count
    noise: np.ndarray  # without stated levels, in proportion to the data
    t: np.ndarray  # per row; the frequency domain comes after all times
    names: tuple[str, ...]  # of the sensors, if a gain applies
    offsets: np.ndarray | float = 0.0  # what a sensor's offset of 1 adds


def records_of(
    data: Sequence[Data], bin_width: float = 0.0, band: Band | None = None
) -> list[Record]:
    """Long traces are averaged over bins of this width, in which a simulation hardly bends."""
    traces = [each for each in data if isinstance(each, Measurements)]
    t_end = max((each.t[-1] for each in traces), default=np.inf)
    levels = _levels([(each.values[each.t >= 0], each._kinds) for each in traces])
    records = []
    for each in data:
        if isinstance(each, Measurements):
            own = levels[each._kinds]
            record = _of_traces(each, own, bin_width) if band is None else _in_band(each, own, band)
            records.append(record)
        else:
            model, values, noise = (
                _of_spectrum(each) if isinstance(each, Spectrum) else _of_modes(each)
            )
            names = getattr(each, "names", ())
            records.append(Record(each, model, values, noise, np.full(len(values), t_end), names))
    return records


def blurred(record: Record, width: float, unknown_gains: Collection[str]) -> Record:
    """Of a spectrum, over this share of each frequency."""
    data = record.data
    assert isinstance(data, Spectrum)
    f = data.frequency
    spacing = np.gradient(f)
    widths = width * f + 2 * spacing
    centres = np.unique(np.floor(np.cumsum(2 * spacing / widths)), return_index=True)[1]
    kernel = np.exp(-(((f - f[centres, None]) / widths[centres, None]) ** 2) / 2) * spacing
    present = ~np.isnan(data.values) & (f > 0)[:, None]
    centred = np.isin(data.names, list(unknown_gains))
    # A little more damping keeps a peak from slipping between two frequencies.
    s = np.pi * (spacing + 2j * f)
    model = Blurred(s, Responses.factors_of(data, s), True, True, kernel, present, centred)
    values = model.of_magnitudes(np.nan_to_num(np.abs(data.values)), np)
    values = np.where(kernel @ present > 0.3 * kernel.sum(axis=1, keepdims=True), values, np.nan)
    return Record(data, model, values, np.ones(values.shape), np.full(len(values), np.inf), ())


def all_modes(record: Record, count: int) -> Record:
    """Of a list of resonances: one row for each mode that is computed, measured or not."""
    ones, view = np.ones((count, 1)), NearestModes(np.ones(count), np.arange(count), 1)
    return Record(record.data, view, ones, ones, np.full(count, np.inf), ())


def _levels(tables: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The root mean square of each kind of sensor."""
    squares, counts = np.zeros((2, 3))
    for values, kinds in tables:
        np.add.at(squares, kinds, np.nansum(np.abs(values) ** 2, axis=0))
        np.add.at(counts, kinds, (~np.isnan(values)).sum(axis=0))
    return np.where(squares > 0, np.sqrt(squares / counts.clip(min=1)), 1)


def _of_traces(data: Measurements, levels: np.ndarray, bin_width: float) -> Record:
    t, values = data.t, data.values
    noise = np.broadcast_to(levels if data.noise is None else data.noise, values.shape)
    first = np.searchsorted(t, 0.0)
    if len(t) > _MANY_ROWS and bin_width:
        starts = np.flatnonzero(np.diff(np.floor(t[first:] / bin_width), prepend=-1))
        if 2 * len(starts) <= len(t):
            return _binned(data, t[first:], values[first:], noise[first:], starts)
    values = np.where((t >= 0)[:, None], values, np.nan) if first else values
    return Record(data, Readings(t[None, :, None], data._kinds), values, noise, t, data.names, 1.0)


def _binned(
    data: Measurements, t: np.ndarray, values: np.ndarray, noise: np.ndarray, starts: np.ndarray
) -> Record:
    """Weighted means. Two times with the mean and the spread of a bin's give the model's mean."""
    since = t - np.repeat(t[starts], np.diff(starts, append=len(t)))
    sums = np.empty((4, len(starts), values.shape[1]))
    for sensor, column in enumerate(values.T):
        weight = np.where(np.isnan(column), 0, noise[:, sensor] ** -2.0)
        for k, x in enumerate((1, np.nan_to_num(column), since, since**2)):
            sums[k, :, sensor] = np.add.reduceat(weight * x, starts)
    total = np.where(sums[0] > 0, sums[0], np.nan)
    mean, centre, square = sums[1:] / total
    spread = np.sqrt(np.maximum(square - centre**2, 0))
    times = t[starts, None] + np.nan_to_num([centre - spread, centre + spread])
    return Record(data, Readings(times, data._kinds), mean, total**-0.5, t[starts], data.names, 1.0)


def _in_band(data: Measurements, levels: np.ndarray, band: Band) -> Record:
    data = data.between(0.0, np.inf)
    t, noise = (
        data.t,
        np.broadcast_to(levels if data.noise is None else data.noise, data.values.shape),
    )
    step = float(np.median(np.diff(t))) if len(t) > 1 else np.inf
    low, high = checked_band(band, 0.5 / step)
    width = step * max(1, min(len(t) // _MANY_ROWS, int(1 / (_BINS_A_PERIOD * high * step))))
    bins = np.floor((t - t[0] + step / 2) / width).astype(int)
    starts, count = np.flatnonzero(np.diff(bins, prepend=-1)), bins[-1] + 1
    binned = _binned(data, t, data.values, noise, starts)
    row = np.searchsorted(bins[starts], np.arange(count))
    present = (bins[starts][row] == np.arange(count))[:, None] & ~np.isnan(binned.values[row])
    lines = math.ceil(2 * count * width * low), min(count, int(2 * count * width * high) + 1)
    if (rows := lines[1] - lines[0]) < 2:
        raise InputError(
            f"The traces are too short for the band from {low:g} to {high:g}. Widen it."
        )
    fade = min(_FADED_SHARE * count, _FADED_ROWS * count / rows)
    rising = scipy.special.ndtr(8 * ((np.arange(count)[:, None] + 0.5) / fade - 0.5))
    readings = Readings(binned.view.times[:, row], data._kinds)  # type: ignore[union-attr]
    view = Banded(readings, present * rising * rising[::-1], lines)
    values, offsets = (
        np.asarray(view.of_traces(x, np)) for x in (binned.values[row], 1.0 * present)
    )
    noise = np.sqrt(np.nansum(binned.noise**2, axis=0) / count) + 0 * values
    times = np.minimum(t[0] + count * width * (np.arange(rows) + 0.5) / rows, t[-1])
    return Record(
        data, view, np.where(present.any(axis=0), values, np.nan), noise, times, data.names, offsets
    )


def _of_spectrum(data: Spectrum) -> tuple[Responses, np.ndarray, np.ndarray]:
    values, magnitudes = data.values, not np.iscomplexobj(data.values)
    levels = _levels([(values, data._kinds)])[data._kinds]
    noise = np.broadcast_to(levels if data.noise is None else data.noise, values.shape)
    if not magnitudes:
        values = np.where(np.isnan(values), complex(np.nan, np.nan), values)
        values, noise = np.vstack([values.real, values.imag]), np.vstack([noise, noise])
    s = 2j * np.pi * data.frequency
    return Responses(s, Responses.factors_of(data, s), magnitudes, False), values, noise


def _of_modes(data: Resonances) -> tuple[NearestModes, np.ndarray, np.ndarray]:
    f = data.frequency
    values = [f if data.baseline is None else f - data.baseline]
    noise = [f if data.noise is None else data.noise]
    if data.damping_ratio is not None:
        values.append(data.damping_ratio)
        noise.append(np.ones(len(f)) if data.damping_noise is None else data.damping_noise)
    return (
        NearestModes(f, data._given_modes, len(values)),
        np.column_stack(values),
        np.column_stack(noise),
    )


def with_baseline(record: Record, frequencies: np.ndarray) -> Record:
    """`frequencies` are those of all modes, in the state that the baseline was measured in."""
    data, view = record.data, record.view
    assert (
        isinstance(data, Resonances)
        and isinstance(view, NearestModes)
        and data.baseline is not None
    )
    index = NearestModes(data.baseline, view.index, 1).paired(frequencies[:, None], np)
    if not frequencies[index].all():
        raise InputError(
            "mode names a rigid motion, whose frequency is 0. It counts from there as 0."
        )
    baseline = np.stack([data.baseline, frequencies[index]])
    return record._replace(
        view=NearestModes(view.frequency, np.asarray(index), view.channels, baseline)
    )


def highest_omega(data: Data) -> float:
    """The angular frequency up to which the data tell something."""
    if not isinstance(data, Measurements):
        return 2 * np.pi * float(data.frequency.max())
    even = np.linspace(data.t[0], data.t[-1], min(max(len(data.t), 4), 2**16))
    columns = [
        np.interp(even, data.t, np.nan_to_num(column - np.nanmean(column)))
        for column in data.values.T
        if not np.isnan(column).all()
    ]
    power = sum(np.abs(np.fft.rfft(x / (x.std() or 1))) ** 2 for x in columns)
    # Noise is spread over all frequencies, which the median shows.
    total = np.cumsum(np.maximum(power - 3 * np.median(power), 0))
    return (
        2
        * np.pi
        * max(1, int(np.searchsorted(total, 0.8 * total[-1])))
        / (np.ptp(even) or even[-1])
    )
