"""The one rule for the step: predict it from the waves, measure its error, and shorten it."""

import math
from collections.abc import Callable

from ..._errors import SimulationError
from ..._methods.base import Method
from ..._running.grid import count_steps
from ..._running.plan import Plan
from .frequencies import Content
from .observation import Observation

# A trial run may take this many steps times nodes, but at least the fewest steps.
_TRIAL_WORK, _FEWEST_TRIAL_STEPS = 4e7, 160
# Below this share of the first step, the mesh limits the accuracy.
_FINEST = 1 / 16
# The order shows only once two runs differ by less than this.
_ALIKE = 0.2


# A step that misses its target is shortened to this share of what the order asks for, to be sure.
_SAFETY = 0.9


def wave_step(observation: Observation, content: Content, method: Method, accuracy: float) -> float:
    """The longest step, within 3%, whose error in these waves is below `accuracy`."""
    high = (observation.t_end - observation.onset) / 4
    low = high if content.time_error(method, high) <= accuracy else 1e-9 * high
    while high > 1.03 * low:
        middle = math.sqrt(low * high)
        holds = content.time_error(method, middle) <= accuracy
        low, high = (middle, high) if holds else (low, middle)
    return low


def predicted_step(
    observation: Observation, content: Content, method: Method, accuracy: float
) -> float:
    """Also short enough for every strike, however brief or late."""
    dt = wave_step(observation, content, method, accuracy)
    return observation.activity.resolving_step(dt, method.order // 2, content.mean_omega, accuracy)


def shortened(dt: float, error: float, target: float, order: int) -> float:
    """For a step whose error was measured."""
    return _SAFETY * dt * (target / error) ** (1 / order)


def first_step(observation: Observation, method: Method) -> float:
    """Before any run has shown the waves: for all that the mesh and the sources can make."""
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
    step = max(finest, shortened(dt, error, target, method.order))
    return step, error * (step / dt) ** method.order
