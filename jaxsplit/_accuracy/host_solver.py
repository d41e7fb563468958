"""Gauss collocation once more, in SciPy, for runs on spaces that are tried only once.

Compiling a run for a new space takes longer than most of these take in all.
"""

import math
import operator
import threading
from collections.abc import Callable
from functools import reduce

import jax
import numpy as np
import scipy.sparse
from jax.tree_util import Partial

from .._choosing.activity import sampled
from .._choosing.observation import Observation, Traces
from .._errors import SimulationError
from .._fem.surface import interpolation
from .._jaxtools.functions import Traced
from .._linalg.sparse.stencil import Stencil
from .._methods.collocation import following, tableau
from .._methods.gauss import Gauss
from .._operators.binding import bind
from .._operators.pair import Pair
from .._operators.probes import probes
from .._operators.side import Weights
from .._problem.problem import Problem
from .._running.grid import TimeGrid
from .._running.resampling import resampled
from .._running.saving import Sample
from .._space.reduction import on_both_sides, reduction
from .._space.space import Space
from .._types import Array
from .host_stages import StageSolver, Tangents

_MOST_ITERATIONS = 40


class HostSystem:
    """M z̈ + D ż + A z = f for z = (u, p), in the order of the nodes, with z = E y + G g.

    The step is that of `_methods/gauss.py`, and a test keeps the two equal.
    """

    def __init__(self, space: Space, problem: Problem) -> None:
        self._host = host = space._host
        discrete = bind(space, problem, float)
        self._forcing = discrete.system.forcing
        sides = discrete.system.bulk, discrete.system.surface

        def matrix(weights: Weights) -> scipy.sparse.csr_array:
            values = (
                sum(np.asarray(f) * np.asarray(m.values) for f, m in side.summands(weights))
                for side in sides
            )
            return on_both_sides(host, values)

        self.M, self.D, self.A = (matrix(Weights(**{name: 1.0})) for name in Weights._fields)
        self._unit = on_both_sides(host, (side.grid.mass for side in sides))
        self._bulk = len(host.interior)
        self.E, self.G, self._unknown, self._clamped = reduction(host)
        self._initial = [self._joined(pair) for pair in discrete.initial]
        forcing, both = self._forcing, ("bulk", "surface")
        self._evaluators = [self._evaluator(side) for side in both if getattr(forcing, side)]
        self._evaluators += [self._damper(side) for side in both if forcing.damping(side)]

    def rayleigh_omega(self) -> float:
        """The mean angular frequency of the initial values."""
        shapes = (self.E @ x[self._unknown] for x in self._initial)
        return max(math.sqrt(max(0, x @ (self.A @ x)) / (x @ (self.M @ x) or 1)) for x in shapes)

    def run(
        self,
        observation: Observation,
        stages: int,
        dt: float,
        accuracy: float,
        stop: threading.Event,
    ) -> Traces:
        """Raises a `SimulationError` if a nonlinear source is too stiff for the step."""
        grid = TimeGrid.spanning(observation.onset, observation.t_end, dt)
        samples = self.samples(observation.positions, stages, grid, accuracy, stop)
        places = (observation.t - grid.origin) / grid.dt
        return observation.traces(resampled(Gauss(stages), samples, grid.last, grid.dt, places, np))

    def samples(
        self,
        positions: np.ndarray,
        stages: int,
        grid: TimeGrid,
        accuracy: float,
        stop: threading.Event | None = None,
        slopes: scipy.sparse.csr_array | None = None,
    ) -> Sample:
        """Of sensors at `positions`. `accuracy` is for the iteration of nonlinear sources.

        With the `slopes` that `Tangents` takes, the sensors' derivatives follow as more sensors.
        """
        dt, (c, b, a, _) = grid.dt, tableau(stages)
        E, Et, reach = self.E, self.E.T.tocsr(), dt * (a @ a).T
        solve = StageSolver([Et @ matrix @ E for matrix in (self.M, self.D, self.A)], stages, dt)
        ends = grid.times(np.arange(grid.last + 1))
        times = ends[:-1, None] + dt * c
        pushes, strikes = self._point_forces(times)
        moved = self._motion(np.column_stack([ends[1:], times])), self._motion(ends[:, None], True)
        z, v = (E @ x[self._unknown] for x in self._initial)
        if self._forcing.motions:
            z = z + self.G @ self._motion(ends[:1, None])[0, :, 0]
            v = v + self.G @ moved[1][0, :, 0]
        sensors = self._rows(probes(self._host, "sensors", positions, float), "bulk")
        recorded = np.zeros((grid.last + 1, sensors.shape[0], stages + 2))
        recorded[0, :, 0], recorded[0, :, 1] = sensors @ z, sensors @ v
        tangents = None if slopes is None else Tangents(solve, slopes, sensors @ E)
        for step in range(grid.last):
            if stop is not None and stop.is_set():
                raise KeyboardInterrupt
            places = z[:, None] + np.outer(v, dt * c)
            residual = -(self.D @ v + self.A @ z)[:, None] - np.outer(self.A @ v, dt * c)
            if strikes[step].any():
                residual += pushes @ strikes[step]
            known = x = np.zeros_like(places)
            if self._forcing.motions:
                at, g = self._clamped, moved[0][step]
                misses = [(g[:, 0] - z[at]) / dt - v[at], moved[1][step + 1, :, 0] - v[at]]
                misses.append((g[:, 1:] - places[at]) / dt)
                known = self.G @ (np.column_stack(misses) @ following(stages).T)
                places += known @ reach
                residual -= self.M @ known / dt + self.D @ known @ a.T + self.A @ known @ reach
            for _ in range(_MOST_ITERATIONS):
                state = (
                    (places + x @ reach, v[:, None] + (x + known) @ a.T) if self._evaluators else ()
                )
                loads = (load(times[step], *state) for load in self._evaluators)
                before, x = x, E @ solve(Et @ reduce(operator.add, loads, residual))
                change = np.abs(x - before).max() if self._forcing.nonlinear else 0
                if not change > max(1e-12, accuracy / 10) * np.abs(x).max():
                    break
            else:
                raise SimulationError("The nonlinear source is too stiff for this step.")
            places, x = places + x @ reach, x + known
            if tangents is not None:
                tangents.follow(x / dt, v[:, None] + x @ a.T, places)
            z, v = z + dt * (v + x @ (b @ a)), v + x @ b
            recorded[step + 1] = np.column_stack([sensors @ z, sensors @ v, sensors @ x])
        if not np.isfinite(z).all():
            raise SimulationError("A trial run did not stay finite.")
        if tangents is not None:
            recorded = np.concatenate([recorded, tangents.recorded], axis=1)
        return Sample(
            recorded[..., 0], recorded[..., 1], None, np.swapaxes(recorded[..., 2:], 1, 2)
        )

    def _joined(self, given: Pair) -> np.ndarray:
        host, bulk, surface = self._host, np.asarray(given.bulk), given.surface
        if surface is None:
            surface = bulk[host.trace_nodes]
            if not host.matching:
                surface = interpolation(host.trace.elements, host.shape) @ surface
        return np.append(bulk, surface)

    def _nodes(self, indices: Array, side: str) -> np.ndarray:
        """Of z, from indices into a side's device vector."""
        offset = 0 if side == "bulk" else self._bulk
        return offset + getattr(self._host, side).layout.source[np.asarray(indices)]

    def _rows(self, stencil: Stencil, side: str) -> scipy.sparse.csr_array:
        count, width = stencil.indices.shape
        parts = np.ravel(stencil.weights), self._nodes(stencil.indices, side).ravel()
        return scipy.sparse.csr_array(
            (*parts, width * np.arange(count + 1)), (count, self.M.shape[0])
        )

    def _point_forces(self, times: np.ndarray) -> tuple[scipy.sparse.sparray | None, np.ndarray]:
        """Their load vectors, and their values (steps, sources, stages)."""
        if (points := self._forcing.points) is None:
            return None, np.zeros((len(times), 0))
        signals = [
            sampled(each, float, times.ravel()).reshape(times.shape) for each in points.signals
        ]
        forces = np.stack(signals, axis=1) * np.asarray(points.amplitudes)[:, None]
        return self._rows(points.stencil, "bulk").T, forces

    def _motion(self, times: np.ndarray, velocity: bool = False) -> np.ndarray:
        """The clamped values (steps, nodes, times in a step)."""
        values = np.zeros(
            (len(times), len(self._clamped) * bool(self._forcing.motions), times.shape[1])
        )
        for motion in self._forcing.motions:
            nodes = np.append(
                self._nodes(motion.indices.bulk, "bulk"),
                self._nodes(motion.indices.surface, "surface"),
            )
            points = np.vstack([motion.points.bulk, motion.points.surface])
            t, x = np.broadcast_arrays(times[:, None, :, None], points[None, :, None])
            function = Partial(_rate_of, motion.function) if velocity else motion.function
            found = sampled(function, float, t[..., 0].ravel(), x.reshape(-1, x.shape[3]))
            values[:, np.searchsorted(self._clamped, nodes)] = found.reshape(x.shape[:3])
        return values

    def _damper(self, side: str) -> Callable[..., np.ndarray | float]:
        damping, part = self._forcing.damping(side), getattr(self._host, side)
        assert damping is not None
        own, points = self._nodes(part.layout.position, side), jax.device_put(part.elements.points)
        loading = -self._unit[:, own]
        return lambda t, z, v: (
            loading @ np.asarray(_at_stages(damping.function, t, points, z[own], v[own]))
        )

    def _evaluator(self, side: str) -> Callable[..., np.ndarray | float]:
        """From the stages' times and states (nodes, stages) to a source's load vectors."""
        source, points = getattr(self._forcing, side), getattr(self._host, side).elements.points
        own = self._nodes(getattr(self._host, side).layout.position, side)
        reading = scipy.sparse.eye_array(self.M.shape[0], format="csr")[own]
        loading = self._unit[:, own]
        if source.rule is not None:
            rows = self._rows(source.rule.stencil, side)
            points = np.vstack([points, source.rule.points])
            weighted = rows.T @ scipy.sparse.diags_array(np.asarray(source.rule.weights))
            reading = scipy.sparse.vstack([reading, rows], "csr")
            loading = scipy.sparse.hstack([loading - weighted @ rows[:, own], weighted], "csr")
        points, nonlinear = jax.device_put(points), source.nonlinear

        def load(t: np.ndarray, z: np.ndarray, _: np.ndarray) -> np.ndarray | float:
            u = reading @ z if nonlinear else np.zeros((len(points), len(t)))
            values = np.asarray(_at_stages(source.function, t, points, u))
            return loading @ values if values.any() else 0.0

        return load


def _rate_of(function: Traced, t: jax.Array, x: jax.Array) -> jax.Array:
    return jax.jvp(lambda t: function(t, x), (t,), (jax.numpy.ones_like(t),))[1]


@jax.jit
def _at_stages(function: Traced, t: Array, points: Array, *state: Array) -> jax.Array:
    return jax.vmap(lambda x, own: jax.vmap(lambda t, at: function(t, x, *at))(t, own))(
        points, state
    )
