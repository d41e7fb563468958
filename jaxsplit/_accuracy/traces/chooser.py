"""The method and the step of a run, chosen or checked before it starts."""

import math
from functools import cache

from ..._errors import InputError
from ..._methods.base import Method
from ..._methods.candidates import FALLBACKS
from ..._problem.problem import Problem
from ..._running.grid import TimeGrid, count_steps
from ..._running.plan import Plan
from ..._running.planning import Options
from ..._running.saving import Save
from ..._running.stability import MARGIN, Stability
from ..._space.space import Space
from .observation import Observation
from .steps import accurate_step, first_step

# A method that needs a step below this share of the natural one is not worth keeping.
_USEFUL = (1, 1 / 2, 1 / 4)
_TRIAL_STEPS = 800


class UnstableMethod(InputError):
    """A named method cannot run at the step. The methods in `stable` can."""

    def __init__(self, cause: str, limit: float, stable: list[Method]) -> None:
        self.stable = stable
        self.opening = f"{cause} Use {'a smaller dt, or ' if limit else ''}a method that is stable"
        super().__init__(f"{self.opening} at this step: {' or '.join(map(str, stable))}.")


class Chooser:
    """Without a `method`, it takes the first of `FALLBACKS` that is stable."""

    def __init__(
        self,
        space: Space,
        problem: Problem,
        t_end: float,
        method: Method | None,
        save: Save,
        options: Options,
    ) -> None:
        self._space, self._problem, self._t_end, self._named = space, problem, t_end, method
        self._options = options
        self.observation = Observation(space, problem, t_end, save, float)
        self._stability = cache(lambda method: Stability(space, problem, method))
        self.limit = cache(lambda method: self._stability(method).limit())

    def plan(self, method: Method, dt: float, t_end: float | None = None) -> Plan:
        """A run that records what `observation` needs."""
        grid = TimeGrid.spanning(0.0, t_end or self._t_end, dt)
        return self.observation.plan(self._space, self._problem, grid, method, self._options)

    def choose(self, dt: float | None, accuracy: float = 5e-3) -> tuple[Method, float, list[str]]:
        """With the reasons. An open `dt` gets a relative error in time of about `accuracy`."""
        if dt is not None:
            return self._at_given_step(self._t_end / count_steps(self._t_end, dt))
        named, reasons = self._named, []
        for method in FALLBACKS if named is None else [named]:
            natural = first_step(self.observation, method)
            stable = next(
                (f * natural for f in _USEFUL if self._holds(method, f * natural / MARGIN)), 0
            )
            if not stable and named is not None:
                stable = min(natural, self.limit(method))
            if stable:
                step, error = self._refined(method, stable, accuracy)
                # Far below a stable step, only a light surface is unstable, and that shows soon.
                enough = _TRIAL_STEPS if step < stable / 2 else math.inf
                if step == stable or self._holds(method, step, enough):
                    break
            if named is not None:
                raise self._refusal(method, natural)
            reasons.append(f"{method} is unstable at useful steps, near dt = {natural:.3g}.")
        reasons.append(self._why(method, bool(reasons)))
        estimate = f"about {error:.2g} (relative)"
        if math.isinf(error):
            estimate = "unknown, since the trial runs failed. Check that the sources stay finite"
        elif not error > 0:
            estimate = "unknown, since nothing moved in the trial runs"
        reasons.append(f'dt = "auto": the step is chosen for an error in time that is {estimate}.')
        return (method, self._t_end / count_steps(self._t_end, step), reasons)

    def _at_given_step(self, dt: float) -> tuple[Method, float, list[str]]:
        named, reasons = self._named, list[str]()
        if named is not None:
            if not self._holds(named, dt):
                raise self._refusal(named, dt)
            return (named, dt, [self._why(named, False)])
        for method in FALLBACKS:
            if self._holds(method, dt):
                break
            reasons.append(self._unstable(method, dt))
        return (method, dt, [*reasons, self._why(method, bool(reasons))])

    def _why(self, method: Method, fallback: bool) -> str:
        if self._named is not None:
            return f"Using {method}, as asked."
        return f"Using {method}, {'' if fallback else 'from the paper, '}which is stable here."

    def _unstable(self, method: Method, dt: float) -> str:
        if limit := self.limit(method):
            return f"{method} is unstable at dt = {dt:.4g}: its limit here is {limit:.3g}."
        return f"{method} is unstable here however small the step: its limit is 0."

    def _refusal(self, method: Method, dt: float) -> UnstableMethod:
        stable = [other for other in FALLBACKS if other != method and self._holds(other, dt)]
        return UnstableMethod(self._unstable(method, dt), self.limit(method), stable)

    def _refined(self, method: Method, dt: float, accuracy: float) -> tuple[float, float]:
        return accurate_step(
            lambda end, dt: self.plan(method, dt, end), self.observation, dt, accuracy
        )

    def _holds(self, method: Method, dt: float, steps: float = math.inf) -> bool:
        return self._stability(method).holds_at(dt, min(steps, count_steps(self._t_end, dt)))
