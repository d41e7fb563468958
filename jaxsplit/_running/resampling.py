"""Sensors at any times, from what was recorded at the steps."""

import operator
from functools import reduce
from types import ModuleType

import numpy as np

from .._methods.base import Method
from .._types import Array, Count, Number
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
    weights = xp.einsum("tsp,spolc->olct", series, table).astype(z.dtype)

    channels = [z] if v is None else [z, dt * v]
    if samples.stages is not None:
        channels += [dt * samples.stages[:, stage] for stage in range(samples.stages.shape[1])]

    def output(index: int) -> Array:
        used = zip(*np.nonzero(table[:, :, index].any(axis=(0, 1))), strict=True)
        terms = (weights[index, n, c, :, None] * channels[c][first + n] for n, c in used)
        return reduce(operator.add, terms)

    return Sample(output(0), None if v is None else output(1) / dt, energy)
