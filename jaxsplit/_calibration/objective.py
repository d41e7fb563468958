"""The misfit as optimisers see it: in unit-free coordinates, and up to a chosen time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .misfit import Misfit

# In a short window, moving a coordinate by 1 costs as much as missing the data by this share.
_TETHER = 0.02
# Up to this many unknown numbers, the whole Jacobian is affordable.
_FEW = 32


class Point(NamedTuple):
    """An evaluation. Residuals of measurements later than `until` are zero."""

    y: np.ndarray
    until: float
    residuals: np.ndarray
    jacobian: Any
    predictions: list[np.ndarray]

    @property
    def misfit(self) -> float:
        with np.errstate(over="ignore"):
            value = float(self.residuals @ self.residuals) / 2
        return value if np.isfinite(value) else np.inf


class Window(NamedTuple):
    """Short windows determine little, so a `tether` holds the unknowns near `anchor`."""

    until: float
    anchor: np.ndarray
    tether: float


# Called with each point that an optimiser accepts.
Report = Callable[[Point], None]


class Objective:
    def __init__(self, misfit: Misfit) -> None:
        self.unknowns, self.observations = misfit._unknowns, misfit._observations
        self.predictor, self.arrays = misfit._predictor, misfit._arrays
        self.t_end, self.noise_known = self.predictor.t_end, misfit._data[0].noise is not None
        self.few, self.blow_ups = len(self.unknowns.start) <= _FEW, 0
        self._evaluate, self._latest = misfit._evaluate, list[Point]()
        self._reverse = jax.jit(jax.value_and_grad(self.traced, has_aux=True))

    def window(self, until: float, anchor: np.ndarray) -> Window:
        size = np.linalg.norm(self.observations.weighted[self.observations.t <= until])
        tether = 0.0 if until >= self.t_end else _TETHER * size / max(1, len(anchor) / 10) ** 0.5
        return Window(float(min(until, self.t_end)), anchor, tether)

    def linearised(self, y: np.ndarray, until: float, refinement: int = 1) -> Point:
        """Residuals and their Jacobian, in forward mode. Only the steps up to `until` are taken."""
        until = min(until, self.t_end)
        for point in self._latest if refinement == 1 else ():
            if point.until >= until and np.allclose(point.y, y, rtol=0, atol=1e-14):
                return self._cut(point, until)
        grid = self.predictor.grid(until, refinement)
        results = jax.device_get(self._with_jacobian(self.unknowns.at(y), grid))
        jacobian, (residuals, predictions) = results
        if not np.isfinite(jacobian).all():
            residuals = residuals * np.nan
        point = Point(y.copy(), until, residuals, jacobian * self.unknowns.slope(y), predictions)
        point = self._cut(point, until)
        if point.misfit == np.inf:
            self.blow_ups += 1
        elif refinement == 1:
            self._latest = [point, *self._latest[:2]]
        return point

    def with_gradient(self, y: np.ndarray, window: Window) -> tuple[float, np.ndarray, Point]:
        """The tethered misfit and its gradient, in reverse mode."""
        (value, results), gradient = jax.device_get(self._reverse(y, self.arrays, window))
        if not np.isfinite(value) or not np.isfinite(gradient).all():
            self.blow_ups += 1
            value, results = np.inf, (results[0] * np.nan, results[1])
        return float(value), gradient, Point(y, window.until, results[0], None, results[1])

    def traced(self, y: jax.Array, arrays: Any, window: Window) -> tuple[jax.Array, Any]:
        unknowns = self.unknowns
        vector = unknowns.start + unknowns.scale * jnp.sinh(y)
        # Round-off must not cross a bound, but the derivative there is still wanted.
        inside = jnp.clip(vector, unknowns.lower, unknowns.upper)
        vector = jax.lax.stop_gradient(inside) + (vector - jax.lax.stop_gradient(vector))
        residuals, predictions = self._evaluate(arrays, vector)
        late = arrays[1].t > window.until
        residuals = jnp.where(jnp.pad(late, (0, len(residuals) - len(late))), 0, residuals)
        tethers = window.tether * (y - window.anchor)
        return (residuals @ residuals + tethers @ tethers) / 2, (residuals, predictions)

    def variance(self, point: Point) -> float:
        """The mean square of the measurements' residuals, kept above the solvers' accuracy."""
        observed = self.observations
        inside = observed.t <= point.until
        squares = np.sum(point.residuals[: len(inside)] ** 2)
        floor = 1e-14 * np.sum(observed.weighted[inside] ** 2)
        return max(squares, floor, 1e-300) / max(1, inside.sum())

    def _with_jacobian(self, vector: np.ndarray, grid: Any) -> Any:
        """Only the runs inside are compiled, so that later fits of this shape reuse them."""

        def twice(vector: jax.Array) -> Any:
            results = self._evaluate(self.arrays, vector, grid)
            return results[0], results

        return jax.jacfwd(twice, has_aux=True)(vector)

    def _cut(self, point: Point, until: float) -> Point:
        late = np.flatnonzero(self.observations.t > until)
        residuals, jacobian = point.residuals.copy(), point.jacobian.copy()
        residuals[late] *= 0  # a failure stays NaN
        jacobian[late] = 0
        return point._replace(until=until, residuals=residuals, jacobian=jacobian)
