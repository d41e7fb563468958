"""What a run keeps."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from .._errors import InputError, require_type, shorten, whole_number
from .._jaxtools.loops import stacked
from .._jaxtools.tree import Tree, static
from .._jaxtools.values import as_array
from .._linalg.sparse.stencil import Stencil
from .._methods.base import Method
from .._operators.flux import Flux
from .._operators.pair import Fields, Pair
from .._operators.probes import probes
from .._operators.system import System
from .._space.discretisation import Discretisation
from .._types import Array, Numbers, Point, Points


def _as_times(times: Numbers | None) -> Array | None:
    array = None if times is None else as_array("times", times, float)
    if array is not None and (array.ndim != 1 or not array.size):
        raise InputError(f"times must be a list of times, not of shape {array.shape}.")
    return array


class Save(eqx.Module):
    """What `solve` returns. Memory follows this choice, not the number of steps.

    Attributes:
        every: Keep the fields at steps 0, `every`, 2·`every`, … and at the last. By default, at
            the last only.
        sensors: Points (sensors, dim) at which the displacement is kept at every step, or a dict
            of them by name.
        energy: Keep the energy at every step.
        times: Keep the sensors at these times (times,) instead, as accurately as at the steps.
            The energy is then interpolated along straight lines.
        sensor_velocity, sensor_acceleration: Also keep these at the sensors.
        flux: With the fields, keep the normal flux λ = δ ∂ₙu̇ + β ∂ₙu.
    """

    every: int | None = eqx.field(default=None, static=True)
    sensors: Points | Mapping[str, Point] | None = None
    energy: bool = eqx.field(default=False, static=True)
    times: Float[Array, " times"] | None = eqx.field(
        default=None, kw_only=True, converter=_as_times
    )
    sensor_velocity: bool = eqx.field(default=False, static=True, kw_only=True)
    sensor_acceleration: bool = eqx.field(default=False, static=True, kw_only=True)
    flux: bool = eqx.field(default=False, static=True, kw_only=True)

    _names: tuple[str, ...] = eqx.field(default=(), static=True, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        if isinstance(self.sensors, Mapping):
            self._names, self.sensors = tuple(map(str, self.sensors)), list(self.sensors.values())

    def __check_init__(self) -> None:
        if self.every is not None:
            whole_number("every", self.every, 1)
        for name in ("energy", "sensor_velocity", "sensor_acceleration", "flux"):
            if not isinstance(value := getattr(self, name), bool | int):
                raise InputError(f"{name} must be True or False, not {shorten(value)}.")
            if value and name.startswith("sensor") and self.sensors is None:
                raise InputError(f"{name} needs sensors. Give their positions.")
        if self.times is not None and self.sensors is None and not self.energy:
            raise InputError("times is for sensors. Give their positions; fields follow `every`.")


LAST_FIELDS = Save()


class Sample(NamedTuple):
    """Kept at every step."""

    sensors: Float[Array, "*steps sensors"] | None
    sensor_velocity: Float[Array, "*steps sensors"] | None
    energy: Float[Array, "*steps"] | None
    # Of the step that led here. Only interpolation needs them.
    stages: Float[Array, "*steps stages sensors"] | None = None
    # Never recorded, but found by interpolation.
    sensor_acceleration: Float[Array, "*steps sensors"] | None = None

    @property
    def motion(self) -> tuple[Any, Any, Any]:
        """The sensors' displacement and its derivatives, by their order."""
        return self.sensors, self.sensor_velocity, self.sensor_acceleration


class Snapshot(NamedTuple):
    """Kept at saved steps, in users' order."""

    u: Float[Array, "*saved n"]
    v: Float[Array, "*saved n"]
    p: Float[Array, "*saved n_surface"]
    flux: Float[Array, "*saved n_trace"] | None


class Recorder(Tree):
    sensors: Stencil | None = None
    sensor_velocity: bool = static(default=False)
    energy: bool = static(default=False)
    flux: bool = static(default=False)
    stages: int = static(default=0)

    @classmethod
    def of(
        cls, host: Discretisation, save: Save, method: Method, dtype: DTypeLike, interpolated: bool
    ) -> "Recorder":
        require_type("save", save, Save, "Save(every=10)")
        assert not isinstance(save.sensors, Mapping)  # `Save` has set the names apart
        sensors = None if save.sensors is None else probes(host, "sensors", save.sensors, dtype)
        stages = 0
        interpolated = interpolated or save.times is not None or save.sensor_acceleration
        if interpolated and sensors is not None:
            stages = method.between_steps(1, float(np.finfo(dtype).eps)).shape[-1] - 2
        velocity = bool(save.sensor_velocity or save.sensor_acceleration or stages)
        return cls(sensors, velocity, bool(save.energy), bool(save.flux), stages)

    def sample(self, system: System, fields: Fields, stages: Pair | None = None) -> Sample:
        sensors, staged = self.sensors, None
        if sensors is not None and self.stages:
            staged = system.xp.zeros((self.stages, len(sensors.indices)), system.dtype)
            staged = staged if stages is None else stacked(sensors.__matmul__)(stages.bulk)
        return Sample(
            None if sensors is None else sensors @ fields.z.bulk,
            sensors @ fields.v.bulk if sensors is not None and self.sensor_velocity else None,
            system.energy(fields) if self.energy else None,
            staged,
        )

    def snapshot(self, system: System, t: jax.Array, fields: Fields) -> Snapshot:
        bulk, surface = system.bulk.grid, system.surface.grid
        return Snapshot(
            bulk.gather(fields.z.bulk),
            bulk.gather(fields.v.bulk),
            surface.gather(fields.z.surface),
            Flux.of(system)(system, t, fields) if self.flux else None,
        )
