"""What `solve` returns."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._space.discretisation import Discretisation
from .methods.base import Method
from .stepper import Carry


class Course(NamedTuple):
    """The steps `first` to `last` of a run whose step 0 is at `origin`."""

    host: Discretisation
    method: Method
    origin: float
    dt: float
    first: int
    last: int
    t_end: float

    def times(self, steps: np.ndarray) -> np.ndarray:
        return np.where(steps == self.last, self.t_end, self.origin + steps * self.dt)


class Solution(eqx.Module):
    """The result of N steps; a pytree. What `Save` did not ask for is `None`.

    Attributes:
        t: The saved times, (saved,).
        u, v: Displacement and velocity at `space.points`, (saved, n).
        p: Displacement at `space.surface_points`, (saved, n_surface).
        flux: λ = δ ∂ₙu̇ + β ∂ₙu at `space.trace_points`, (saved, n_trace).
        sensors, sensor_velocity: At the times `t_steps`, (N + 1, sensors).
        energy: ½ żᵀMż + ½ zᵀAz at the times `t_steps`, (N + 1,).
        ok: False if the run failed under `throw=False`. All results are then NaN.
        failure_time: When a blow-up was noticed; the start for a bad traced input; else NaN.
        linear_solver: What solved the largest system: "direct", "chebyshev", "cg" or "bicgstab".
    """

    t: jax.Array
    u: jax.Array
    v: jax.Array
    p: jax.Array
    flux: Any
    sensors: Any
    sensor_velocity: Any
    energy: Any
    ok: jax.Array
    failure_time: jax.Array
    linear_solver: str = eqx.field(static=True)
    _carry: Carry = eqx.field(repr=False)
    _course: Course = eqx.field(static=True, repr=False)

    @property
    def dt(self) -> float:
        """The step that was taken."""
        return self._course.dt

    @property
    def t_steps(self) -> np.ndarray:
        """The time of every step, (N + 1,)."""
        return self._course.times(np.arange(self._course.first, self._course.last + 1))
