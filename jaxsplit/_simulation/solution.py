"""What `solve` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._files import optional
from .._jaxtools.values import is_concrete
from .._methods.base import Method
from .._running.grid import TimeGrid
from .._running.stepper import RunState
from .._space.discretisation import Discretisation
from .._text import html_table
from .._types import Array

if TYPE_CHECKING:
    import xarray

_AXES = {
    **dict.fromkeys(("u", "v"), ("t", "point")),
    "p": ("t", "surface_point"),
    "flux": ("t", "trace_point"),
    **dict.fromkeys(("sensors", "sensor_velocity", "sensor_acceleration"), ("t_steps", "sensor")),
    "energy": ("t_steps",),
    "ok": (),
}


@dataclass(frozen=True)
class Computation:
    """How a run was computed. All compare equal, so that any two solutions are alike as pytrees."""

    engine: str = field(compare=False)
    linear_solver: str = field(compare=False)


class Solution(eqx.Module):
    """The result of N steps; a pytree. What `Save` did not ask for is `None`.

    Attributes:
        t: The saved times, (saved,).
        u, v: Displacement and velocity at `space.points`, (saved, n).
        p: Displacement at `space.surface_points`, (saved, n_surface).
        flux: λ = δ ∂ₙu̇ + β ∂ₙu at `space.trace_points`, (saved, n_trace).
        sensors, sensor_velocity, sensor_acceleration: At the times `t_steps`, (times, sensors).
        energy: ½ żᵀMż + ½ zᵀAz at the times `t_steps`, (times,).
        ok: False if the run failed under `throw=False`. All results are then NaN.
    """

    t: Float[jax.Array, " saved"]
    u: Float[jax.Array, "saved n"]
    v: Float[jax.Array, "saved n"]
    p: Float[jax.Array, "saved n_surface"]
    flux: Float[jax.Array, "saved n_trace"] | None
    sensors: Float[jax.Array, "times sensors"] | None
    sensor_velocity: Float[jax.Array, "times sensors"] | None
    sensor_acceleration: Float[jax.Array, "times sensors"] | None
    energy: Float[jax.Array, " times"] | None
    ok: Bool[jax.Array, ""]
    _how: Computation = eqx.field(static=True)
    _times: Float[Array, " times"] | None = eqx.field(repr=False)
    _positions: Float[Array, "sensors dim"] | None = eqx.field(repr=False)
    _names: tuple[str, ...] = eqx.field(static=True, repr=False)
    _moved: Float[Array, "n dim"] | None = eqx.field(repr=False)  # of a deformed space
    # What continuing the run needs.
    _state: RunState = eqx.field(repr=False)
    _grid: TimeGrid = eqx.field(static=True, repr=False)
    _method: Method = eqx.field(static=True, repr=False)
    _host: Discretisation = eqx.field(static=True, repr=False)

    @property
    def failure_time(self) -> Float[jax.Array, ""]:
        """When a blow-up was noticed; the start for a bad traced input; else NaN."""
        step = jnp.asarray(self._state.budget.failed_at)
        return jnp.where(step < 0, jnp.nan, self._grid.time(step, self.u.dtype))

    @property
    def engine(self) -> str:
        """What took the steps: "jax" or "scipy"."""
        return self._how.engine

    @property
    def linear_solver(self) -> str:
        """What solved the largest system: "direct", "chebyshev", "cg" or "bicgstab"."""
        return self._how.linear_solver

    @property
    def dt(self) -> float:
        """The step that was taken."""
        return self._grid.dt

    @property
    def t_steps(self) -> Float[Array, " times"]:
        """The time of every step, (N + 1,), or else the `times` of `Save`."""
        if self._times is not None:
            return np.asarray(self._times) if is_concrete(self._times) else self._times
        return self._grid.times(np.arange(self._grid.first, self._grid.last + 1))

    def to_xarray(self) -> "xarray.Dataset":
        """The arrays above, labelled by their times, sensors and coordinates. Needs xarray.

        Sensors have the names of `Save(sensors={...})`. The axes of `vmap` are `batch_0` and so on.
        """
        library, host = optional("xarray", "to_xarray", "xarray"), self._host
        batch = tuple(f"batch_{axis}" for axis in range(self.ok.ndim))

        def labelled(axes: tuple[str, ...], values: Any) -> tuple[tuple[str, ...], np.ndarray]:
            """A coordinate keeps the batch's axes only where it differs between the members."""
            values = np.asarray(values)
            first = values[(0,) * (values.ndim - len(axes))]
            return (axes, first) if (values == first).all() else (batch + axes, values)

        bulk = host.bulk.elements.points if self._moved is None else np.asarray(self._moved)
        trace = bulk[..., host.trace_nodes, :]
        places = {
            ("point", ""): bulk,
            ("surface_point", "surface_"): trace if host.matching else host.surface.elements.points,
            ("trace_point", "trace_"): None if self.flux is None else trace,
            ("sensor", "sensor_"): self._positions,
        }
        coordinates: dict[str, Any] = {"t": labelled(("t",), self.t)}
        if self.sensors is not None or self.energy is not None:
            coordinates["t_steps"] = labelled(("t_steps",), self.t_steps)
        if self.sensors is not None:
            coordinates["sensor"] = list(self._names or range(self.sensors.shape[-1]))
        for (axis, prefix), points in places.items():
            if points is not None:
                for name, values in zip(
                    "xyz", np.moveaxis(np.asarray(points), -1, 0), strict=False
                ):
                    coordinates[prefix + name] = labelled((axis,), values)
        arrays = {name: getattr(self, name) for name in _AXES}
        arrays = {n: (batch + _AXES[n], np.asarray(x)) for n, x in arrays.items() if x is not None}
        return library.Dataset(arrays, coordinates, {"method": str(self._method), "dt": self.dt})

    def _repr_html_(self) -> str:
        grid, failed = self._grid, np.size(self.ok) - np.count_nonzero(self.ok)
        steps = f"{grid.last - grid.first} of dt = {grid.dt:.4g}, up to t = {grid.t_end:.6g}"
        rows = [
            ("method", f"{self._method}, {self.linear_solver}, on {self.engine}"),
            ("steps", steps),
        ]
        for name in list(_AXES)[:-1]:
            if (values := getattr(self, name)) is not None and values.size:
                rows.append(
                    (name, f"{values.shape}, from {np.min(values):.4g} to {np.max(values):.4g}")
                )
        return html_table("Solution", rows, [f"{failed} run(s) failed."] * bool(failed))
