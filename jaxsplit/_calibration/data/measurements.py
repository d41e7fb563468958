"""Sensor data."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float

from ..._errors import InputError, real_array
from ..._tables.channels import TIME
from ..._tables.reader import Files, Table, read_table
from ..._types import Array, Numbers, Point, Points
from .reading import Factor, Reading, SensorNames
from .sensor_data import SensorData


class Measurements(SensorData):
    """What sensors recorded in one experiment.

    Args:
        t: Increasing times, (times,). They need not be evenly spaced.
        positions: Where the sensors are, (sensors, dim).
        values: (times, sensors), with NaN for a gap.
        noise: The standard deviation of the noise: one number, one per sensor, or
            (times, sensors). Without it, a fit estimates the noise from its residuals.
        velocity, acceleration: Whether the sensors measure these instead of displacement: one
            answer, or one per sensor.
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
        acceleration: bool | Sequence[bool] | np.ndarray = False,
        names: Sequence[str] | None = None,
    ) -> None:
        self.t = real_array("t", t)
        values = real_array("values", values)
        super().__init__("t", self.t, positions, values, noise, (velocity, acceleration), names)
        if np.isnan(self.values[self.t > 0]).all():
            raise InputError("values holds no measurement after t = 0, when the simulation starts.")

    @classmethod
    def read(
        cls,
        path: Files,
        sensors: Mapping[str, Point],
        *,
        noise: Factor = None,
        velocity: SensorNames = (),
        acceleration: SensorNames = (),
        scale: Factor = None,
        time_unit: str = "s",
        sample_rate: float | None = None,
        axis: str | int | None = None,
        axis_unit: str | None = None,
        channels: Mapping[str, str | int] | None = None,
    ) -> "Measurements":
        """Read a text table, or a UFF, TDMS, WAV, HDF5, MATLAB, NumPy or Excel file.

        Args:
            path: The file; a list of files; or sensor → the file of that one channel.
            sensors: Name → position. Sensors without a channel are left out. Channels without
                names are taken in this order.
            noise: One number or one per name, in the model's units.
            velocity, acceleration: The names of such sensors, or `True` for all. A unit such as
                m/s in the file says it too.
            scale: What the file's values are multiplied by: one number or one per name. Without
                it, units such as mm/s and g become SI units, and others such as V are refused.
            time_unit: The model's unit of time, to which times such as "Time (ms)" are converted.
            sample_rate: Rows per unit of the model's time, in place of the file's own times.
            axis, axis_unit: The column of the times, and their unit, where the file leaves a doubt.
            channels: Sensor → the name or the number of its channel, as `jaxsplit inspect` shows.
        """
        reading = Reading(sensors, noise, scale, velocity, acceleration, time_unit)
        request = reading.request(TIME, axis, axis_unit, sample_rate)
        return cls._of(reading, read_table(path, reading.sensors, request, channels))

    @classmethod
    def from_csv(
        cls,
        path: Files,
        sensors: Mapping[str, Point],
        *,
        noise: Factor = None,
        velocity: SensorNames = (),
        acceleration: SensorNames = (),
        scale: Factor = None,
        time_unit: str = "s",
        sample_rate: float | None = None,
        axis: str | int | None = None,
        axis_unit: str | None = None,
        channels: Mapping[str, str | int] | None = None,
    ) -> "Measurements":
        """Like `read`, for text files alone."""
        reading = Reading(sensors, noise, scale, velocity, acceleration, time_unit)
        request = reading.request(TIME, axis, axis_unit, sample_rate)
        return cls._of(reading, read_table(path, reading.sensors, request, channels, True))

    @classmethod
    def _of(cls, reading: Reading, table: Table) -> "Measurements":
        data = cls(table.axis, **reading.arguments(table.columns, table.values))
        data.notes = reading.notes(table, TIME, table.columns)
        return data

    def __repr__(self) -> str:
        return (
            f"Measurements({len(self.names)} sensors, {len(self.t)} times "
            f"from {self.t[0]:g} to {self.t[-1]:g})"
        )
