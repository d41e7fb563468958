"""The method and the step of a case, chosen or checked before it runs."""

import dataclasses
import math
from functools import cache
from typing import Any, NamedTuple

from .._model.binding import bind
from .._model.problem import Problem
from .._stepping.accuracy import accurate_step, natural_step
from .._stepping.methods.base import Method
from .._stepping.planning import Plan, count_steps, fresh_course, plan
from .._stepping.stability import FALLBACKS, MARGIN, Stability
from .case import Case

# A method that needs a step below this share of the natural one is not worth keeping.
_USEFUL = (1, 1 / 2, 1 / 4)


class Choice(NamedTuple):
    method: Method
    dt: float
    reasons: list[str]


def method_keys(method: Any) -> dict[str, Any]:
    """As the [method] table would name it."""
    fields = dataclasses.asdict(method).items()
    return {"name": method._name, **{k: v for k, v in fields if v != getattr(type(method), k)}}


def as_toml(method: Method) -> str:
    keys = method_keys(method)
    name = keys.pop("name")
    return ", ".join([f'name = "{name}"', *(f"{k} = {str(v).lower()}" for k, v in keys.items())])


def plan_run(case: Case, problem: Problem, method: Method, t_end: float, dt: float) -> Plan:
    with case.document.at("time"):
        course = fresh_course(case.space._host, method, 0.0, t_end, dt)
    return plan(case.space, problem, course, case.save, case.linear_solver, case.dtype)


class Chooser:
    def __init__(self, case: Case, problem: Problem, t_end: float) -> None:
        self._case, self._problem, self._t_end = case, problem, t_end
        self._stability = cache(lambda method: Stability(case.space, problem, method))
        self.limit = cache(lambda method: self._stability(method).limit())

    def choose(self, accuracy: float = 5e-3) -> Choice:
        case, dt = self._case, self._case.tables.time.dt
        if dt != "auto":
            return self._at_given_step(self._t_end / self._steps(dt))
        model = bind(case.space, self._problem, case.dtype)
        natural, reasons = natural_step(case.space._host, model, self._t_end), []
        for method in FALLBACKS if case.method is None else [case.method]:
            stable = next(
                (f * natural for f in _USEFUL if self._holds(method, f * natural / MARGIN)), 0
            )
            if not stable and case.method is not None:
                stable = min(natural, self.limit(method))
            if stable:
                dt, error = self._refined(method, stable, accuracy)
                if dt == stable or self._holds(method, dt):
                    break
            if case.method is not None:
                raise self._refusal(method, natural, "method")
            reasons.append(f"{method} is unstable at useful steps, near dt = {natural:.3g}.")
        reasons.append(self._why(method, bool(reasons)))
        estimate = f"about {error:.2g} (relative)"
        if not math.isfinite(error):
            estimate = "unknown, since the trial runs failed. Check that the sources stay finite"
        reasons.append(f'dt = "auto": the error from time stepping is {estimate}.')
        return Choice(method, self._t_end / self._steps(dt), reasons)

    def _at_given_step(self, dt: float) -> Choice:
        named, reasons = self._case.method, list[str]()
        if named is not None:
            if not self._holds(named, dt):
                raise self._refusal(named, dt, "time.dt")
            return Choice(named, dt, [self._why(named, False)])
        for method in FALLBACKS:
            if self._holds(method, dt):
                break
            reasons.append(self._unstable(method, dt))
        return Choice(method, dt, [*reasons, self._why(method, bool(reasons))])

    def _why(self, method: Method, fallback: bool) -> str:
        if self._case.method is not None:
            return f"Using {method}, as the case asks."
        return f"Using {method}, {'' if fallback else 'from the paper, '}which is stable here."

    def _unstable(self, method: Method, dt: float) -> str:
        if limit := self.limit(method):
            return f"{method} is unstable at dt = {dt:.4g}: its limit here is {limit:.3g}."
        return f"{method} is unstable here however small the step: its limit is 0."

    def _refusal(self, method: Method, dt: float, key: str) -> Exception:
        working = [f"{{ {as_toml(m)} }}" for m in FALLBACKS if m != method and self._holds(m, dt)]
        smaller = "a smaller dt, or " if self.limit(method) else ""
        remedy = f"Use {smaller}a method that is stable at this step: {' or '.join(working)}."
        return self._case.document.error(key, f"{self._unstable(method, dt)} {remedy}")

    def _refined(self, method: Method, dt: float, accuracy: float) -> tuple[float, float]:
        def plan_for(t_end: float, dt: float) -> Plan:
            return plan_run(self._case, self._problem, method, t_end, dt)

        return accurate_step(plan_for, dt, self._t_end, len(self._case.space.points), accuracy)

    def _holds(self, method: Method, dt: float) -> bool:
        return self._stability(method).holds_at(dt, self._steps(dt))

    def _steps(self, dt: float) -> int:
        with self._case.document.at("time"):
            return count_steps(self._t_end, dt)
