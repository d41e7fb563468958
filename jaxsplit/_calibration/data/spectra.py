"""Measurements in the frequency domain."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Inexact

from ..._errors import InputError, real_array, shorten
from ..._tables.channels import FREQUENCY
from ..._tables.impedances import complex_columns
from ..._tables.reader import File, Files, read_table
from ..._tables.resonances import read_resonances
from ..._types import Array, Numbers, Point, Points
from .reading import Factor, Reading, SensorNames
from .sensor_data import SensorData, checked_noise


class Spectrum(SensorData):
    """Measured responses to the problem's point sources, as `frequency_response` gives them.

    Args:
        frequency: Increasing, in cycles per unit of time, (frequencies,).
        positions: Where the sensors are, (sensors, dim).
        values: (frequencies, sensors), with NaN for a gap: complex, or real for magnitudes.
        noise: The standard deviation of a magnitude, or of each of the real and the imaginary
            part: one number, one per sensor, or (frequencies, sensors).
        velocity, acceleration, names: As for `Measurements`.
    """

    def __init__(
        self,
        frequency: Numbers,
        positions: Points,
        values: Sequence[Sequence[complex]] | Inexact[Array, "frequencies sensors"],
        *,
        noise: float | Numbers | Float[Array, "frequencies sensors"] | None = None,
        velocity: bool | Sequence[bool] | np.ndarray = False,
        acceleration: bool | Sequence[bool] | np.ndarray = False,
        names: Sequence[str] | None = None,
    ) -> None:
        self.frequency = real_array("frequency", frequency)
        array = (
            np.array(values, complex) if np.iscomplexobj(values) else real_array("values", values)
        )
        super().__init__(
            "frequency", self.frequency, positions, array, noise, (velocity, acceleration), names
        )
        if np.isnan(array).all() or self.frequency[0] < 0:
            raise InputError("A spectrum needs measured values, at frequencies of at least 0.")
        if not np.iscomplexobj(array) and np.nansum(array.clip(max=0) ** 2) > 0.01 * np.nansum(
            array**2
        ):
            raise InputError(
                "Real values are magnitudes, but many of these are negative. Give complex "
                "values, or convert decibels by 10 ** (dB / 20)."
            )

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
        axis: str | int | None = None,
        axis_unit: str | None = None,
        channels: Mapping[str, str | int] | None = None,
    ) -> "Spectrum":
        """Like `Measurements.read`, for a table over frequency or a UFF file.

        A sensor `a` has the column `a` for its magnitude; or `a real` and `a imag`; or
        `a magnitude` and `a phase (deg)`.
        """
        reading = Reading(sensors, noise, scale, velocity, acceleration, time_unit)
        request = reading.request(FREQUENCY, axis, axis_unit, None)
        columns, values = complex_columns(
            table := read_table(path, reading.sensors, request, channels)
        )
        data = cls(table.axis, **reading.arguments(columns, values))
        data.notes = reading.notes(table, FREQUENCY, columns)
        return data

    def __repr__(self) -> str:
        return (
            f"Spectrum({len(self.names)} sensors, {len(self.frequency)} frequencies "
            f"from {self.frequency[0]:g} to {self.frequency[-1]:g})"
        )


class Resonances:
    """A measured list of modes, in any order. Modes may be missing from it, or repeated.

    Args:
        frequency: Natural frequencies, in cycles per unit of time, (modes,).
        damping_ratio: (modes,), with NaN where it is not known.
        noise: The standard deviation of the frequencies: one number, or one per mode. Without it,
            a fit takes it as proportional to the frequency.
        damping_noise: That of the damping ratios. By default `noise / frequency`, which means
            that a peak's half-width is known as well as its place.
    """

    def __init__(
        self,
        frequency: Numbers,
        damping_ratio: Numbers | None = None,
        *,
        noise: float | Numbers | None = None,
        damping_noise: float | Numbers | None = None,
    ) -> None:
        self.frequency = real_array("frequency", frequency)
        usable = (self.frequency > 0) & np.isfinite(self.frequency)
        if self.frequency.ndim != 1 or not usable.size or not usable.all():
            raise InputError(
                f"frequency must be a list of positive numbers, not {shorten(frequency)}."
            )
        self.noise = checked_noise("noise", noise, self.frequency)
        self.damping_ratio = self.damping_noise = None
        if damping_ratio is not None:
            self.damping_ratio = ratios = real_array("damping_ratio", damping_ratio)
            if ratios.shape != self.frequency.shape or ((ratios < 0) | (ratios >= 1)).any():
                raise InputError(
                    "damping_ratio must hold one share from 0 to 1 for each frequency, such as "
                    f"0.02 for 2%, not {shorten(damping_ratio)}."
                )
            if damping_noise is not None and noise is None:
                raise InputError("damping_noise needs noise, that of the frequencies. Give both.")
            if damping_noise is None and self.noise is not None:
                damping_noise = self.noise / self.frequency
            self.damping_noise = checked_noise("damping_noise", damping_noise, ratios)

    @classmethod
    def read(
        cls,
        path: File,
        *,
        noise: float | Numbers | None = None,
        damping_noise: float | Numbers | None = None,
        time_unit: str = "s",
    ) -> "Resonances":
        """Read a table with the columns `frequency` and perhaps `damping ratio`, or a UFF file."""
        found = read_resonances(path, time_unit)
        return cls(
            found["frequency"], found.get("damping_ratio"), noise=noise, damping_noise=damping_noise
        )

    def __repr__(self) -> str:
        low, high = self.frequency.min(), self.frequency.max()
        return f"Resonances({len(self.frequency)} modes from {low:g} to {high:g})"
