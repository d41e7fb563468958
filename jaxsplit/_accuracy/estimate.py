"""The whole error of a run, by comparing it with better ones."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

from jaxtyping import PyTree

from .._choosing.observation import Observation, Traces
from .._errors import InputError, positive_number, require_type, warn
from .._jaxtools.values import float_type, require_concrete
from .._linalg.options import LinearSolver
from .._methods.base import Method
from .._methods.splitting import PAPER
from .._problem.problem import Problem
from .._running.costs import Size, Work
from .._running.grid import TimeGrid
from .._running.plan import Plan
from .._running.planning import Options, make_plan
from .._running.saving import LAST_FIELDS, Save
from .._space.space import Space
from .features import Feature, survey
from .obstacles import polygon_drift, sensor_on_source
from .study import Study, Trial

# An error above this gets a warning from the command.
DOUBTFUL = 0.05
# The seconds that the better runs may take: these, and a share of the run's own.
_SECONDS, _SHARE = 4.0, 0.4
# A reference may be off by this share of the error that it measures.
_MARGIN = 0.2
_ROUND_OFF, _COARSEST = 1e-12, 0.05
# Beyond this, a run is wrong, and it does not matter how much.
_WRONG = 0.4
# A better run can fail where the run does not, as on a curved cell that folds. Then there is none.
_FAILURES = InputError, RuntimeError, MemoryError


@dataclass(frozen=True)
class ErrorEstimate:
    """Relative L² errors over time of the worst sensor; without sensors, of the field.

    Attributes:
        total: Of the run against the exact solution. NaN if it is unknown.
        mesh, time: What the elements alone, and the steps alone, would cause. They can cancel.
        basis: How it was found, or why it is unknown.
        notes: Input that the mesh does not resolve, one sentence each.
    """

    total: float
    mesh: float
    time: float
    basis: str
    notes: tuple[str, ...] = ()

    @classmethod
    def unknown(cls, reason: str, notes: tuple[str, ...] = ()) -> "ErrorEstimate":
        return cls(math.nan, math.nan, math.nan, reason, notes)

    def __str__(self) -> str:
        if math.isnan(self.total):
            return f"unknown: {self.basis}"
        return f"{percent(self.total)} (mesh {percent(self.mesh)}, time step {percent(self.time)})"


def percent(share: float) -> str:
    if math.isnan(share):
        return "unknown"
    return f"{share:.1e}" if share < 1e-4 else f"{100 * share:.{2 if share < 0.995 else 3}g}%"


def estimate_error(
    space: Space,
    problem: Problem,
    t_end: float,
    dt: float,
    *,
    method: Method = PAPER,
    save: Save = LAST_FIELDS,
    linear_solver: LinearSolver = None,
    seconds: float | None = None,
    exact_polygon: bool = False,
) -> ErrorEstimate:
    """The error of `solve` with the same arguments, usually within a factor 3. Not traceable.

    Args:
        seconds: About how long the better runs may take, beside the run itself. By default a few
            seconds, and more for a long run. Without them the error is predicted from dispersion.
        exact_polygon: The body really has the mesh's many flat facets. By default, facets at
            shallow angles are taken to approximate a curve, and that counts as an error.
    """
    require_concrete("estimate_error", (problem, save))
    grid = TimeGrid.spanning(0.0, positive_number("t_end", t_end), dt)
    require_type("save", save, Save, "Save(sensors=[[0.0, 0.0]])")
    observation = Observation(space, problem, grid.t_end, save, float_type())
    plan = make_plan(
        space, problem, grid, method, observation.save, Options(linear_solver), interpolated=True
    )
    estimator = Estimator(space, problem, observation, plan, seconds, exact_polygon)
    estimate = estimator.judge(
        observation.of_run(plan), survey(space, problem, observation.activity)
    )
    for note in estimate.notes:
        warn(note)
    return estimate


def beyond_reference(study: Study, measured: float, degree: int, halvings: int = 0) -> float:
    """The error of elements that differ by `measured` from those of one more degree.

    If dispersion explains little of it, something is not smooth, and convergence is slow.
    """
    smooth = measured <= 3 * study.dispersion.error(study.content, degree, halvings)
    return measured / (1 - (0.1 if smooth else min(0.6, (degree / (degree + 1)) ** 2.5)))


class Estimator:
    """`prepare` needs nothing of the run, so it can work in another thread meanwhile."""

    def __init__(
        self,
        space: Space,
        problem: Problem,
        observation: Observation,
        plan: Plan,
        seconds: float | None = None,
        exact_polygon: bool = False,
    ) -> None:
        self.study = study = Study(space, problem, observation)
        self._method, self._dt, self._exact_polygon = plan.method, plan.grid.dt, exact_polygon
        steps = (observation.t_end - observation.onset) / self._dt
        own = Work(study.base.size, plan.method, steps).seconds(plan.engine)
        study.seconds = (
            _SECONDS + _SHARE * own if seconds is None else positive_number("seconds", seconds)
        )
        self._obstacle = sensor_on_source(space._host, problem, observation)
        self._prepared, self._accuracy = False, math.inf
        self._in_time: Traces | None = None  # on the same space, without the error of the steps
        self._reference: Traces | None = None
        self._remeshed = False

    def prepare(self) -> None:
        study, self._prepared = self.study, True
        if self._obstacle is None and study.observation.complete:
            # The first run is also the one that finds out the frequencies.
            with suppress(*_FAILURES):
                if trial := self._within(0.4, lambda: study.settled(study.base, _COARSEST)):
                    self._improve(_MARGIN * math.hypot(*self._predicted()), trial)

    def judge(self, traces: Traces, features: list[Feature]) -> ErrorEstimate:
        """`traces` are the run's, and `features` are from `survey`."""
        study, observation = self.study, self.study.observation
        if not self._prepared:
            self.prepare()
        doubtful = [each for each in features if each.doubtful and not each.integrated]
        notes = tuple(map(str, doubtful))
        if self._obstacle is None and not observation.complete:
            self._obstacle = "the run is too long for its traces to be kept. Try a shorter one"
        if self._obstacle is not None:
            return ErrorEstimate.unknown(self._obstacle, notes)
        if self._in_time is None:
            study.learn(traces)
        for _ in range(3):
            reference = self._reference
            wanted = (
                math.hypot(*self._predicted())
                if reference is None
                else observation.error(traces, reference)
            )
            with suppress(*_FAILURES):
                if self._accuracy > 2 * _MARGIN * wanted and self._improve(_MARGIN * wanted):
                    continue
            break

        total, mesh, time, basis = self._compared(traces)
        if math.isnan(total) or not (traces.any() or self._reference is not None):
            return ErrorEstimate.unknown("nothing moves where it is measured", notes)
        # A reference integrates sources properly, but may miss other detail just as the run does.
        if total < _WRONG and any(self._reference is None or not f.is_source for f in doubtful):
            return ErrorEstimate.unknown("the mesh does not resolve the input", notes)
        polygon = (
            0.0
            if self._exact_polygon
            else study.content.error(polygon_drift(study.base.space.mesh))
        )
        total, mesh, time = (
            max(x, _ROUND_OFF)
            for x in (math.hypot(total, polygon), math.hypot(mesh, polygon), time)
        )
        return ErrorEstimate(total, mesh, time, basis, notes)

    def _compared(self, traces: Traces) -> tuple[float, float, float, str]:
        study = self.study
        error = self.study.observation.error
        degree = self.study.base.space.degree
        mesh, time = self._predicted()
        if self._in_time is not None:
            time = error(traces, self._in_time)
        if self._reference is None:
            # The elements speed waves up and the steps slow them, but they never cancel fully.
            total = math.hypot(mesh - time, 0.4 * math.sqrt(mesh * time))
            return total, mesh, time, "predicted from the dispersion of the waves at the sensors"
        total = error(traces, self._reference)
        if self._in_time is not None:
            mesh = error(self._in_time, self._reference)
        elif time < total / 2:
            mesh = total
        if self._remeshed:
            return total, mesh, time, "compared with a run of high order on another mesh"
        unseen = beyond_reference(study, mesh, degree) - mesh if mesh < _WRONG else 0
        return total + unseen, mesh + unseen, time, f"compared with a run of degree {degree + 1}"

    def _predicted(self) -> tuple[float, float]:
        study = self.study
        mesh = study.dispersion.error(study.content, study.base.space.degree)
        return mesh, study.content.time_error(self._method, self._dt)

    def _improve(self, accuracy: float, first: Trial | None = None) -> bool:
        """Whether there was time for a reference of this accuracy."""
        study, accuracy = self.study, min(max(accuracy, _ROUND_OFF), _COARSEST)
        degree = study.base.space.degree + 1
        if first is not None:
            self._in_time = first.traces
        if accuracy >= self._accuracy:
            return False
        higher = study.cheapest(Size.of(study.base.space.mesh, degree), accuracy)[0]
        remeshed = study.remeshed(accuracy, max(higher, 1.0))
        if remeshed is not None:
            self._reference, self._remeshed = remeshed[0], True
        elif higher <= study.seconds and (
            trial := study.settled(study.variant(degree, 0, accuracy), accuracy)
        ):
            self._reference, self._remeshed = trial.traces, False
        else:
            return False
        self._accuracy = accuracy

        # The steps' share needs a finer run on the same space, unless the first was fine enough.
        wanted = min(max(_MARGIN * self._predicted()[1], _ROUND_OFF), accuracy)
        if first is None or study.content.time_error(first.method, first.dt) > wanted:
            content, trial = study.content, study.settled(study.base, wanted)
            self._in_time, study.content = trial and trial.traces, content
        return True

    def _within(self, share: float, work: Callable[[], PyTree]) -> PyTree:
        """Lets `work` have only a share of the seconds that are left."""
        kept = (1 - share) * self.study.seconds
        self.study.seconds -= kept
        try:
            return work()
        finally:
            self.study.seconds += kept
