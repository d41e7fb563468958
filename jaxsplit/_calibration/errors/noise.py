"""The noise as the residuals show it: its level, and how it is related in time and between sensors.

Correlated noise is nearly uncorrelated after a cosine transform. So its covariance between the
sensors is estimated in bands of frequency, from the residuals' share of each.
"""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.fft
import scipy.special
from jaxtyping import Float

from ..data.records import Record
from ..data.spectra import Resonances, Spectrum
from ..fitting.objective import Objective

# A band holds at least this many cosines, and spans at most this ratio of frequencies beyond that.
_NARROWEST, _RATIO = 8, 1.25
# How often white noise is taken for correlated, by each of three tests.
_FALSE_ALARM = 5e-4
_SHORT_GAP = 3


class Noise:
    """`basis` (observations, k) is an orthonormal basis of what the fit could remove of it."""

    def __init__(self, objective: Objective, residuals: np.ndarray, basis: np.ndarray) -> None:
        observed, count = objective.observations, len(objective.signal)
        self._shared, start = list[_SharedNoise](), 0
        for record in objective.model.records.values():
            own = slice(start, start := start + (~np.isnan(record.values)).sum())
            if isinstance(record.data, Spectrum) and record.data._shared is not None:
                self._shared.append(_SharedNoise(own, record, record.data))
                residuals = self._shared[-1].mixed(residuals[None], -0.5)[0]
        if not objective.noise_known and np.allclose((basis**2).sum(axis=0), 1):
            residuals, basis = _if_weighted(observed.channel, residuals, basis)
        self._freedom = max(0.0, count - np.sum(basis**2))
        squares = residuals**2 * count / max(1, self._freedom)
        if objective.noise_known:
            self._white, self._freedom = np.full(count, max(1, squares.mean())), np.inf
        else:
            # One more sample of the common level steadies sensors with few of their own.
            total, samples = np.bincount(observed.channel, squares), np.bincount(observed.channel)
            self._white = ((total + squares.mean()) / (samples + 1))[observed.channel]
        self.level, self._tables, start = float(self._white.mean()), list[_Bands](), 0
        for record in objective.model.records.values():
            present = ~np.isnan(record.values)
            own = slice(start, start := start + present.sum())
            present = present[present.any(axis=1)][:, present.any(axis=0)]
            # Residuals far below a stated noise say nothing of it.
            telling = not objective.noise_known or squares[own].mean() > 0.25
            if (
                telling
                and len(present) >= 4 * _NARROWEST
                and not isinstance(record.data, Resonances)
            ):
                bands = _Bands(own, present, residuals[own], basis[own])
                if bands.correlated:
                    self._tables.append(bands)
                    self._white[own] = 0

    @property
    def correlated(self) -> bool:
        return bool(self._tables)

    def covariance(self, influence: Float[np.ndarray, "k observations"]) -> np.ndarray:
        """Of `influence @ noise`, widened by Student's t where few residuals tell its size."""
        for shared in self._shared:
            influence = shared.mixed(influence, 0.5)
        covariance = (influence * self._white) @ influence.T
        doubt = np.diag(covariance) ** 2 / max(self._freedom, 1e-3)
        for table in self._tables:
            for part, freedom in table.shares(influence):
                covariance += part
                doubt += np.diag(part) ** 2 / freedom
        # Satterthwaite's degrees of freedom.
        freedom = np.divide(
            np.diag(covariance) ** 2, doubt, np.full(len(doubt), 1e9), where=doubt > 0
        )
        wider = scipy.special.stdtrit(freedom.clip(1, 1e9), 0.975) / scipy.special.ndtri(0.975)
        return covariance * np.outer(wider, wider)

    @property
    def measurable(self) -> bool:
        """Whether there are more measurements than unknowns, or a stated noise."""
        return self._freedom > 0.5


class _SharedNoise:
    """Of ratios to one reference, whose correlation at each frequency is known."""

    def __init__(self, own: slice, record: Record, data: Spectrum) -> None:
        self._own, self._present = own, ~np.isnan(record.values)
        count = len(data.frequency)
        # Where the noise was widened for what the model misses, less of it is shared.
        shared = data._shared * data.noise / record.noise[:count] * self._present[:count]  # type: ignore[operator]
        correlation = shared[:, :, None] * shared[:, None].conj()
        correlation[:, *np.diag_indices(shared.shape[1])] = 1
        self._sizes, self._axes = np.linalg.eigh(correlation)

    def mixed(self, rows: Float[np.ndarray, "k observations"], power: float) -> np.ndarray:
        """Times this power of the correlation."""
        table, rows = np.zeros((len(rows), *self._present.shape)), rows.copy()
        table[:, self._present] = rows[:, self._own]
        real, imag = np.split(table, 2, axis=1)
        factors = self._axes * self._sizes.clip(1e-4)[:, None] ** power @ self._axes.conj().mT
        mixed = np.einsum("fij,kfj->kfi", factors, real + 1j * imag)
        rows[:, self._own] = np.hstack([mixed.real, mixed.imag])[:, self._present]
        return rows


