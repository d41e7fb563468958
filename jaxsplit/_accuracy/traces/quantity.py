"""Traces on any space, with next to no error in time."""

import logging
import math
import threading
from typing import NamedTuple

import numpy as np

from ..._errors import InputError, SimulationError
from ..._limits import device_memory, format_bytes
from ..._methods.base import Method
from ..._methods.candidates import accurate_methods
from ..._running.costs import Size, Work
from ..._running.grid import TimeGrid
from ..._running.planning import DEFAULTS, Options
from ..dispersion import Distortion
from ..quantity import Budget, Quantity, Unresolved
from ..setup import Setup
from .frequencies import Content
from .observation import Observation, Traces
from .steps import predicted_step, shortened, wave_step
from .unresolved import survey

_ATTEMPTS = 9
# A nonlinear source's harmonics are barely resolved, so its error falls no faster than this.
_NONLINEAR_ORDER = 4
# Traces that differ by less than this amplify errors alike.
_SAME_MOTION = 0.05
_WORTH_TELLING = 0.5  # seconds
_log = logging.getLogger("jaxsplit")


def lack_of_memory(size: Size) -> str | None:
    """A sentence, if only an iterative method is left."""
    leanest = accurate_methods()[0]
    if size.fits(leanest):
        return None
    return (
        f"Gauss's factorisation for {size.unknowns:.0f} unknowns would need about "
        f"{format_bytes(size.bytes(leanest.factorisations))} of the {format_bytes(device_memory())}"
        ", so a method that can iterate takes many more steps."
    )


class Trial(NamedTuple):
    traces: Traces
    method: Method | None = None
    dt: float = math.nan


class TraceQuantity(Quantity[Trial]):
    """`content` is what the best traces so far say of the waves.

    The user's own run will have one of the `methods`, and the step `dt` if that is given.
    """

    def __init__(
        self, observation: Observation, methods: list[Method] | None = None, dt: float | None = None
    ) -> None:
        self.observation, self.stop = observation, threading.Event()
        self.sensors = None if observation.of_field else observation.positions
        self._methods, self._dt = methods or accurate_methods(), dt
        self._nonlinear = observation.inputs.forcing.nonlinear
        initial = 0.0 if observation.activity.starts_at_rest else observation.initial_omega
        self.content = Content.guessed(observation, max(observation.activity.omega, initial))
        self._steps: dict[tuple[Method, float], float] = {}
        self._checked: dict[Method, tuple[Trial, float]] = {}  # with its measured error in time

    @property
    def omega(self) -> np.ndarray:
        return self.content.omega

    def learn(self, traces: Traces) -> None:
        if traces.any():
            self.content, self._steps = Content.of(self.observation, traces), {}

    def on(self, setup: Setup, accuracy: float, budget: Budget) -> Trial:
        """The waves that a run shows say whether its step was short enough.

        They say nothing of how a nonlinear source amplifies errors, so there two runs must agree.
        Once two have, one run of the same motion on another space will do.
        """
        longest, earlier = math.inf, None
        for _ in range(_ATTEMPTS):
            method = self.cheapest(setup.size, accuracy)[1] if earlier is None else earlier.method
            assert method is not None
            dt = min(longest, predicted_step(self.observation, self.content, method, accuracy))
            checked = self._checked_step(method, accuracy)
            alone = earlier is None and checked > dt / 2  # else two runs are the cheaper
            dt = min(dt, checked) if alone else dt
            try:
                trial = self.run(setup, method, dt, budget)
            except SimulationError:
                longest, earlier = dt / 3, None
                continue
            self.learn(trial.traces)
            vouched_for = alone and self.distance(self._checked[method][0], trial) < _SAME_MOTION
            if self.content.time_error(method, dt) > 2 * accuracy:
                accuracy *= 0.8
            elif not self._nonlinear or accuracy >= 0.05 or vouched_for:
                return trial
            elif earlier is None:
                longest, earlier = 0.7 * trial.dt, trial
            elif (change := self.distance(earlier, trial)) > 2 * accuracy:
                needed = shortened(earlier.dt, change, accuracy, _NONLINEAR_ORDER)
                longest, earlier = max(0.3 * trial.dt, min(0.7 * trial.dt, needed)), trial
            else:
                self._checked[method] = earlier, max(change, 1e-300)
                return trial
        raise SimulationError(
            "Trial runs do not settle as their step is shortened. Check that the sources stay "
            "finite, and that the solution does not blow up before the end."
        )

    def _checked_step(self, method: Method, accuracy: float) -> float:
        """The step for this accuracy by two runs that agreed, or 0."""
        if method not in self._checked:
            return 0.0
        trial, error = self._checked[method]
        return min(trial.dt, shortened(trial.dt, error, accuracy, _NONLINEAR_ORDER))

    def run(
        self, setup: Setup, method: Method, dt: float, budget: Budget, options: Options = DEFAULTS
    ) -> Trial:
        observation, grid = self.observation, TimeGrid.spanning(0.0, self.observation.t_end, dt)
        budget.spend(seconds := self._seconds(setup.size, method, grid.dt))
        if seconds > _WORTH_TELLING and method.iterates and (lack := lack_of_memory(setup.size)):
            _log.info(f"{lack} A run that verifies the error takes about {seconds:.0f} s.")
        plan = observation.plan(setup.space, setup.problem, grid, method, options, energy=False)
        return Trial(observation.of_run(plan, self.stop), method, grid.dt)

    def distance(self, value: Trial, reference: Trial) -> float:
        return self.observation.error(value.traces, reference.traces)

    def distorted(self, distortion: Distortion) -> float:
        return self.content.error(*distortion)

    def seconds(self, size: Size, accuracy: float) -> float:
        return self.cheapest(size, accuracy)[0] * (2.5 if self._nonlinear else 1)

    def final_seconds(self, size: Size, accuracy: float) -> float:
        return self.cheapest(size, accuracy, final=True)[0]

    def cheapest(self, size: Size, accuracy: float, final: bool = False) -> tuple[float, Method]:
        """The seconds of a run to this accuracy in time, and its method. The user's is `final`."""
        options, methods = [], self._methods if final else accurate_methods()
        for method in filter(size.fits, methods):
            if (method, accuracy) not in self._steps:
                self._steps[method, accuracy] = wave_step(
                    self.observation, self.content, method, accuracy
                )
            dt = self._dt if final and self._dt else self._steps[method, accuracy]
            excess = max(0, self.content.time_error(method, dt) - accuracy) if self._dt else 0
            options.append((excess, self._seconds(size, method, dt), method))
        return min(options, key=lambda option: option[:2], default=(0, math.inf, methods[-1]))[1:]

    def completed(self, setup: Setup, accuracy: float) -> Setup:
        sources = self.observation.activity.sources
        return setup._replace(space=setup.space._integrating(sources, accuracy, accuracy / 10))

    def require_resolved(self, setup: Setup) -> None:
        for feature in survey(setup.space, setup.problem, self.observation.activity):
            if math.isnan(feature.missed):
                raise InputError(f"No tolerance can be verified: {feature}")
            if feature.doubtful and not feature.integrated:
                raise Unresolved(feature.name, feature.missed)

    def _seconds(self, size: Size, method: Method, dt: float) -> float:
        steps = (self.observation.t_end - self.observation.onset) / dt
        return size.assembling() + Work(size, method, steps, self._nonlinear).soonest()
