"""The whole error of a run that the user has set up."""

import dataclasses
import math
from contextlib import suppress

from jax.typing import DTypeLike

from ..._errors import positive_number, require_type, warn
from ..._jaxtools.values import float_type, require_concrete
from ..._linalg.options import LinearSolver
from ..._methods.base import Method
from ..._methods.splitting import PAPER
from ..._problem.problem import Problem
from ..._running.costs import Work
from ..._running.grid import TimeGrid
from ..._running.plan import Plan
from ..._running.planning import Options
from ..._running.saving import LAST_FIELDS, Save
from ..._space.detail import Feature
from ..._space.space import Space
from ..estimate import ErrorEstimate
from ..ladder import FAILURES, ROUND_OFF, Ladder, Reference
from ..quantity import Budget
from ..setup import Setup
from .observation import Observation, Traces
from .quantity import TraceQuantity, Trial
from .unresolved import survey

# The seconds that the better runs may take: these, and a share of the run's own.
_SECONDS, _SHARE = 4.0, 0.4
# The first of them, which finds the frequencies, may have this share of the seconds.
_FIRST_SHARE = 0.4
# A reference may be off by this share of the error that it measures, and at most by the second.
_MARGIN, _COARSEST = 0.2, 0.05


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
    dtype: DTypeLike | None = None,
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
    options = Options(linear_solver, float_type(dtype))
    plan = observation.plan(space, problem, grid, method, options, energy=False)
    estimator = Estimator(observation, plan, seconds, exact_polygon)
    estimate = estimator.judge(
        observation.of_run(plan), survey(space, problem, observation.activity)
    )
    for note in estimate.notes:
        warn(note)
    return estimate


class Estimator:
    """`prepare` needs nothing of the run, so it can work in another thread meanwhile."""

    def __init__(
        self, observation: Observation, plan: Plan, seconds: float | None, exact_polygon: bool
    ) -> None:
        base = Setup(observation.inputs.space, (observation.inputs.problem,))
        self._observation, self._method, self._dt = observation, plan.method, plan.grid.dt
        steps = (observation.t_end - observation.onset) / self._dt
        own = Work(base.size, plan.method, steps).seconds(plan.engine)
        seconds = (
            _SECONDS + _SHARE * own if seconds is None else positive_number("seconds", seconds)
        )
        self.quantity = TraceQuantity(observation)
        self._ladder = Ladder(base, self.quantity, seconds, exact_polygon)
        self._prepared, self._accuracy = False, math.inf
        self._settled: Trial | None = None  # on the same space, without the error of the steps
        self._reference: Reference[Trial] | None = None

    def prepare(self) -> None:
        ladder, self._prepared = self._ladder, True
        if ladder.obstacle is None and self._observation.complete:
            first = Budget(allowed := _FIRST_SHARE * ladder.budget.seconds)
            with suppress(*FAILURES):
                try:
                    self._settled = self.quantity.on(ladder.base, _COARSEST, first)
                finally:
                    ladder.budget.seconds -= allowed - first.seconds
                self._improve(self._predicted())

    def judge(self, traces: Traces, features: list[Feature]) -> ErrorEstimate:
        """`traces` are the run's, and `features` are from `survey`."""
        ladder, run = self._ladder, Trial(traces)
        if not self._prepared:
            self.prepare()
        doubtful = [each for each in features if each.doubtful and not each.integrated]
        notes = tuple(map(str, doubtful))
        if not self._observation.complete:
            reason = "the run is too long for its traces to be kept. Try a shorter one"
            return ErrorEstimate.unknown(ladder.obstacle or reason, notes)
        if self._settled is None:
            self.quantity.learn(traces)
        with suppress(*FAILURES):
            for _ in range(3 if ladder.obstacle is None else 0):
                known = self._reference
                error = self.quantity.distance(run, known.value) if known else self._predicted()
                if not self._accuracy > 2 * _MARGIN * error + ROUND_OFF:
                    break
                self._improve(error)
        if not traces.any() and self._reference is None and ladder.obstacle is None:
            return ErrorEstimate.unknown("nothing moves where it is measured", notes)
        time = self.quantity.content.time_error(self._method, self._dt)
        settled = self._settled if self._is_settled(max(time, ROUND_OFF)) else None
        estimate = ladder.judged(run, ladder.own, self._reference, settled, max(time, ROUND_OFF))
        # A reference integrates sources properly, but may miss other detail just as the run does.
        missed = any(self._reference is None or not each.is_source for each in doubtful)
        if missed and estimate.total < self.quantity.saturated:
            return ErrorEstimate.unknown("the mesh does not resolve the input", notes)
        return dataclasses.replace(estimate, notes=notes)

    def _predicted(self) -> float:
        ladder = self._ladder
        mesh = ladder.smooth_error(ladder.own) + ladder.singular_error(ladder.own)
        return math.hypot(mesh, self.quantity.content.time_error(self._method, self._dt))

    def _is_settled(self, time: float) -> bool:
        """Whether the run on the same space is good enough to measure an error in time so small."""
        trial = self._settled
        if trial is None or trial.method is None:
            return False
        return self.quantity.content.time_error(trial.method, trial.dt) <= 2 * _MARGIN * time

    def _improve(self, error: float) -> None:
        """Gets references for an error of about this size."""
        ladder, quantity = self._ladder, self.quantity
        accuracy = min(max(_MARGIN * error, ROUND_OFF), _COARSEST)
        if accuracy < self._accuracy:
            self._reference, self._accuracy = ladder.reference(ladder.own, accuracy), accuracy
        time = max(quantity.content.time_error(self._method, self._dt), ROUND_OFF)
        if not self._is_settled(time):
            content = quantity.content  # the reference's is the better
            self._settled = quantity.on(ladder.base, min(_MARGIN * time, accuracy), ladder.budget)
            quantity.content = content
