"""Measurements in the frequency domain."""

import copy
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float, Inexact

from ..._errors import InputError, real_array, shorten
from ..._simulation.modes import MOST_MODES
from ..._tables.channels import FREQUENCY
from ..._tables.impedances import complex_columns
from ..._tables.reader import File, Files, read_table
from ..._tables.resonances import read_resonances
from ..._types import Array, Numbers, Point, Points
from .reading import Factor, Reading, SensorNames
from .sensor_data import Origin, SensorData, checked_noise


class Spectrum(SensorData):
    """Measured responses to the problem's point sources, as `frequency_response` gives them.

    Args:
        frequency: Increasing, in cycles per unit of time, (frequencies,).
        positions: Where the sensors are, (sensors, dim).
        values: (frequencies, sensors), with NaN for a gap: complex, or real for magnitudes.
        noise: The standard deviation of a magnitude, or of each of the real and the imaginary
            part: one number, one per sensor, or (frequencies, sensors).
        velocity, acceleration, names: As for `Measurements`.
        reference: A position (dim,). The values are then ratios to the response there, which is
            of the sensors' kind if all have the same, and else a displacement.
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
        reference: Point | None = None,
    ) -> None:
        self.frequency = real_array("frequency", frequency)
        array = (
            np.array(values, complex) if np.iscomplexobj(values) else real_array("values", values)
        )
        super().__init__(
            "frequency", self.frequency, positions, array, noise, (velocity, acceleration), names
        )
        self.reference = None if reference is None else real_array("reference", reference)
        if self.reference is not None and self.reference.shape != self.positions.shape[1:]:
            raise InputError(
                f"reference must be a position like the sensors', not {shorten(reference)}."
            )
        alike = reference is not None and not np.ptp(self._kinds)
        self._shared: np.ndarray | None = None  # of ratios from a recording, as in `Ratios`
        self._reference_kind = int(self._kinds[0]) if alike else 0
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
        reference: Point | None = None,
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
        data = cls(table.axis, **reading.arguments(columns, values), reference=reference)
        data.notes = reading.notes(table, FREQUENCY, columns)
        return data

    @property
    def _probes(self) -> np.ndarray:
        """Where the response is needed: at the sensors, and last at any reference."""
        return (
            self.positions
            if self.reference is None
            else np.vstack([self.positions, self.reference])
        )

    def _within(self, low: float, high: float) -> "Spectrum":
        return self._rows("frequency", _in_band(self.frequency, low, high))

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
        mode: Each one's index in `natural_modes`, from 0; NaN or -1 where a fit must find it.
        baseline: The same modes, measured in the state that the problem's given values describe.
            Only the relative shifts from there are then fitted, and `noise` is that of a shift.
    """

    notes: tuple[str, ...] = ()  # how it was read, one sentence each
    _origin: Origin | None = None
    # Whether `mode` may only be a file's numbering of its rows, and so is no more than a hint.
    _counted = False

    def __init__(
        self,
        frequency: Numbers,
        damping_ratio: Numbers | None = None,
        *,
        noise: float | Numbers | None = None,
        damping_noise: float | Numbers | None = None,
        mode: Numbers | None = None,
        baseline: Numbers | None = None,
    ) -> None:
        self.frequency = real_array("frequency", frequency)
        usable = (self.frequency > 0) & np.isfinite(self.frequency)
        if self.frequency.ndim != 1 or not usable.size or not usable.all():
            raise InputError(
                f"frequency must be a list of positive numbers, not {shorten(frequency)}."
            )
        self.noise = checked_noise("noise", noise, self.frequency)
        self.mode = self.baseline = self.damping_ratio = self.damping_noise = None
        if mode is not None:
            numbers = np.nan_to_num(real_array("mode", mode), nan=-1)
            if (
                numbers.shape != usable.shape
                or not np.isin(numbers, np.arange(-1, MOST_MODES)).all()
            ):
                raise InputError(
                    f"mode must hold an index from 0 to {MOST_MODES - 1} for each frequency, not "
                    f"{shorten(mode)}."
                )
            self.mode = numbers.astype(int)
        if baseline is not None:
            self.baseline = real_array("baseline", baseline)
            if self.baseline.shape != usable.shape or not (self.baseline > 0).all():
                raise InputError(
                    f"baseline must hold a frequency for each mode, not {shorten(baseline)}."
                )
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
        """Read a UFF file, or a table with columns named like the arguments of `Resonances`."""
        found = read_resonances(path, time_unit)
        numbers = found.get("mode", np.empty(0))
        if not (np.isin(numbers, np.arange(MOST_MODES)) | np.isnan(numbers)).all():
            del found["mode"]  # labels of some other kind
        data = cls(**found, noise=noise, damping_noise=damping_noise)
        data._counted = data.mode is not None and np.array_equal(
            numbers, 1 + np.arange(len(numbers))
        )
        data.notes = (f"Read {data}, with the columns {', '.join(found)}.",)
        return data

    @property
    def _given_modes(self) -> np.ndarray:
        return np.full(len(self.frequency), -1) if self.mode is None or self._counted else self.mode

    def _within(self, low: float, high: float) -> "Resonances":
        part, kept = copy.copy(self), _in_band(self.frequency, low, high)
        for name, whole in vars(self).items():
            if isinstance(whole, np.ndarray):
                setattr(part, name, whole[kept])
        return part

    def __repr__(self) -> str:
        low, high = self.frequency.min(), self.frequency.max()
        return f"Resonances({len(self.frequency)} modes from {low:g} to {high:g})"


def _in_band(frequency: np.ndarray, low: float, high: float) -> np.ndarray:
    if not (kept := (low <= frequency) & (frequency <= high)).any():
        raise InputError(
            f"No frequency of the data is in the band from {low:g} to {high:g}: they go from "
            f"{frequency.min():.6g} to {frequency.max():.6g}. Widen it."
        )
    return kept
