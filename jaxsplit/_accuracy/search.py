"""The search for the cheapest space, method and step that meet a tolerance."""

import math
from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

import numpy as np

from .._choosing.observation import Traces
from .._errors import InputError, SimulationError
from .._limits import device_memory, format_bytes
from .._linalg.options import Chebyshev, LinearSolver
from .._methods.base import Method
from .._methods.crank_nicolson import CrankNicolson
from .._methods.gauss import MOST_IN_FLOAT32, MOST_STAGES, Gauss
from .._problem.problem import Problem
from .._running.costs import Size, Work
from .._running.grid import TimeGrid, count_steps
from .._running.stability import MARGIN, Stability
from .._space.space import HIGHEST_DEGREE, Space
from .estimate import ErrorEstimate, beyond_reference
from .features import RESOLVED, resolving, survey
from .forecast import Candidate, Forecast
from .obstacles import polygon_drift, sensor_on_source
from .study import Study
from .variants import Variant

# Of the tolerance: what the steps may use, and what a reference may be off by.
_TIME_SHARE, _REFERENCE_SHARE = 0.25, 0.15
_MOST_HALVINGS, _ATTEMPTS = 8, 8
_FINEST = {np.dtype(np.float64): 1e-9, np.dtype(np.float32): 1e-3}


@dataclass(frozen=True)
class Recommendation:
    """The arguments for `solve`.

    Attributes:
        space, method, dt: What to solve with.
        error: The estimate from the runs that verified them.
        problem: The problem, with any values per cell or facet carried over to `space`.
        refinements: How many times the mesh's edges were halved.
    """

    space: Space
    method: Method
    dt: float
    error: ErrorEstimate
    problem: Problem = field(repr=False)
    refinements: int


class Fixed(NamedTuple):
    """`None` where the choice is open."""

    degree: int | None
    surface_degree: int | None
    method: Method | None
    dt: float | None
    linear_solver: LinearSolver
    dtype: np.dtype

    @property
    def methods(self) -> list[Method]:
        if self.method is not None:
            return [self.method]
        most = MOST_STAGES if self.dtype == np.float64 else MOST_IN_FLOAT32
        factorised = range(2, 0 if isinstance(self.linear_solver, Chebyshev) else most + 1, 2)
        return [*map(Gauss, factorised), CrankNicolson()]


def recommended_variant(
    study: Study, degree: int, halvings: int, tolerance: float, surface_degree: int | None
) -> Variant:
    """The space of a recommendation, made again from its degree and its refinements."""
    return study.variant(
        degree, halvings, _REFERENCE_SHARE * tolerance, surface_degree, packed=True
    )


