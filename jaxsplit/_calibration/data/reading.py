"""From the columns of a file to the arguments of `Measurements` and `Spectrum`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._errors import InputError, require_type, shorten, suggest, warn
from ..._tables.axes import Request
from ..._tables.channels import TIME, Channel
from ..._tables.headings import NO_UNIT, folded
from ..._tables.reader import Column, Table, seconds_in
from ..._tables.units import FULL_SCALE, KINDS, magnitude_of, motion_of
from ..._types import Point
from .sensor_data import broadcast

KIND_NAMES = "a displacement or a pressure", "a velocity", "an acceleration"

Factor: TypeAlias = float | Mapping[str, float] | None
SensorNames: TypeAlias = bool | str | Sequence[str]


class Reading:
    """What the user says of the sensors, checked before any file is read."""

    def __init__(
        self,
        sensors: Mapping[str, Point],
        noise: Factor,
        scale: Factor,
        velocity: SensorNames,
        acceleration: SensorNames,
        time_unit: str,
    ) -> None:
        require_type("sensors", sensors, Mapping, '{"centre": [0.0, 0.0]}')
        self.sensors = {str(name): position for name, position in sensors.items()}
        self._noise, self._scale, self._seconds = noise, scale, seconds_in(time_unit)
        self._kinds = self._listed("velocity", velocity), self._listed("acceleration", acceleration)
        for argument, given in (("noise", noise), ("scale", scale)):
            self._listed(argument, list(given) if isinstance(given, Mapping) else [])

    def request(
        self, domain: str, axis: str | int | None, unit: str | None, rate: float | None
    ) -> Request:
        return Request(None, domain, self._seconds, None if axis is None else str(axis), unit, rate)

    def arguments(self, columns: list[Column], values: np.ndarray) -> dict[str, Any]:
        names, kinds = [c.name for c in columns], np.array([self._kind(c) for c in columns])
        if self._scale is None:
            factors = np.array([self._to_si(column) for column in columns])
        else:
            factors = broadcast("scale", _per_name("scale", self._scale, names), (len(names),))
            units = {magnitude_of(c.unit): c.unit for c in columns if folded(c.unit) not in NO_UNIT}
            if len(units) > 1 and not isinstance(self._scale, Mapping):
                warn(
                    f"One scale is applied to columns in {shorten(list(units.values()))}. "
                    "Give one for each sensor, by name."
                )
        self._decided = kinds, factors
        return {
            "positions": [self.sensors[name] for name in names],
            "values": values * factors,
            "noise": _per_name("noise", self._noise, names),
            "velocity": kinds == 1,
            "acceleration": kinds == 2,
            "names": names,
        }

    def notes(self, table: Table, domain: str, columns: list[Column]) -> tuple[str, ...]:
        """What was decided."""
        rows = [f"The {domain} is from {table.source}: {extent_of(table.axis, domain)}."]
        for column, kind, factor in zip(columns, *self._decided, strict=True):
            unit = f", in {shorten(column.unit)}" * bool(
                column.unit
            ) + f", times {factor:.6g}" * bool(factor != 1)
            rows.append(
                f"{shorten(column.name)} is {KIND_NAMES[kind]}, from the channel "
                f"{column.source}{unit}."
            )
        return tuple(rows)

    def _listed(self, argument: str, given: Any) -> set[str]:
        if isinstance(given, bool | np.bool_):
            return set(self.sensors if given else ())
        names = (
            [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
        )
        for name in names:
            if str(name) not in self.sensors:
                raise InputError(
                    f"{argument}: {shorten(name)} is no sensor. {suggest(name, self.sensors)}"
                )
        return set(map(str, names))

    def _kind(self, column: Column) -> int:
        stated = [kind for kind, names in enumerate(self._kinds, 1) if column.name in names]
        own, name = kind_of(column), shorten(column.name)
        if len(stated) > 1:
            raise InputError(f"{name} cannot measure both velocity and acceleration. Name one.")
        if own is None or [own] == (stated or [0]):
            return max(stated, default=0)
        fact = f"The column {name} is in {shorten(column.unit)}, and holds the {KINDS[own]}"
        if stated:
            raise InputError(
                f"{fact}, but its sensor is listed under {KINDS[stated[0]]}. Correct one of them."
            )
        warn(f"{fact}, and is read as that. List its sensor under {KINDS[own]} to say so.")
        return own

    def _to_si(self, column: Column) -> float:
        unit, motion = folded(column.unit), motion_of(column.unit)
        fact = f"The column {shorten(column.name)} is in {shorten(column.unit)}"
        remedy = "Give scale, the factor from that to the model's unit (1 if they are the same)."
        size = column.size or (motion.size if motion else np.nan)
        if unit in NO_UNIT or (size == 1 and not kind_of(column)):
            return 1.0
        if size > 0 and self._seconds == 1:
            return size
        if unit not in (FULL_SCALE, "m/s"):
            raise InputError(f"{fact}. {remedy}")
        warn(f"{fact}, which need not be the model's unit. {remedy}")
        return 1.0


def kind_of(column: Column | Channel) -> int | None:
    """By the file. A unit such as m/s tells more than a type that a program may have left unset."""
    motion = motion_of(column.unit)
    return column.kind if motion is None else motion.kind or column.kind or 0


def extent_of(axis: np.ndarray, domain: str) -> str:
    text = f"{len(axis)} rows from {axis[0]:.7g} to {axis[-1]:.7g}"
    if len(axis) < 2:
        return text
    step = (axis[-1] - axis[0]) / (len(axis) - 1)
    rate = f"at a rate of {1 / step:.7g}" if domain == TIME else f"every {step:.7g}"
    return f"{text}, {rate}" + " on average" * bool(np.ptp(np.diff(axis)) > 0.05 * step)


def _per_name(argument: str, given: Any, names: list[str]) -> Any:
    if not isinstance(given, Mapping):
        return given
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{argument} has no value for {shorten(missing)}. Give one per column.")
    return [given[name] for name in names]
