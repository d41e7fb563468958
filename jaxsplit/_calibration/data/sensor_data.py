"""What traces and spectra share: values by sensor, along times or frequencies."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import InputError, real_array, shorten
from ..._types import Points


class SensorData:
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

    @property
    def _kinds(self) -> np.ndarray:
        """The order of the derivative that each sensor measures."""
        return self.velocity + 2 * self.acceleration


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
