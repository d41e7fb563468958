"""All measured numbers as one vector, with each sensor's gain and offset."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from ..._jaxtools.values import namespace
from ..._types import Array
from ..data.records import Record


class Observations(NamedTuple):
    """Every measurement that counts, experiment by experiment and row by row."""

    index: Any  # into the flattened tables
    t: Any
    channel: Any  # counted through all experiments
    weight: Any
    weighted: Any  # the value times its weight
    sensor: Any  # into `Unknowns.sensors`, or past its end
    shifts: Any  # what an offset of 1 adds, times the weight

    @classmethod
    def of(cls, records: Sequence[Record], sensors: Sequence[str]) -> "Observations":
        columns, channels, number = [], 0, {name: i for i, name in enumerate(sensors)}
        for record in records:
            count = record.values.shape[1]
            sensor = np.array([number[name] for name in record.names] or len(sensors))
            parts = (
                record.t[:, None],
                channels + np.arange(count),
                sensor,
                record.offsets,
                record.noise,
            )
            columns.append([a.ravel() for a in np.broadcast_arrays(*parts, record.values)])
            channels += count
        table = [np.concatenate(column) for column in zip(*columns, strict=True)]
        index = np.flatnonzero(~np.isnan(table[-1]))
        t, channel, sensor, shifted, noise, values = (column[index] for column in table)
        return cls(index, t, channel, 1 / noise, values / noise, sensor, shifted / noise)

    def residuals(self, simulated: Array, gains: Array, offsets: Array) -> Array:
        scaled = gains[self.sensor] * self.weight * simulated
        return scaled + offsets[self.sensor] * self.shifts - self.weighted

    def best_instruments(
        self, simulated: Array, used: Array, bounds: Float[np.ndarray, "2 2 sensors"]
    ) -> tuple[Array, Array]:
        """The gains and the offsets, each within its (lower, upper), that fit the `used` rows."""
        xp, count = namespace(simulated, used), bounds.shape[2]
        s, e = xp.where(used, self.weight * simulated, 0), xp.where(used, self.shifts, 0)

        def total(x: Array) -> Array:
            if xp is np:
                return np.bincount(self.sensor, x, count)
            return jax.ops.segment_sum(x, self.sensor, count)

        ss, se, ee, sy, ey = map(total, (s * s, s * e, e * e, s * self.weighted, e * self.weighted))
        silent, ee = ss == 0, xp.where(ee > 0, ee, 1)
        ss, sy = xp.where(silent, 1, ss), xp.where(silent, 1, sy)
        # For two unknowns in a box, these three steps give the exact minimum.
        gains = xp.clip((sy - se * ey / ee) / xp.maximum(ss - se**2 / ee, 1e-12 * ss), *bounds[0])
        offsets = xp.clip((ey - se * gains) / ee, *bounds[1])
        return xp.clip((sy - se * offsets) / ss, *bounds[0]), offsets

    def columns(self, simulated: np.ndarray, kind: int, sensors: np.ndarray) -> np.ndarray:
        """The residuals' derivatives by the gains (kind 0) or the offsets (1) of some sensors."""
        slope = self.shifts if kind else self.weight * simulated
        return slope[:, None] * (self.sensor[:, None] == sensors)
