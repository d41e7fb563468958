"""The misfit as optimisers see it: in unit-free coordinates, and up to a chosen time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._types import Number
from .model import Arrays, Model

# In a short window, moving a coordinate by 1 costs as much as missing the data by this share.
_TETHER = 0.02
# Up to this many unknown numbers, the whole Jacobian is affordable.
_FEW = 32


class Simulation(NamedTuple):
    """Before the gains, the offsets and the weights. `slopes` are by y, if they were asked for."""

    y: np.ndarray
    until: float
    rows: np.ndarray  # per observation
    penalties: np.ndarray
    slopes: Any  # of the rows, followed by those of the penalties
    results: list[Any]


class Point(NamedTuple):
    """An evaluation. Residuals of measurements later than `until` are zero.

    The gains and the offsets in `vector` are the best for y, and the Jacobian lets them follow.
    """

    y: np.ndarray
    until: float
    vector: np.ndarray
    residuals: np.ndarray
    jacobian: Any
    simulation: Simulation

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
    """y holds the coordinates of the unknowns that need a search; gains and offsets need none."""

    def __init__(self, model: Model) -> None:
        self.model, unknowns = model, model.unknowns
        self.unknowns, self.observations = unknowns, model.observations
        self.predictor = model.predictor
        self.t_end, self.noise_known = self.predictor.t_end, model.data[0].noise is not None
        self.t_end = max(self.t_end, self.observations.t.max())
        self.few, self.blow_ups = len(unknowns.searched) <= _FEW, 0
        self.y_bounds = tuple(bound[unknowns.searched] for bound in unknowns.y_bounds)
        self._ranges = np.stack(
            [unknowns.instruments(x) for x in (unknowns.lower, unknowns.upper)], 1
        )
        self._latest = list[Simulation]()
        self._reverse = jax.jit(jax.value_and_grad(self.traced, has_aux=True))
        self.signal = self._signal()

    def at(self, y: np.ndarray) -> np.ndarray:
        """The vector of all unknowns, with the gains and the offsets at their start."""
        whole = np.zeros(len(self.unknowns.start))
        whole[self.unknowns.searched] = y
        return self.unknowns.at(whole)

    def slope(self, y: np.ndarray) -> np.ndarray:
        return self.unknowns.scale[self.unknowns.searched] * np.cosh(y)

    def window(self, until: float, anchor: np.ndarray) -> Window:
        size = np.linalg.norm(self.signal[self.observations.t <= until])
        tether = 0.0 if until >= self.t_end else _TETHER * size / max(1, len(anchor) / 10) ** 0.5
        return Window(float(min(until, self.t_end)), anchor, tether)

    def linearised(self, y: np.ndarray, until: float) -> Point:
        """Residuals and their Jacobian. Only the steps up to `until` are taken."""
        until = min(until, self.t_end)
        for known in self._latest:
            if known.until >= until and np.allclose(known.y, y, rtol=0, atol=1e-14):
                return self.point(known, until)
        simulation = self.along(y, np.eye(len(y)), until)
        if (point := self.point(simulation, until)).misfit == np.inf:
            self.blow_ups += 1
        else:
            self._latest = [simulation, *self._latest[:2]]
        return point

    def precisely(self, y: np.ndarray) -> Point:
        """With a Jacobian that is good enough for standard errors."""
        return self.point(self.along(y, np.eye(len(y)), self.t_end, precise=True), self.t_end)

    def along(
        self, y: np.ndarray, directions: np.ndarray, until: float, precise: bool = False
    ) -> Simulation:
        """With slopes along the columns of `directions`."""
        unknowns, vector = self.unknowns, self.at(y)
        changes = np.zeros((len(vector), directions.shape[1]))
        changes[unknowns.searched] = self.slope(y)[:, None] * directions
        delays, own = unknowns.delay(changes), np.zeros_like(changes)
        own[unknowns.in_problem] = changes[unknowns.in_problem]
        moving = own.any(axis=0)
        rows, penalties, results, found = self.model.linearised(
            vector, own[:, moving], until, precise
        )
        slopes = np.zeros((len(rows) + len(penalties), directions.shape[1]))
        slopes[:, moving] = found
        if np.any(delays) and np.isfinite(rows).all():
            rate = self.model.rows_by_delay(results, unknowns.delay(vector))
            slopes[: len(rows)] += np.outer(rate, delays)
        rows = rows if np.isfinite(slopes).all() else rows * np.nan
        return Simulation(y.copy(), until, rows, penalties, slopes, results)

    def point(self, simulation: Simulation, until: float) -> Point:
        observed, unknowns, vector = self.observations, self.unknowns, self.at(simulation.y)
        used, rows = observed.t <= until, simulation.rows
        with np.errstate(all="ignore"):
            instruments = np.array(observed.best_instruments(rows, used, self._ranges))
            vector[unknowns.linear[unknowns.linear >= 0]] = instruments[unknowns.linear >= 0]
            # A product, so that a failure stays NaN.
            residuals = np.append(
                used * observed.residuals(rows, *instruments), simulation.penalties
            )
            point = Point(simulation.y, until, vector, residuals, None, simulation)
        if simulation.slopes is None or point.misfit == np.inf:
            return point
        jacobian = self.held_jacobian(point)
        inside = (self._ranges[:, 0] < instruments) & (instruments < self._ranges[:, 1])
        for sensor in np.flatnonzero(inside.any(axis=0)):
            own = np.flatnonzero(used & (observed.sensor == sensor))
            free = np.column_stack([observed.weight[own] * rows[own], observed.shifts[own]])
            free = free[:, inside[:, sensor] & free.any(axis=0)]
            basis = np.linalg.qr(free)[0]
            jacobian[own] -= basis @ (basis.T @ jacobian[own])
        return point._replace(jacobian=jacobian)

    def held_jacobian(self, point: Point) -> np.ndarray:
        """While the gains and the offsets are held."""
        observed = self.observations
        factors = self.unknowns.instruments(point.vector)[0, observed.sensor] * observed.weight
        factors = np.append(
            factors * (observed.t <= point.until), np.ones(len(point.simulation.penalties))
        )
        return factors[:, None] * point.simulation.slopes

    def with_gradient(self, y: np.ndarray, window: Window) -> tuple[float, np.ndarray, Point]:
        """The tethered misfit and its gradient, in reverse mode."""
        value, gradient, simulation = self.pulled_back(y, window, np.zeros(len(self.signal)), 1.0)
        if not np.isfinite(value) or not np.isfinite(gradient).all():
            self.blow_ups += 1
            value, simulation = np.inf, simulation._replace(rows=simulation.rows * np.nan)
        return value, gradient, self.point(simulation, window.until)

    def pulled_back(
        self, y: np.ndarray, window: Window, probe: np.ndarray, share: float
    ) -> tuple[float, np.ndarray, Simulation]:
        """Of `share` times the tethered misfit, plus `probe` times the residuals."""
        (value, found), gradient = jax.device_get(
            self._reverse(y, self.model.arrays, window, probe, share)
        )
        return (
            float(value),
            gradient,
            Simulation(y.copy(), window.until, found[0], found[1], None, found[2]),
        )

    def traced(
        self, y: jax.Array, arrays: Arrays, window: Window, probe: Number = 0.0, share: Number = 1.0
    ) -> tuple[jax.Array, Any]:
        unknowns, observed = self.unknowns, arrays.observations
        whole = jnp.zeros(len(unknowns.start)).at[unknowns.searched].set(y)
        vector = unknowns.start + unknowns.scale * jnp.sinh(whole)
        # Round-off must not cross a bound, but the derivative there is still wanted.
        inside = jnp.clip(vector, unknowns.lower, unknowns.upper)
        vector = jax.lax.stop_gradient(inside) + (vector - jax.lax.stop_gradient(vector))
        rows, results = self.model.simulated(arrays, vector)
        penalties = self.model.penalised(vector)
        used = observed.t <= window.until
        # The misfit is stationary in the best gains and offsets, so its gradient can hold them.
        instruments = observed.best_instruments(jax.lax.stop_gradient(rows), used, self._ranges)
        residuals = jnp.where(used, observed.residuals(rows, *instruments), 0)
        tethers = window.tether * (y - window.anchor)
        squares = residuals @ residuals + penalties @ penalties + tethers @ tethers
        return share * squares / 2 + jnp.sum(probe * residuals), (rows, penalties, results)

    def variance(self, point: Point) -> float:
        """The mean square of the measurements' residuals, kept above the solvers' accuracy."""
        observed = self.observations
        inside = observed.t <= point.until
        squares = np.sum(point.residuals[: len(inside)] ** 2)
        floor = 1e-14 * np.sum(observed.weighted[inside] ** 2)
        return max(squares, floor, 1e-300) / max(1, inside.sum())

    def _signal(self) -> np.ndarray:
        """The weighted data, without the level that an unknown offset may explain."""
        observed = self.observations
        ranges = np.stack([np.zeros_like(self._ranges[0]), self._ranges[1]])
        offsets = observed.best_instruments(0 * observed.weight, observed.weight > 0, ranges)[1]
        return observed.weighted - offsets[observed.sensor] * observed.shifts
