"""Sensors at any times, from what was recorded at the steps."""

import math
import operator
from functools import reduce
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from .._methods.base import Method
from .._types import Array, Count, Number
from .plan import Plan
from .saving import Sample

# Steps. The one that holds a time is the middle one, except at the ends of a run.
WINDOW = 3


def resampled(
    method: Method, samples: Sample, last: Count, dt: Number, places: Array, xp: ModuleType
) -> Sample:
    """`samples` at `places`, which count steps from its first row. Rows after `last` are unused.

    `xp` is `numpy` or `jax.numpy`.
    """
    places = xp.clip(places, 0, last)
    step = xp.minimum(xp.floor(places).astype(np.int32), last - 1)
    share, energy = places - step, samples.energy
    if energy is not None:
        energy = energy[step] + share.astype(energy.dtype) * (energy[step + 1] - energy[step])
    z, v = samples.sensors, samples.sensor_velocity
    if z is None:
        return Sample(None, None, energy)

    window = min(WINDOW, len(z) - 1)
    table = method.between_steps(window, float(np.finfo(z.dtype).eps))
    first = xp.clip(step - WINDOW // 2, 0, last - window)
    powers = [xp.ones_like(share), 2 * share - 1]
    while len(powers) < table.shape[1]:
        powers.append(2 * powers[1] * powers[-1] - powers[-2])
    chosen = (step - first)[:, None] == xp.arange(window)[None]
    series = chosen[:, :, None] * xp.stack(powers, axis=1)[:, None]
    weights = xp.moveaxis(xp.tensordot(series, table, 2), 0, -1).astype(z.dtype)

    channels = [z] if v is None else [z, dt * v]
    if samples.stages is not None:
        channels += [dt * samples.stages[:, stage] for stage in range(samples.stages.shape[1])]

    def output(index: int) -> Array:
        used = zip(*np.nonzero(table[:, :, index].any(axis=(0, 1))), strict=True)
        terms = (weights[index, n, c, :, None] * channels[c][first + n] for n, c in used)
        return reduce(operator.add, terms)

    return Sample(output(0), None if v is None else output(1) / dt, energy)


class Stretch(NamedTuple):
    """Samples from the step `first` on, which give the sensors from `start` to `end`."""

    plan: Plan
    samples: Sample
    first: int
    start: float
    end: float  # itself left out; infinite at the end of the run

    def evenly(self, origin: float, spacing: float) -> tuple[np.ndarray, Sample]:
        """Those of the times origin + k·spacing that fall into it, and the samples there."""
        grid = self.plan.grid
        count = even_count(grid.t_end - origin, spacing)
        ends = np.clip(np.ceil((np.array([self.start, self.end]) - origin) / spacing), 0, count)
        t = np.minimum(origin + spacing * np.arange(*ends), grid.t_end)
        last = len(jax.tree.leaves(self.samples)[0]) - 1
        if not len(t):
            return t, jax.tree.map(lambda x: x[:0], self.samples)
        places = (t - grid.origin) / grid.dt - self.first
        return t, resampled(self.plan.method, self.samples, last, grid.dt, places, np)


def even_count(span: float, spacing: float) -> int:
    return math.floor(span / spacing * (1 + 1e-12) + 1e-9) + 1


class Stream:
    """Joins the parts of a run into stretches. `tail`, its last few samples, is all it keeps."""

    def __init__(self, plan: Plan, step: int = -1, tail: Sample | None = None) -> None:
        self._plan, self._step, self.tail = plan, step, tail

    def extended(self, samples: Sample) -> Stretch:
        start = self._known_until()
        self._step += len(jax.tree.leaves(samples)[0])
        if self.tail is not None:
            samples = jax.tree.map(lambda *parts: np.concatenate(parts), self.tail, samples)
        self.tail = jax.tree.map(lambda x: x[-WINDOW - 1 :], samples)
        first = self._step + 1 - len(jax.tree.leaves(samples)[0])
        return Stretch(self._plan, samples, first, start, self._known_until())

    def _known_until(self) -> float:
        grid = self._plan.grid
        if self._step == grid.last:
            return math.inf
        return grid.origin + (self._step - 1 if self._step >= WINDOW else 0) * grid.dt
