"""Which mode each measured resonance is.

Many pairings are tried on a cheap model in which the modes go like powers of the unknowns. The
best few are fitted in earnest. A pairing's score is −2 log of its probability: beside the misfit,
it pays for its distance from the start, for the modes that it skips, and for entries left out.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln

from ..._simulation.modes import crowd_among
from ..data.records import NearestModes, Record, all_modes
from ..data.spectra import Resonances
from .gauss_newton import gauss_newton
from .objective import Objective, Point

# In the coordinates y: how far a start is usually off, and how far pairings are looked for.
_START_DOUBT, _RADII = 0.6, (0.1, 0.4, 1.4)
_TRIALS, _ROUNDS, _FITTED = 1500, 6, 4
_POOR = 6  # standard deviations
# The relative error of the cheap model per squared distance, and the least of any model.
_BENDING, _FLOOR = 0.02, 3e-5
# About one entry in thirty is taken to be spurious, and no more than this share of them.
_SPURIOUS, _MOST_SPURIOUS = 2 * math.log(30), 0.25
# A rival is at least a fiftieth as probable as the best.
_RIVAL = 2 * math.log(50)


class Pairing(NamedTuple):
    score: float
    modes: tuple[int, ...]  # of all lists, one after another; -1 for a spurious entry
    y: np.ndarray
    poor: bool = False  # whether it misses by far more than the stated noise


class Pairings:
    """Of the experiments that are lists of resonances, where any entry's mode is open."""

    def __init__(self, objective: Objective) -> None:
        self._objective, model = objective, objective.model
        self.lists = {i: r for i, r in model.records.items() if isinstance(r.view, NearestModes)}
        self.ranked = list[Pairing]()
        if not self.lists:
            return
        self._counts = [objective.predictor.mode_count(index) for index in self.lists]
        whole = {
            i: all_modes(self.lists[i], n) for i, n in zip(self.lists, self._counts, strict=True)
        }
        self._all_modes = Objective(model.with_records(whole))
        views, self._frequencies = [_view(r) for r in self.lists.values()], np.empty(0)
        self._measured = np.concatenate([view.frequency for view in views])
        self._given = np.concatenate([view.index for view in views])
        self._list = np.repeat(np.arange(len(views)), [len(view.index) for view in views])
        self._first = np.cumsum([0, *self._counts])[self._list]
        noise = np.concatenate([record.noise[:, 0] for record in self.lists.values()])
        self._noise = np.hypot(objective.noise_known * noise / self._measured, _FLOOR)
        hints = [
            _data(r).mode if _data(r)._counted else _view(r).index for r in self.lists.values()
        ]
        self._hint = tuple(np.concatenate(hints).tolist())  # type: ignore[arg-type]

    def search(self, start: np.ndarray) -> np.ndarray:
        """Ranks the pairings, and returns the best one's values."""
        if not self.lists or (self._given >= 0).all() or not self._objective.few:
            return start
        self._start, centres, fitted = start, [start], dict[tuple[int, ...], Pairing]()
        for _ in range(_ROUNDS):
            self._fit_promising(self._guesses(centres[-1]), fitted)
            self.ranked = sorted(fitted.values(), key=lambda each: each.score)
            # With one unknown, or near a centre, the cheap model has seen all there is.
            if not self.ranked or len(start) < 2:
                break
            open_to = self.ranked if self.ranked[0].poor else self.ranked[:1]
            unseen = [x.y for x in open_to if abs(x.y - centres).max(axis=1).min() > _RADII[0] / 4]
            if not unseen:
                break
            centres.append(unseen[0])
        return self.ranked[0].y if self.ranked else start

    def _fit_promising(
        self, guesses: list[Pairing], fitted: dict[tuple[int, ...], Pairing]
    ) -> None:
        """Also one that was fitted before, if its modes have crossed since and it seems better."""
        new = [
            x for x in guesses if x.modes not in fitted or x.score + _RIVAL < fitted[x.modes].score
        ]
        for guess in new[:_FITTED]:
            if guess.score < min((x.score for x in fitted.values()), default=np.inf) + _RIVAL:
                found = self._fitted(guess)
                fitted[guess.modes] = min(
                    found, fitted.get(guess.modes, found), key=lambda x: x.score
                )

    def records(self, modes: tuple[int, ...], fixed: bool) -> dict[int, Record]:
        """Without spurious entries. Unless they are `fixed`, the others take the nearest mode."""
        records = {}
        for number, (index, record) in enumerate(self.lists.items()):
            own, view = np.array(modes)[self._list == number], _view(record)
            view = (
                NearestModes(view.frequency, own, view.channels, view.baseline) if fixed else view
            )
            records[index] = record._replace(
                view=view, values=np.where(own[:, None] < 0, np.nan, record.values)
            )
        return records

    def doubts(self, objective: Objective, point: Point, stderr: np.ndarray) -> Iterator[str]:
        """At the fit."""
        for index, record in self.lists.items():
            highest, table = _data(record).frequency.max(), point.simulation.results[index]
            if crowded := crowd_among(np.asarray(table)[:, 0], highest):
                yield crowded
        if not self.ranked:
            return
        best, unknowns = self.ranked[0], objective.unknowns
        for frequency in self._measured[np.array(best.modes) < 0]:
            yield (
                f"The resonance at {frequency:.6g} matches no mode, while the others fit. It is "
                "left out as spurious; if it is real, the model lacks it."
            )
        rivals = []
        for rival in self.ranked[1:] if len(self.lists) == len(objective.model.records) else ():
            values = objective.at(rival.y)
            apart = (
                abs(values - point.vector)
                > 2 * np.nan_to_num(stderr, posinf=0) + 1e-4 * unknowns.scale
            )
            if rival.score < best.score + _RIVAL and apart.any():
                named = (
                    f"{label} = {x:.5g}" for label, x in zip(unknowns.labels, values, strict=True)
                )
                rivals.append(f"the modes {list(rival.modes)} give {', '.join(named)}")
        if rivals:
            yield (
                f"The pairing is open. The resonances were taken for the modes {list(best.modes)}, "
                f"but others fit about as well: {'; '.join(rivals[:3])}. Give each one's mode, or "
                "add resonances."
            )

    def _guesses(self, centre: np.ndarray) -> list[Pairing]:
        """The best first."""
        objective, count = self._objective, len(centre)
        found = self._all_modes.along(centre, np.eye(count), np.inf)
        if not np.isfinite(found.rows).all():
            return []
        self._frequencies = frequencies = found.rows + 1e-9 * found.rows.max()
        powers, rng = _Powers(objective, centre), np.random.default_rng(0)
        slopes = found.slopes[: len(frequencies)] / frequencies[:, None] * powers.per_step
        active = abs(slopes).max(axis=0, initial=0) > 1e-6
        tried = [radius * rng.uniform(-1, 1, (_TRIALS, count)) for radius in _RADII]
        tried = np.vstack([np.zeros((1, count)), *tried]) * active
        steps = powers.steps(np.clip(centre + tried, *objective.y_bounds))
        for _ in range(2):
            modes, places = np.unique(
                self._nearest(np.log(frequencies) + steps @ slopes.T), axis=0, return_index=True
            )
            if min(self._hint) >= 0:
                modes, places = np.vstack([modes, self._hint]), np.append(places, 0)
            steps = self._solved(modes, slopes, np.ones(modes.shape), powers)[0]
        scores, best = np.full(len(modes), np.inf), [modes.copy(), steps]
        kept = np.ones(modes.shape, bool)
        for _ in range(1 + int(_MOST_SPURIOUS * modes.shape[1])):
            steps, misses, sway = self._solved(modes, slopes, kept, powers)
            y, own = powers.y(steps), np.where(kept, modes, -1)
            bending = _BENDING * (steps**2).sum(axis=1) * (active.sum() > 1)
            better = (new := self._scores(own, misses, y, bending)) < scores
            scores[better], best[0][better], best[1][better] = (
                new[better],
                own[better],
                steps[better],
            )
            suspicion = np.where(kept & (self._given < 0), (misses / self._noise) ** 2 / sway, -1)
            kept[np.arange(len(kept)), suspicion.argmax(axis=1)] = False
        ranked = (
            Pairing(scores[i], tuple(best[0][i].tolist()), powers.y(best[1][i]))
            for i in np.argsort(scores)[:100]
        )
        return (
            list({each.modes: each for each in list(ranked)[::-1]}.values())[::-1] if count else []
        )

    def _nearest(self, logs: np.ndarray) -> np.ndarray:
        """(trials, entries). Of a repeated frequency, the first."""
        columns = []
        for first, number, wanted in zip(
            self._first, self._list, np.log(self._measured), strict=True
        ):
            own = slice(first, first + self._counts[number])
            apart = np.diff(self._frequencies[own], prepend=-1) > 1e-5 * self._frequencies[own]
            columns.append(np.where(apart, abs(logs[:, own] - wanted), np.inf).argmin(axis=1))
        return np.where(self._given < 0, np.column_stack(columns), self._given)

    def _solved(
        self, modes: np.ndarray, slopes: np.ndarray, kept: np.ndarray, powers: "_Powers"
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per pairing: the best step, the relative misses, and the share that a fit leaves."""
        weight = kept / np.hypot(self._noise, 1e-3)
        rows = weight[..., None] * slopes[modes + self._first]
        gaps = np.log(self._measured / self._frequencies[modes + self._first])
        gain = np.linalg.solve(
            rows.mT @ rows + np.eye(slopes.shape[1]) / _START_DOUBT**2 / 100, rows.mT
        )
        steps = (gain @ (weight * gaps)[..., None])[..., 0]
        steps = powers.steps(powers.y(steps))
        misses = (slopes[modes + self._first] @ steps[..., None])[..., 0] - gaps
        return steps, misses, np.maximum(1 - (rows * gain.mT).sum(axis=2), 1e-3)

    def _scores(
        self, modes: np.ndarray, misses: np.ndarray, y: np.ndarray, bending: np.ndarray
    ) -> np.ndarray:
        kept, noise = modes >= 0, np.hypot(self._noise, bending[:, None])
        count = kept.sum(axis=1)
        freedom = count - y.shape[1]
        # The errors may be larger than stated, as they are where the model is wrong.
        squares = (kept * (misses / noise) ** 2).sum(axis=1)
        excess = np.maximum(1, squares / np.maximum(freedom, 1))
        level = (kept * np.log(2 * np.pi * excess[:, None] * noise**2)).sum(axis=1) / count
        score = np.maximum(freedom, 0) * level + squares / excess
        score += np.log(excess) * (self._objective.noise_known | (freedom <= 0))
        score += ((y - self._start) ** 2).sum(axis=1) / _START_DOUBT**2 + _SPURIOUS * (~kept).sum(
            axis=1
        )
        for number in range(len(self.lists)):
            score += _skipping(
                modes[:, self._list == number],
                self._frequencies[self._first[self._list == number][0] :],
            )
        score -= 2 * _RIVAL * (modes == np.array(self._hint)).all(axis=1)
        return np.where((freedom < 2) & ~kept.all(axis=1), np.inf, score)

    def _fitted(self, guess: Pairing) -> Pairing:
        records = self.records(guess.modes, fixed=True)
        # The frequencies alone decide.
        for index, record in records.items():
            view = NearestModes(
                _view(record).frequency, _view(record).index, 1, _view(record).baseline
            )
            floor = np.hypot(record.noise[:, :1], _FLOOR * view.frequency[:, None])
            records[index] = record._replace(view=view, values=record.values[:, :1], noise=floor)
        objective = Objective(self._objective.model.with_records(records))
        if objective.linearised(guess.y, np.inf).misfit == np.inf:
            return guess._replace(score=np.inf)
        point = gauss_newton(
            objective, guess.y, objective.window(np.inf, guess.y), 8, lambda _: None
        )[0]
        observed, misses = objective.observations, np.zeros(len(self._measured))
        misses[observed.index] = point.residuals[: len(observed.t)] / observed.weight
        arrays = np.array([guess.modes]), misses[None] / self._measured, point.y[None], np.zeros(1)
        poor = self._objective.noise_known and (abs(arrays[1]) > _POOR * self._noise).any()
        return Pairing(float(self._scores(*arrays)[0]), guess.modes, point.y, bool(poor))


class _Powers:
    """Steps from a centre: in the logarithm of a value that is positive, and else in y."""

    def __init__(self, objective: Objective, centre: np.ndarray) -> None:
        unknowns, own = objective.unknowns, objective.unknowns.searched
        self._centre, self._bounds = centre, objective.y_bounds
        self._start, self._scale = unknowns.start[own], unknowns.scale[own]
        values = objective.at(centre)[own]
        self._positive = (unknowns.lower[own] >= 0) & (values > self._scale / 4)
        self._values = np.where(self._positive, values, 1)
        self.per_step = np.where(self._positive, values / objective.slope(centre), 1)

    def steps(self, y: np.ndarray) -> np.ndarray:
        shares = np.maximum((self._start + self._scale * np.sinh(y)) / self._values, 0.02)
        return np.where(self._positive, np.log(shares), y - self._centre)

    def y(self, steps: np.ndarray) -> np.ndarray:
        values = self._values * np.exp(steps.clip(-4, 4))
        y = np.where(
            self._positive, np.arcsinh((values - self._start) / self._scale), self._centre + steps
        )
        return np.clip(y, *self._bounds)


def _skipping(modes: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Among many modes one is always near, so a pairing pays for the number of such choices."""
    distinct = np.cumsum(np.diff(frequencies, prepend=-1) > 1e-3 * frequencies)
    ranks = np.sort(np.where(modes >= 0, distinct[modes], 0), axis=1)
    used, highest = (np.diff(ranks, axis=1, prepend=0) > 0).sum(axis=1), ranks[:, -1].clip(1)
    choices = gammaln(highest + 1) - gammaln(used + 1) - gammaln(highest - used + 1)
    repeats = (ranks > 0).sum(axis=1) - used
    return 2 * (choices + np.log(highest) + repeats * np.log(3 * highest))


def _view(record: Record) -> NearestModes:
    assert isinstance(record.view, NearestModes)
    return record.view


def _data(record: Record) -> Resonances:
    assert isinstance(record.data, Resonances)
    return record.data
