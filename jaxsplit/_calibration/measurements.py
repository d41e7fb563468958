"""Sensor data."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._errors import InputError, real_array, require_type, shorten, suggest
from .._tables.headings import NO_UNIT
from .._tables.reader import read_table
from .._types import Array, Numbers, Point, Points

_UNSCALED = (*NO_UNIT, "m", "m/s")


class Measurements:
    """What sensors recorded in one experiment.

    Args:
        t: Increasing times, (times,). They need not be evenly spaced.
        positions: Where the sensors are, (sensors, dim).
        values: (times, sensors), with NaN for a gap.
        noise: The standard deviation of the noise: one number, one per sensor, or
            (times, sensors). Without it, a fit estimates the noise from its residuals.
        velocity: Whether the sensors measure velocity instead of displacement: one answer, or
            one per sensor.
        names: The sensors' names, for messages and pictures.
    """

    def __init__(
        self,
        t: Numbers,
        positions: Points,
        values: Sequence[Numbers] | Float[Array, "times sensors"],
        *,
        noise: float | Numbers | Float[Array, "times sensors"] | None = None,
        velocity: bool | Sequence[bool] | np.ndarray = False,
        names: Sequence[str] | None = None,
    ) -> None:
        self.t, self.positions = real_array("t", t), real_array("positions", positions)
        self.values = real_array("values", values)
        self._check_shapes()
        count = len(self.positions)
        self.names = tuple(
            map(str, (f"sensor {i}" for i in range(count)) if names is None else names)
        )
        if len(self.names) != count:
            raise InputError(
                f"names must hold {count} names, one per sensor, not {len(self.names)}."
            )
        self.velocity = _broadcast("velocity", velocity, (count,)).astype(bool)
        self.noise = None if noise is None else _broadcast("noise", noise, self.values.shape)
        self._check_values()

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        sensors: Mapping[str, Point],
        *,
        noise: float | Mapping[str, float] | None = None,
        velocity: Sequence[str] = (),
        scale: float | Mapping[str, float] | None = None,
        time_unit: str = "s",
    ) -> "Measurements":
        """Read a CSV or TSV file with a time column and one column per sensor.

        Args:
            path: The file.
            sensors: Name → position. Sensors without a column are left out.
            noise: One number or one per name, in the model's units.
            velocity: The names of the sensors that measure velocity.
            scale: What the file's values are multiplied by: one number or one per name. Needed
                if a heading names a unit other than m or m/s.
            time_unit: The model's unit of time, to which times such as "Time (ms)" are converted.
        """
        require_type("sensors", sensors, Mapping, '{"centre": [0.0, 0.0]}')
        sensors = {str(name): position for name, position in sensors.items()}
        velocity = [velocity] if isinstance(velocity, str) else velocity
        for argument, given in (
            ("noise", noise),
            ("scale", scale),
            ("velocity", dict.fromkeys(velocity)),
        ):
            for name in given if isinstance(given, Mapping) else ():
                if name not in sensors:
                    raise InputError(
                        f"{argument}: {shorten(name)} is no sensor. {suggest(name, sensors)}"
                    )
        t, names, units, values = read_table(path, sensors, time_unit)
        for name, unit in zip(names, units, strict=True):
            if scale is None and unit.casefold() not in _UNSCALED:
                raise InputError(
                    f"Data file '{path}': the column {shorten(name)} is in {shorten(unit)}. Give "
                    "scale, the factor from that to the model's unit (1 if they are the same)."
                )
        if scale is not None:
            values = values * _broadcast("scale", _per_name("scale", scale, names), (len(names),))
        return cls(
            t,
            [sensors[name] for name in names],
            values,
            noise=_per_name("noise", noise, names),
            velocity=[name in velocity for name in names],
            names=names,
        )

    def __repr__(self) -> str:
        return (
            f"Measurements({len(self.names)} sensors, {len(self.t)} times "
            f"from {self.t[0]:g} to {self.t[-1]:g})"
        )

    def _check_shapes(self) -> None:
        if self.t.ndim != 1 or self.positions.ndim != 2:
            raise InputError(
                "t must have shape (times,) and positions (sensors, dim), "
                f"not {self.t.shape} and {self.positions.shape}."
            )
        if self.values.shape != (shape := (len(self.t), len(self.positions))):
            raise InputError(
                f"values must have shape (times, sensors) = {shape}, not {self.values.shape}."
            )

    def _check_values(self) -> None:
        t, present = self.t, ~np.isnan(self.values)
        if not np.isfinite(t).all():
            raise InputError("The times t must be finite. Drop the rows that have no time.")
        if not (rising := np.diff(t) > 0).all():
            row = int(rising.argmin()) + 1
            raise InputError(
                f"The times t must increase, but t[{row}] = {t[row]:.12g} follows "
                f"{t[row - 1]:.12g}. Sort the rows and remove repeats."
            )
        if np.isinf(self.values).any():
            raise InputError("values must be finite. Mark a gap with NaN.")
        if not present[t > 0].any():
            raise InputError("values holds no measurement after t = 0, when the simulation starts.")
        if self.noise is not None and not ((self.noise > 0) & (self.noise < np.inf))[present].all():
            raise InputError("noise must be positive and finite. Leave it out if it is not known.")


def _broadcast(name: str, value: Any, shape: tuple[int, ...]) -> np.ndarray:
    array = real_array(name, value)
    if array.shape not in ((), shape[-1:], shape):
        raise InputError(
            f"{name} must be one value, or one for each of the {shape[-1]} sensors, "
            f"not of shape {array.shape}."
        )
    return np.broadcast_to(array, shape)


def _per_name(argument: str, given: Any, names: list[str]) -> Any:
    if not isinstance(given, Mapping):
        return given
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{argument} has no value for {shorten(missing)}. Give one per column.")
    return [given[name] for name in names]
