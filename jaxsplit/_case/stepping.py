"""A case's method and step: handed to the library's chooser, and worded as keys."""

import dataclasses
from typing import Any

from .._choosing.chooser import Choice, Chooser, UnstableMethod
from .._choosing.planning import make_plan
from .._methods.base import Method
from .._problem.problem import Problem
from .._running.grid import TimeGrid
from .._running.plan import Plan
from .case import Case


def method_keys(method: Any) -> dict[str, Any]:
    """As the [method] table would name it."""
    fields = dataclasses.asdict(method).items()
    return {"name": method.name, **{k: v for k, v in fields if v != getattr(type(method), k)}}


def as_toml(method: Method) -> str:
    keys = method_keys(method)
    name = keys.pop("name")
    return ", ".join([f'name = "{name}"', *(f"{k} = {str(v).lower()}" for k, v in keys.items())])


def plan_run(case: Case, method: Method, dt: float) -> Plan:
    with case.document.at("time"):
        grid = TimeGrid.spanning(0.0, case.t_end, dt)
    options = case.save, case.linear_solver, case.dtype
    return make_plan(case.space, case.problem, grid, method, *options, interpolated=True)


def chooser_of(case: Case, problem: Problem, t_end: float) -> Chooser:
    options = case.method, case.save, case.linear_solver, case.dtype
    return Chooser(case.space, problem, t_end, *options)


def choose(case: Case, chooser: Chooser, accuracy: float = 5e-3) -> Choice:
    """The library's choice, with its refusals in the file's terms."""
    dt = None if case.tables.time.dt == "auto" else case.tables.time.dt
    with case.document.at("time"):
        try:
            return chooser.choose(dt, accuracy)
        except UnstableMethod as refusal:
            stable = " or ".join(f"{{ {as_toml(method)} }}" for method in refusal.stable)
            message = f"{refusal.opening} at this step: {stable}."
            raise case.document.error("method" if dt is None else "time.dt", message) from None
