"""From the columns of a file to the arguments of `Measurements` and `Spectrum`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..._errors import InputError, require_type, shorten, suggest, warn
from ..._tables.headings import NO_UNIT, Meaning, folded
from ..._tables.reader import seconds_in
from ..._tables.units import FULL_SCALE, KINDS, magnitude_of, motion_of
from ..._types import Point
from .sensor_data import broadcast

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
        self._noise, self._scale, self._in_seconds = noise, scale, seconds_in(time_unit) == 1
        self._kinds = self._listed("velocity", velocity), self._listed("acceleration", acceleration)
        for argument, given in (("noise", noise), ("scale", scale)):
            self._listed(argument, list(given) if isinstance(given, Mapping) else [])

    def arguments(self, columns: list[Meaning], values: np.ndarray) -> dict[str, Any]:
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
        return {
            "positions": [self.sensors[name] for name in names],
            "values": values * factors,
            "noise": _per_name("noise", self._noise, names),
            "velocity": kinds == 1,
            "acceleration": kinds == 2,
            "names": names,
        }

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

    def _kind(self, column: Meaning) -> int:
        stated = [kind for kind, names in enumerate(self._kinds, 1) if column.name in names]
        motion, name = motion_of(column.unit), shorten(column.name)
        if len(stated) > 1:
            raise InputError(f"{name} cannot measure both velocity and acceleration. Name one.")
        if motion is None or [motion.kind] == (stated or [0]):
            return max(stated, default=0)
        fact = f"The column {name} is in {shorten(column.unit)}, a unit of {KINDS[motion.kind]}"
        if stated:
            raise InputError(
                f"{fact}, but its sensor is listed under {KINDS[stated[0]]}. Correct one of them."
            )
        warn(f"{fact}, and is read as that. List its sensor under {KINDS[motion.kind]} to say so.")
        return motion.kind

    def _to_si(self, column: Meaning) -> float:
        unit, motion = folded(column.unit), motion_of(column.unit)
        fact = f"The column {shorten(column.name)} is in {shorten(column.unit)}"
        remedy = "Give scale, the factor from that to the model's unit (1 if they are the same)."
        if unit in (*NO_UNIT, "m"):
            return 1.0
        if motion is not None and motion.size and self._in_seconds:
            return motion.size
        if unit not in (FULL_SCALE, "m/s"):
            raise InputError(f"{fact}. {remedy}")
        warn(f"{fact}, which need not be the model's unit. {remedy}")
        return 1.0


def _per_name(argument: str, given: Any, names: list[str]) -> Any:
    if not isinstance(given, Mapping):
        return given
    if missing := [name for name in names if name not in given]:
        raise InputError(f"{argument} has no value for {shorten(missing)}. Give one per column.")
    return [given[name] for name in names]