def _if_weighted(
    channel: np.ndarray, residuals: np.ndarray, basis: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What a fit would leave that weighs each sensor by its noise. With equal weights, the noise
    of the loud sensors shows as a smooth misfit in the quiet ones."""
    squares, samples = np.bincount(channel, residuals**2)[channel], np.bincount(channel)[channel]
    if not squares.all() or samples.min() < 4 * max(_NARROWEST, basis.shape[1]):
        return residuals, basis
    level = np.sqrt(squares / samples)
    basis = np.linalg.qr(basis / level[:, None])[0]
    return residuals - level * (basis @ (basis.T @ (residuals / level))), basis


class _Bands:
    """Of one table, whose observations are `own`. Its rows count as evenly spaced."""

    def __init__(
        self, own: slice, present: np.ndarray, residuals: np.ndarray, basis: np.ndarray
    ) -> None:
        self._own, self._present, rows = own, present, len(present)
        edges = [0]
        while (edge := max(edges[-1] + _NARROWEST, int(_RATIO * edges[-1]))) + _NARROWEST <= rows:
            edges.append(edge)
        self._bands = [slice(*pair) for pair in pairwise([*edges, rows])]
        table = self._table(residuals[:, None])[..., 0]
        self.correlated = _is_correlated(table, present, self._bands)
        if not self.correlated:
            return
        cosines = scipy.fft.dct(_bridged(table, present), axis=0, norm="ortho")
        fitted = (scipy.fft.dct(self._table(basis), axis=0, norm="ortho") ** 2).sum(axis=2)
        self._freedoms = [(1 - fitted[band]).sum(axis=0).clip(min=1) for band in self._bands]
        scaled = (cosines[b] / np.sqrt(f) for b, f in zip(self._bands, self._freedoms, strict=True))
        self._spectra = [x.T @ x for x in scaled]

    def shares(self, influence: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """Each band's share of the covariance, and its degrees of freedom."""
        cosines = scipy.fft.dct(self._table(influence[:, self._own].T), axis=0, norm="ortho")
        for band, spectrum, freedom in zip(self._bands, self._spectra, self._freedoms, strict=True):
            yield (
                np.tensordot(cosines[band], spectrum @ cosines[band], ((0, 1), (0, 1))),
                freedom.mean(),
            )

    def _table(self, columns: np.ndarray) -> np.ndarray:
        table = np.zeros((*self._present.shape, columns.shape[1]))
        table[self._present] = columns
        return table


def _bridged(table: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Short gaps are filled in, and what long ones hide is made up for by a factor."""
    rows, bridged = np.arange(len(table)), table.copy()
    for column, known in zip(bridged.T, present.T, strict=True):
        at = rows[known]
        after = np.searchsorted(at, rows).clip(1, len(at) - 1)
        kept = known | (
            (at[after] - at[after - 1] <= _SHORT_GAP + 1) & (rows > at[0]) & (rows < at[-1])
        )
        column[:] = kept * np.interp(rows, at, column[known]) / np.sqrt(kept.mean())
    return bridged


def _is_correlated(table: np.ndarray, present: np.ndarray, bands: list[slice]) -> bool:
    """By neighbouring rows, by the sensors in one row, and by the power in the bands."""
    size = np.sqrt((table**2).sum(axis=0) / present.sum(axis=0))
    if not (table := table[:, size > 0] / size[size > 0]).size:
        return False
    neighbours = table[1:] * table[:-1]
    across = np.triu((table.T @ table) ** 2 / ((table**2).T @ table**2 + 1e-300), 1)
    power = scipy.fft.dct(table, axis=0, norm="ortho") ** 2
    counts = np.array([len(power[band]) for band in bands])
    shares = np.array([power[band].mean(axis=0) for band in bands]) / power.mean(axis=0)
    bartlett = -(counts / (1 + 1 / (3 * counts))) @ np.log(shares + 1e-300)
    sensors = table.shape[1]
    tests = [
        (sensors, np.sum(neighbours.sum(axis=0) ** 2 / ((neighbours**2).sum(axis=0) + 1e-300))),
        (max(1, math.comb(sensors, 2)), across.sum()),
        (sensors * (len(bands) - 1), bartlett.sum()),
    ]
    return any(scipy.special.chdtrc(*test) < _FALSE_ALARM for test in tests)
