"""A step that is accurate: a guess from the mesh and the sources, corrected by trial runs."""

import math
from collections.abc import Callable

from .._errors import SimulationError
from .._methods.base import Method
from .._running.grid import count_steps
from .._running.plan import Plan
from .content import Content
from .observation import Observation

# A trial run may take this many steps times nodes, but at least the fewest steps.
_TRIAL_WORK, _FEWEST_TRIAL_STEPS = 4e7, 160
# Below this share of the first step, the mesh limits the accuracy.
_FINEST = 1 / 16
# The order shows only once two runs differ by less than this.
_ALIKE = 0.2


def first_step(observation: Observation, method: Method) -> float:
    """Short enough for every strike, however brief or late."""
    activity, stages = observation.activity, method.order // 2
    dt = observation.natural_step * (1 if stages == 1 else 2 * stages)
    return activity.resolving_step(min(dt, observation.t_end / 8), stages, activity.omega, 0.03)


def accurate_step(
    plan_for: Callable[[float, float], Plan], observation: Observation, dt: float, target: float
) -> tuple[float, float]:
    """A step of at most `dt` whose relative error in time is about `target`, and that estimate.

    `plan_for(t_end, dt)` plans a run. Where whole trial runs cost too much, they end some time
    after the body starts to move, and the error is taken to grow in proportion to time.
    """
    beginning, t_end = observation.activity.beginning, observation.t_end
    nodes = len(observation.inputs.space.points)
    finest, longest = _FINEST * dt, max(_FEWEST_TRIAL_STEPS, _TRIAL_WORK / nodes)
    while True:
        end = min(t_end, max(beginning + longest * dt, observation.t[64]))
        plans = [plan_for(end, end / (k * count_steps(end, dt))) for k in (1, 2)]
        try:
            coarse, fine = map(observation.of_run, plans)
            break
        except SimulationError:
            if dt <= finest:
                return dt, math.inf
            dt = max(finest, dt / 4)
    method, growth = plans[0].method, (t_end - beginning) / (end - beginning)
    seen = observation.error(coarse, fine) / (1 - 0.5**method.order)
    if math.isnan(seen):
        return dt, math.nan
    error = growth * seen * (dt / plans[0].grid.dt) ** method.order
    if seen > _ALIKE:
        # The error has saturated. Predict it from the frequencies, where it is still small.
        predicted = Content.of(observation, fine).time_error(method, finest)
        error = max(error, growth * predicted * (dt / finest) ** method.order)
    if error <= target:
        return dt, error
    step = max(finest, 0.95 * dt * (target / error) ** (1 / method.order))
    return step, error * (step / dt) ** method.order
