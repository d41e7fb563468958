"""Sensor data."""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from jaxtyping import Float

from ..._errors import InputError, positive_number, real_array, shorten, suggest
from ..._tables.channels import TIME
from ..._tables.reader import Files, Table, read_table
from ..._types import Array, Numbers, Point, Points
from .decays import free_decay
from .ratios import ratios
from .reading import Factor, Reading, SensorNames
from .sensor_data import Origin, SensorData, checked_band
from .spectra import Resonances, Spectrum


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

    def between(self, start: float, end: float) -> "Measurements":
        """The rows from `start` to `end`. They keep their times."""
        ends = real_array("start and end", [start, end])
        kept = (ends[0] <= self.t) & (self.t <= ends[1])
        if np.isnan(self.values[kept]).all():
            raise InputError(
                f"Nothing was measured from {ends[0]:g} to {ends[1]:g}: the times go from "
                f"{self.t[0]:.6g} to {self.t[-1]:.6g}. Choose a window within them."
            )
        part = self._rows("t", kept)
        part._origin = self._taken(part.t[0], part.t[-1], (0.0, np.inf))
        return part

    def spectrum(
        self, reference: str, band: Sequence[float] | None = None, *, segment: float | None = None
    ) -> Spectrum:
        """The other sensors over the one named `reference`, under a steady force that is unknown.

        The ratios are averaged over segments, and their noise follows from the coherence. A
        `segment` must last several times as long as the body rings; by default it is an eighth
        of the recording, or less if that gives 200 frequencies in the `band`.
        """
        if reference not in self.names or len(self.names) < 2:
            raise InputError(
                f"reference must name one of several sensors, not {shorten(reference)}. "
                f"{suggest(reference, self.names)}"
            )
        step, index = self._step(), self.names.index(reference)
        ends, others = checked_band(band, 0.5 / step), np.arange(len(self.names)) != index
        segment = segment and positive_number("segment", segment)
        found = ratios(step, self.values[:, others], self.values[:, index], ends, segment)
        spectrum = Spectrum(
            found.frequency,
            self.positions[others],
            found.values,
            noise=found.noise,
            velocity=self.velocity[others],
            acceleration=self.acceleration[others],
            names=list(compress(self.names, others)),
            reference=self.positions[index],
        )
        spectrum._reference_kind = int(self._kinds[index])
        spectrum._shared = found.shared
        spectrum._origin = self._taken(self.t[0], self.t[-1], ends)
        note = (
            f"Took ratios to {reference!r} at {len(found.frequency)} frequencies, from "
            f"{found.segments} segments."
        )
        spectrum.notes = (*self.notes, note)
        return spectrum

    def resonances(self, band: Sequence[float] | None = None) -> Resonances:
        """The modes in a free decay, with their damping ratios and the errors of both.

        It finds where the decay starts. Lines that do not decay, such as hum, are left out. The
        recording must hold one strike; `between` cuts one out.
        """
        step = self._step()
        if np.isnan(self.values).any():
            raise InputError("A free decay must have no gaps. Use a window without them.")
        ends = checked_band(band, 0.5 / step)
        decay = free_decay(self.values, step, ends)
        sizes, unit = abs(decay.poles), 1 / (2 * np.pi * step)
        hum = ", ".join(f"{f:.5g}" for f in unit * decay.hum[:12])
        left_out = f" Left out lines that do not decay, at {hum}." * bool(hum)
        if not len(sizes):
            raise InputError(
                f"No decaying mode stands out of the noise from {ends[0]:g} to {ends[1]:g}."
                f"{left_out} Check the band and the window; for a steady force, use a spectrum."
            )
        errors = np.maximum(decay.errors, 1e-12 * sizes)
        found = Resonances(
            unit * sizes,
            -decay.poles.real / sizes,
            noise=unit * errors,
            damping_noise=errors / sizes,
        )
        found._origin = self._taken(self.t[decay.start], self.t[-1], ends)
        note = f"Found {len(sizes)} modes in the decay from t = {self.t[decay.start]:.6g} on."
        found.notes = (*self.notes, note + left_out)
        return found

    def _step(self) -> float:
        step = np.ptp(self.t) / max(1, len(self.t) - 1)
        # Times that were saved with few digits are still even.
        if not step or abs(self.t - self.t[0] - step * np.arange(len(self.t))).max() > 0.51 * step:
            raise InputError(
                "The times must be evenly spaced for this. Use a window without missing rows, or "
                "give sample_rate."
            )
        return float(step)

    def _taken(self, start: float, end: float, band: tuple[float, float]) -> Origin:
        whole = self._origin or self
        return Origin(whole.t, whole.values, (start, end), band)

    def __repr__(self) -> str:
        return (
            f"Measurements({len(self.names)} sensors, {len(self.t)} times "
            f"from {self.t[0]:g} to {self.t[-1]:g})"
        )
