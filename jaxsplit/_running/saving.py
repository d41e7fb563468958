"""What a run keeps."""

from typing import NamedTuple

import equinox as eqx
import jax
from jax.typing import DTypeLike
from jaxtyping import Float

from .._errors import InputError, require_type, shorten, whole_number
from .._linalg.sparse.stencil import Stencil
from .._operators.flux import Flux
from .._operators.pair import Fields
from .._operators.probes import probes
from .._operators.system import System
from .._space.discretisation import Discretisation
from .._types import Array, Points


class Save(eqx.Module):
    """What `solve` returns. Memory follows this choice, not the number of steps.

    Attributes:
        every: Keep the fields at steps 0, `every`, 2·`every`, … and at the last. By default, at
            the last only.
        sensors: Points (sensors, dim) at which the displacement is kept at every step.
        energy: Keep the energy at every step.
        sensor_velocity: Also keep the velocity at the sensors.
        flux: With the fields, keep the normal flux λ = δ ∂ₙu̇ + β ∂ₙu.
    """

    every: int | None = eqx.field(default=None, static=True)
    sensors: Points | None = None
    energy: bool = eqx.field(default=False, static=True)
    sensor_velocity: bool = eqx.field(default=False, static=True, kw_only=True)
    flux: bool = eqx.field(default=False, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.every is not None:
            whole_number("every", self.every, 1)
        for name in ("energy", "sensor_velocity", "flux"):
            if not isinstance(value := getattr(self, name), bool | int):
                raise InputError(f"{name} must be True or False, not {shorten(value)}.")
        if self.sensor_velocity and self.sensors is None:
            raise InputError("sensor_velocity needs sensors. Give their positions.")


LAST_FIELDS = Save()


class Sample(NamedTuple):
    """Kept at every step."""

    sensors: Float[Array, "*steps sensors"] | None
    sensor_velocity: Float[Array, "*steps sensors"] | None
    energy: Float[Array, "*steps"] | None


class Snapshot(NamedTuple):
    """Kept at saved steps, in users' order."""

    u: Float[Array, "*saved n"]
    v: Float[Array, "*saved n"]
    p: Float[Array, "*saved n_surface"]
    flux: Float[Array, "*saved n_trace"] | None


class Recorder(eqx.Module):
    sensors: Stencil | None = None
    sensor_velocity: bool = eqx.field(static=True, default=False)
    energy: bool = eqx.field(static=True, default=False)
    flux: bool = eqx.field(static=True, default=False)

    @classmethod
    def of(cls, host: Discretisation, save: Save, dtype: DTypeLike) -> "Recorder":
        require_type("save", save, Save, "Save(every=10)")
        sensors = None if save.sensors is None else probes(host, "sensors", save.sensors, dtype)
        return cls(sensors, bool(save.sensor_velocity), bool(save.energy), bool(save.flux))

    def sample(self, system: System, fields: Fields) -> Sample:
        sensors = self.sensors
        return Sample(
            None if sensors is None else sensors @ fields.z.bulk,
            sensors @ fields.v.bulk if sensors is not None and self.sensor_velocity else None,
            system.energy(fields) if self.energy else None,
        )

    def snapshot(self, system: System, t: jax.Array, fields: Fields) -> Snapshot:
        bulk, surface = system.bulk.grid, system.surface.grid
        return Snapshot(
            bulk.gather(fields.z.bulk),
            bulk.gather(fields.v.bulk),
            surface.gather(fields.z.surface),
            Flux.of(system)(system, t, fields) if self.flux else None,
        )
