"""What traces and spectra share: values by sensor, along times or frequencies."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from ..._errors import InputError, real_array, shorten
from ..._types import Points


class Origin(NamedTuple):
    """What was taken from a recording, for its picture."""

    t: np.ndarray
    values: np.ndarray
    window: tuple[float, float]
    band: tuple[float, float]


class SensorData:
    _origin: Origin | None = None
    notes: tuple[str, ...] = ()  # how it was read, one sentence each

    def __init__(
        self,
        axis_name: str,
        axis: np.ndarray,
        positions: Points,
        values: np.ndarray,
        noise: Any,
        kinds: tuple[Any, Any],
        names: Sequence[str] | None,
    ) -> None:
        self.positions, self.values = real_array("positions", positions), values
        rows = "times" if axis_name == "t" else "frequencies"
        count = len(np.atleast_1d(self.positions))
        if axis.ndim != 1 or self.positions.ndim != 2:
            raise InputError(
                f"{axis_name} must have shape ({rows},) and positions (sensors, dim), "
                f"not {axis.shape} and {self.positions.shape}."
            )
        if values.shape != (shape := (len(axis), count)):
            raise InputError(
                f"values must have shape ({rows}, sensors) = {shape}, not {values.shape}."
            )
        self.names = tuple(
            map(str, (f"sensor {i}" for i in range(count)) if names is None else names)
        )
        if len(self.names) != count:
            raise InputError(
                f"names must hold {count} names, one per sensor, not {len(self.names)}."
            )
        self.velocity = broadcast("velocity", kinds[0], (count,)).astype(bool)
        self.acceleration = broadcast("acceleration", kinds[1], (count,)).astype(bool)
        if (both := self.velocity & self.acceleration).any():
            name = shorten(self.names[both.argmax()])
            raise InputError(f"{name} cannot measure both velocity and acceleration. Name one.")
        self.noise = checked_noise("noise", noise, values)
        if not np.isfinite(axis).all():
            raise InputError(f"The {rows} must be finite. Drop the rows that have none.")
        if not (rising := np.diff(axis) > 0).all():
            row = int(rising.argmin()) + 1
            raise InputError(
                f"The {rows} must increase, but {axis_name}[{row}] = {axis[row]:.12g} follows "
                f"{axis[row - 1]:.12g}. Sort the rows and remove repeats."
            )
        if np.isinf(values).any():
            raise InputError("values must be finite. Mark a gap with NaN.")

    def _rows(self, axis_name: str, kept: np.ndarray) -> Self:
        part = copy.copy(self)
        for name in (axis_name, "values", "noise"):
            if (whole := getattr(self, name)) is not None:
                setattr(part, name, whole[kept])
        return part

    @property
    def _kinds(self) -> np.ndarray:
        """The order of the derivative that each sensor measures."""
        return self.velocity + 2 * self.acceleration


def checked_band(band: Any, highest: float = np.inf) -> tuple[float, float]:
    """Cut off at the `highest` frequency that the data can hold."""
    ends = real_array("band", (0, highest) if band is None else band)
    if ends.shape != (2,) or not 0 <= ends[0] < ends[1]:
        raise InputError(f"band must be two frequencies (low, high), not {shorten(band)}.")
    if ends[0] >= highest:
        raise InputError(f"The band starts at {ends[0]:g}, but the data only reach {highest:.6g}.")
    return float(ends[0]), float(min(ends[1], highest))


def checked_noise(name: str, noise: Any, values: np.ndarray) -> np.ndarray | None:
    if noise is None:
        return None
    noise = broadcast(name, noise, values.shape)
    if not ((noise > 0) & (noise < np.inf))[~np.isnan(values)].all():
        raise InputError(f"{name} must be positive and finite. Leave it out if it is not known.")
    return noise


def broadcast(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = real_array(name, value)
    if array.shape not in ((), shape[-1:], shape):
        raise InputError(
            f"{name} must be one value, or one for each of the {shape[-1]} "
            f"{'modes' if len(shape) == 1 and 'noise' in name else 'sensors'}, not of shape "
            f"{array.shape}."
        )
    return np.broadcast_to(array, shape)
