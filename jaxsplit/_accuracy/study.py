"""One problem on several spaces: its traces on each, and a reference that is better than them."""

import dataclasses
import math
import threading
from typing import NamedTuple

import numpy as np

from .._choosing.content import Content, largest
from .._choosing.observation import Observation, Traces
from .._errors import SimulationError
from .._mesh.mesh import Mesh
from .._methods.base import Method
from .._methods.crank_nicolson import CrankNicolson
from .._methods.gauss import Gauss
from .._problem.problem import Problem
from .._running.costs import Size, Work
from .._running.grid import TimeGrid
from .._running.planning import DEFAULTS, Options, make_plan
from .._space.boundary import split_boundary
from .._space.discretisation import Discretisation
from .._space.space import HIGHEST_DEGREE, Space
from .costs import Dispersion
from .features import resolving
from .variants import Variant, finer, is_tied

_ATTEMPTS = 6


class Trial(NamedTuple):
    traces: Traces
    method: Method
    dt: float


class Study:
    """`content` is what the best traces so far say of the waves. `seconds` are those left."""

    def __init__(self, space: Space, problem: Problem, observation: Observation) -> None:
        self.base, self.observation, self.seconds = Variant(space, problem), observation, math.inf
        self.dispersion = Dispersion(space.mesh, observation.inputs.materials.bulk)
        self.content, self.stop = Content.guessed(observation), threading.Event()
        self._guessed, self._host = True, space._host

    def learn(self, traces: Traces) -> None:
        self.content, self._guessed = Content.of(self.observation, traces), not traces.any()

    def variant(
        self,
        degree: int,
        halvings: int,
        accuracy: float,
        surface_degree: int | None = None,
        packed: bool = False,
    ) -> Variant:
        """On the same mesh, or on a refinement of it."""
        return self._resolving(
            *finer(self.base, degree, halvings, surface_degree, packed), accuracy
        )

    def time_step(self, method: Method, accuracy: float) -> float:
        observation, stages = self.observation, method.order // 2
        dt = self.content.step_for(method, accuracy, (observation.t_end - observation.onset) / 4)
        return observation.activity.resolving_step(dt, stages, self.content.mean_omega, accuracy)

    def cheapest(self, size: Size, accuracy: float) -> tuple[float, Method]:
        """The seconds that a run to this accuracy in time takes, and with which method."""
        span = self.observation.t_end - self.observation.onset
        options = []
        for method in (Gauss(4), Gauss(6), Gauss(8), CrankNicolson()):
            if size.fits(method):
                steps = span / self.content.step_for(method, accuracy, span / 4)
                options.append((self._seconds(size, method, steps), method))
        return min(options, key=lambda option: option[0], default=(math.inf, CrankNicolson()))

    def run(
        self, variant: Variant, method: Method, dt: float, options: Options = DEFAULTS
    ) -> Traces | None:
        """`None` if it would take longer than there is time for."""
        observation = self.observation
        seconds = self._seconds(variant.size, method, (observation.t_end - observation.onset) / dt)
        if seconds > self.seconds:
            return None
        self.seconds -= seconds
        grid = TimeGrid.spanning(0.0, observation.t_end, dt)
        save = dataclasses.replace(observation.save, energy=False)
        plan = make_plan(*variant, grid, method, save, options, interpolated=True)
        return observation.of_run(plan, self.stop)

    def settled(self, variant: Variant, accuracy: float) -> Trial | None:
        """A run whose error in time is below `accuracy`, by the waves that it shows itself."""
        longest = math.inf
        if self._guessed and not self.observation.activity.starts_at_rest:
            self.content = Content.guessed(
                self.observation,
                max(self.observation.activity.omega, self.observation.initial_omega),
            )
        for _ in range(_ATTEMPTS):
            seconds, method = self.cheapest(variant.size, accuracy)
            if seconds > self.seconds:
                return None
            dt = min(longest, self.time_step(method, accuracy))
            try:
                traces = self.run(variant, method, dt)
            except SimulationError:
                longest = dt / 3
                continue
            if traces is None:
                return None
            self.learn(traces)
            if self.content.time_error(method, dt) <= 2 * accuracy:
                return Trial(traces, method, dt)
            accuracy *= 0.8
        return None

    def remeshed(self, accuracy: float, within: float) -> tuple[Traces, float] | None:
        """Traces of a built-in shape on a coarse mesh of high degree, and their own error.

        That is often far cheaper than one more degree on the mesh in hand. `None` if the problem
        is tied to its mesh, or if it takes more than `within` seconds for two degrees to agree.
        """
        mesh, top = self._host.mesh, HIGHEST_DEGREE[self._host.mesh.dim]
        if mesh._shape is None or (names := self._boundary_names()) is None or is_tied(self.base):
            return None
        h = np.ptp(mesh.points, axis=0).max() / (3 if mesh._project else 1.5)
        while h > mesh.h:
            h = largest(
                lambda h: (
                    self.dispersion.error(self.content, top - 1, math.log2(mesh.h / h)) <= accuracy
                ),
                h,
            )
            coarse = Mesh._from(mesh._shape(h))
            needed = sum(self.cheapest(Size.of(coarse, d), accuracy / 2)[0] for d in (top - 1, top))
            if needed > min(within, self.seconds):
                return None
            boundary, trials = split_boundary(coarse, *names), list[Traces]()
            for degree in (top - 1, top):
                space = Space(Discretisation(coarse, boundary, degree, 0, degree, None, False))
                variant = self._resolving(space, self.base.problem, accuracy)
                if (trial := self.settled(variant, accuracy / (2 + len(trials)))) is None:
                    return None
                trials.append(trial.traces)
            if (doubt := self.observation.error(*trials)) <= 1.5 * accuracy:
                return trials[1], doubt / 2
            h, within = h / 1.5, within - needed
        return None

    def _seconds(self, size: Size, method: Method, steps: float) -> float:
        work = Work(size, method, steps, self.observation.inputs.forcing.nonlinear)
        return size.assembling() + work.soonest()

    def _resolving(self, space: Space, problem: Problem, accuracy: float) -> Variant:
        activity = self.observation.activity
        return Variant(resolving(space, problem, activity, accuracy, accuracy / 10), problem)

    def _boundary_names(self) -> list[list[str]] | None:
        """The clamped, free and absorbing parts by name, if they are whole named parts."""
        host, named = self._host, self._host.mesh.boundaries
        parts = host.boundary[1:]
        names = [[name for name in named if np.isin(named[name], part).all()] for part in parts]
        whole = all(
            sum(len(named[n]) for n in own) == len(part)
            for own, part in zip(names, parts, strict=True)
        )
        return names if whole and host.matching else None
