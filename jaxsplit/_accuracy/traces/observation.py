"""What an error is measured on: the sensors' traces, or else the field at scattered points."""

import dataclasses
import math
import threading
from functools import cached_property
from itertools import compress
from typing import TypeAlias

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from ..._linalg.vectors import dot
from ..._methods.base import Method
from ..._operators.binding import Inputs
from ..._operators.materials import extremes
from ..._operators.pair import Pair
from ..._problem.problem import Problem
from ..._running.grid import TimeGrid
from ..._running.plan import Plan
from ..._running.planning import Options, make_plan
from ..._running.resampling import Stream, Stretch
from ..._running.run import LONGEST_PART, Run
from ..._running.saving import Sample, Save
from ..._space.detail import random_points
from ..._space.discretisation import Discretisation
from ..._space.space import Space
from .forces import Activity

Traces: TypeAlias = Float[np.ndarray, "times channels"]

_PROBES = 400
_FEWEST_STEPS, _STEPS_PER_PERIOD = 32, 20
_FEWEST_TIMES, _MOST_NUMBERS = 2048, 2**22
# A sensor that reads less than this share of the loudest is measured against that share.
_SILENT = 0.01


class Observation:
    """Traces at evenly spaced times, from the onset to the end.

    `save` is what a run must record for them. They are `complete` if their spacing is finer than
    any wave that the mesh or the sources can make.
    """

    def __init__(
        self, space: Space, problem: Problem, t_end: float, save: Save, dtype: DTypeLike
    ) -> None:
        host, self.inputs = space._host, Inputs.of(space, problem, dtype)
        self.activity, self.t_end = Activity(self.inputs, t_end), t_end
        self.natural_step = natural_step(host, self.inputs, self.activity)
        self.of_field = save.sensors is None or not np.asarray(save.sensors).size
        if self.of_field:
            probes = random_points(host.bulk.elements, _PROBES, np.random.default_rng(0))
            save = Save(save.every, probes, save.energy, flux=save.flux)
        self.save = dataclasses.replace(save, times=None)
        self.positions = np.asarray(save.sensors, float)
        self._kinds = [True, save.sensor_velocity, save.sensor_acceleration]
        self.channels = len(self.positions) * sum(map(bool, self._kinds))
        self.onset = self.activity.onset
        wanted = max(_FEWEST_TIMES, math.ceil((t_end - self.onset) / (2 * self.natural_step)))
        count = min(wanted, max(_FEWEST_TIMES, _MOST_NUMBERS // self.channels))
        self.t, self.complete = np.linspace(self.onset, t_end, count), count == wanted

    @cached_property
    def initial_omega(self) -> float:
        """The mean angular frequency of the initial values, by Rayleigh's quotient."""
        discrete = self.inputs.bound("scipy")
        system, fields = discrete.system, discrete.initial_fields(np.zeros(()))
        sides = (Pair(x.bulk, x.surface, system.zeros().walls) for x in fields)
        squares = (dot(x, system.apply(z=x)) / (dot(x, system.apply(a=x)) or 1) for x in sides)
        return math.sqrt(max(0, *map(float, squares)))

    def plan(
        self,
        space: Space,
        problem: Problem,
        grid: TimeGrid,
        method: Method,
        options: Options,
        energy: bool = True,
    ) -> Plan:
        """A run on any space that records what is observed, and the `energy` if `save` has it."""
        save = dataclasses.replace(self.save, energy=energy and self.save.energy)
        return make_plan(
            space, problem, grid, method, save, options, interpolated=True, onset=self.onset
        )

    def among(self, stretch: Stretch) -> Traces:
        """The rows that a stretch of a run gives."""
        return self.traces(
            stretch.evenly(self.onset, (self.t_end - self.onset) / (len(self.t) - 1))[1]
        )

    def traces(self, samples: Sample) -> Traces:
        return np.hstack([np.asarray(x, float) for x in compress(samples.motion, self._kinds)])

    def of_run(self, run: Plan | Run, stop: threading.Event | None = None) -> Traces:
        """Takes a run's steps. If it ends early, so do the traces."""
        run = Run(run, onset=self.onset) if isinstance(run, Plan) else run
        stream = Stream(run.plan)
        rows = [self.among(stream.extended(run.first_sample()))]
        while run.step < run.grid.last:
            if stop is not None and stop.is_set():
                raise KeyboardInterrupt
            rows.append(self.among(stream.extended(run.advance(LONGEST_PART))))
        return np.vstack(rows)

    def error(self, traces: Traces, reference: Traces) -> float:
        """NaN if both are silent."""
        if not reference.any():
            return 1.0 if traces.any() else math.nan
        size = np.abs(reference).max()
        squares, misses = (reference / size) ** 2, ((traces - reference) / size) ** 2
        if self.of_field:
            return math.sqrt(misses.sum(axis=1).max() / squares.sum(axis=1).max())
        return self.worst(misses.sum(axis=0), squares.sum(axis=0))

    def worst(self, misses: np.ndarray, squares: np.ndarray) -> float:
        """The error, from each channel's sums of squares over time."""
        if self.of_field:
            return math.sqrt(misses.sum() / squares.sum())
        by_kind = squares.reshape(-1, len(self.positions))
        sizes = np.maximum(by_kind, _SILENT**2 * by_kind.max(axis=1, keepdims=True)).ravel()
        return math.sqrt(np.max(misses / np.maximum(sizes, 1e-300)))


def natural_step(host: Discretisation, inputs: Inputs, activity: Activity) -> float:
    """Half the time a wave takes from node to node, or less if the sources are faster."""
    limits = [activity.t_end / _FEWEST_STEPS]
    sides = [(inputs.materials.bulk, host.degree)]
    if host.surface.free.any() and host.mesh.dim > 1:
        sides.append((inputs.materials.surface, host.surface_degree * 2**host.surface_refinement))
    for material, pieces in sides:
        inertia = np.where(material.rho > 0, material.rho, np.inf)
        if speed := math.sqrt(np.max(extremes(material.beta)[1] / inertia)):
            limits.append(host.mesh.h / (2 * pieces * speed))
    if omega := activity.fastest_omega:
        limits.append(2 * math.pi / (_STEPS_PER_PERIOD * omega))
    return min(limits)