class Search:
    """Tries the cheapest candidate that is predicted to do, and corrects the prediction by it."""

    def __init__(
        self, study: Study, tolerance: float, fixed: Fixed, seconds: float, exact_polygon: bool
    ) -> None:
        self.study, self.tolerance, self.fixed, self.seconds = study, tolerance, fixed, seconds
        self.observation, self.mesh = study.observation, study.base.space.mesh
        self.drift = 0.0 if exact_polygon else polygon_drift(self.mesh)
        self.forecast = Forecast(study)
        self.failures = self.forecast.failures
        self.remeshed: tuple[Traces, float] | None = None

    def best(self) -> Recommendation:
        study, tolerance = self.study, self.tolerance
        if obstacle := sensor_on_source(
            study.base.space._host, study.base.problem, self.observation
        ):
            raise InputError(f"No tolerance can be met: {obstacle}.")
        if tolerance < (finest := _FINEST[self.fixed.dtype]):
            raise self._refusal(finest, f"round-off in {self.fixed.dtype}")
        if not self.observation.complete:
            raise InputError(
                "The run is too long for its error to be verified. Ask for an earlier end, "
                "and keep the settings that it gets."
            )
        study.seconds = self.seconds
        activity = self.observation.activity
        first = Variant(resolving(*study.base, activity, RESOLVED, 0.01), study.base.problem)
        # Its own error would pass for waves of high frequency, so it is made well if that is cheap.
        fine = _REFERENCE_SHARE * tolerance
        if study.settled(first, fine if study.cheapest(first.size, fine)[0] < 0.7 else 0.1) is None:
            raise InputError(
                f"A first trial run failed, or would take over {self.seconds:g} s. Check that "
                "the sources stay finite, or use a coarser mesh."
            )
        self.forecast.probe_corner(self.fixed.degree or 4, tolerance)
        for _ in range(_ATTEMPTS):
            study.seconds = 3 * self.seconds
            if (found := self._tried(self._next())) is not None:
                return found
        raise self._refusal(min(self.failures.values()), self.forecast.obstacle())

    def _next(self) -> Candidate:
        study, fixed = self.study, self.fixed
        if (polygon := study.content.error(self.drift)) > 0.8 * self.tolerance:
            limit = (
                "a polygon that only approximates a curve. Mesh the body with curved elements or "
                "finer facets, or set exact_polygon if it really has flat facets"
            )
            raise self._refusal(1.3 * polygon, limit)
        timed = (
            0.0
            if fixed.dt is None
            else min(study.content.time_error(m, fixed.dt) for m in fixed.methods)
        )
        if timed > 3 * self.tolerance:
            raise self._step_refusal(timed)
        degrees = (
            range(1, HIGHEST_DEGREE[self.mesh.dim] + 1) if fixed.degree is None else [fixed.degree]
        )
        options = []
        for candidate in map(Candidate._make, product(degrees, range(_MOST_HALVINGS + 1))):
            if any(all(np.less_equal(candidate, failed)) for failed in self.failures):
                continue
            size = Size.of(self.mesh, *candidate)
            if any(map(size.fits, fixed.methods)):
                options.append(
                    (candidate, size, math.hypot(self.forecast.error(candidate), polygon))
                )
        # The prediction is rough, so a candidate that may just do is worth a try.
        hopeful = (1.0 if self.failures else 1.3) * self.tolerance
        costs = [
            (self._cheapest(size, self.tolerance)[0], c)
            for c, size, error in options
            if error <= hopeful
        ]
        if costs and min(costs)[0] <= self.seconds:
            return min(costs)[1]
        errors = (
            e
            for _, size, e in sorted(options, key=lambda o: o[2])
            if self._cheapest(size, e)[0] <= self.seconds
        )
        reachable = min([next(errors, math.inf), *self.failures.values()])
        limit = f"the memory, {format_bytes(device_memory())}"
        if costs and min(costs)[0] < math.inf:
            limit = (
                f"the time: it would take about {min(costs)[0]:.2g} s, and seconds is "
                f"{self.seconds:g}"
            )
        raise self._refusal(
            1.3 * reachable,
            f"{self.forecast.obstacle()}, and with that {limit}"
            if self.forecast.is_slow() or self.forecast.corner is not None
            else limit,
        )

    def _cheapest(self, size: Size, tolerance: float) -> tuple[float, Method]:
        """By the seconds of the run that the user will make."""
        study, fixed, costs = self.study, self.fixed, []
        span = self.observation.t_end - self.observation.onset
        for method in fixed.methods:
            dt = fixed.dt or study.content.step_for(method, _TIME_SHARE * tolerance, span / 4)
            seconds = size.assembling() + Work(size, method, span / dt).soonest()
            excess = (
                0.0
                if fixed.dt is None
                else max(0, study.content.time_error(method, dt) - _TIME_SHARE * tolerance)
            )
            if size.fits(method):
                costs.append((excess, seconds, method))
        return min(costs, key=lambda cost: cost[:2], default=(0, math.inf, fixed.methods[-1]))[1:]

    def _tried(self, candidate: Candidate) -> Recommendation | None:
        study, tolerance, error = self.study, self.tolerance, self.observation.error
        variant = recommended_variant(study, *candidate, tolerance, self.fixed.surface_degree)
        found = survey(*variant, self.observation.activity)
        if missed := [each for each in found if each.doubtful and not each.integrated]:
            if math.isnan(missed[0].missed):
                raise InputError(f"No tolerance can be verified: {missed[0]}")
            self.forecast.unresolved = missed[0]
            self.failures[candidate] = max(missed[0].missed, 2 * tolerance)
            return None

        method = self._cheapest(variant.size, tolerance)[1]
        reference, doubt, basis = self._reference(candidate)
        polygon, in_time = study.content.error(self.drift), None
        dt = self.fixed.dt or study.time_step(method, _TIME_SHARE * tolerance)
        for _ in range(4):
            dt = self._stable(variant, method, dt)
            try:
                traces = study.run(variant, method, dt)
            except SimulationError:
                if self.fixed.dt:
                    raise
                dt /= 3
                continue
            if traces is None:
                break
            measured = error(traces, reference)
            if math.isnan(measured):
                raise InputError(
                    "No tolerance can be verified: nothing moves where it is measured. Check "
                    "the sources and the end time."
                )
            time = min(study.content.time_error(method, dt), tolerance)
            mesh = (
                measured
                if time < measured / 2
                else min(self.forecast.error(candidate), measured + time)
            )
            if in_time is not None:
                mesh, time = error(in_time, reference), error(traces, in_time)
            unseen = 0.0 if doubt else beyond_reference(study, mesh, *candidate) - mesh
            total = math.hypot(measured + unseen, polygon)
            if total + max(doubt, _REFERENCE_SHARE * tolerance / 2) <= tolerance:
                estimate = ErrorEstimate(total, math.hypot(mesh + unseen, polygon), time, basis)
                return Recommendation(
                    variant.space,
                    method,
                    dt,
                    estimate,
                    variant.problem,
                    candidate.halvings,
                )
            # Is it the mesh or the step?
            if in_time is None:
                in_time = self._settled(variant)
                mesh, time = error(in_time, reference), error(traces, in_time)
                unseen = 0.0 if doubt else beyond_reference(study, mesh, *candidate) - mesh
            if math.hypot(mesh + unseen, polygon) > 0.7 * tolerance or time < 0.1 * tolerance:
                self.failures[candidate] = max(mesh + unseen, 0.7 * tolerance)
                return None
            if self.fixed.dt:
                raise self._step_refusal(total)
            dt *= max(0.1, min(0.8, (0.15 * tolerance / time) ** (1 / min(method.order, 3))))
        raise self._refusal(
            math.inf, "the time steps, which converge too slowly. Smooth any jump in a source"
        )

    def _reference(self, candidate: Candidate) -> tuple[Traces, float, str]:
        """Better traces; their own error, or 0 if they have just one more degree; what they are."""
        study = self.study
        accuracy = _REFERENCE_SHARE * self.tolerance
        degree = candidate.degree + 1
        if self.remeshed is None:
            higher = study.cheapest(Size.of(self.mesh, degree, candidate.halvings), accuracy)[0]
            self.remeshed = study.remeshed(2 * accuracy, higher)
        if self.remeshed is not None:
            return (
                self.remeshed[0],
                max(self.remeshed[1], 1e-12),
                "compared with a run of high order on another mesh",
            )
        size = Size.of(self.mesh, degree, candidate.halvings)
        if not size.fits(CrankNicolson()):
            raise self._refusal(
                min(self.failures.values(), default=math.inf),
                "the memory for a run that verifies it",
            )
        traces = self._settled(study.variant(degree, candidate.halvings, accuracy))
        return traces, 0.0, f"compared with a run of degree {degree}"

    def _settled(self, variant: Variant) -> Traces:
        if (trial := self.study.settled(variant, _REFERENCE_SHARE * self.tolerance / 2)) is None:
            limit = f"the time for a run that verifies it, with seconds at {self.seconds:g}"
            raise self._refusal(min(self.failures.values(), default=math.inf), limit)
        return trial.traces

    def _stable(self, variant: Variant, method: Method, dt: float) -> float:
        """`dt`, or less, so that a whole number of stable steps reach the end."""
        t_end, stability = self.observation.t_end, Stability(*variant, method)
        if not stability.holds_at(dt / (1 if self.fixed.dt else MARGIN), count_steps(t_end, dt)):
            limit = stability.limit()
            if self.fixed.dt or not limit:
                raise InputError(
                    f"{method} is unstable at dt = {dt:.3g} on the {variant.space} that the "
                    f"tolerance needs: its limit there is {limit:.3g}. Leave the method open."
                )
            dt = min(dt, limit)
        return TimeGrid.spanning(0.0, t_end, dt).dt

    def _step_refusal(self, reachable: float) -> InputError:
        return self._refusal(
            reachable, f"the step dt = {self.fixed.dt:.3g}. Use a smaller one, or leave it open"
        )

    def _refusal(self, reachable: float, limit: str) -> InputError:
        best = f" About {min(reachable, 1):.1g} can be reached." if reachable < 1 else ""
        return InputError(
            f"A tolerance of {self.tolerance:g} is out of reach.{best} The limit is {limit}."
        )
