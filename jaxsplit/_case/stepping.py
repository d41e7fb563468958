"""A case's method and step: handed to the library's chooser, and worded as keys."""

import dataclasses
from typing import Any, NamedTuple

from .._accuracy.estimate import ErrorEstimate
from .._accuracy.quantity import Quantity
from .._accuracy.setup import Rung
from .._accuracy.steady import Estimated, estimated
from .._accuracy.traces.chooser import Chooser, UnstableMethod
from .._accuracy.traces.observation import Observation
from .._accuracy.traces.quantity import lack_of_memory
from .._accuracy.traces.recommend import Recommendation, recommend, recommended_again
from .._methods import by_name
from .._methods.base import Method
from .._problem.problem import Problem
from .._running.costs import Size
from .._running.plan import Plan
from .._running.planning import work_of
from .._space.detail import Feature
from .._space.space import Space, discretize
from .case import Case
from .document import ARGUMENT_KEYS


def method_keys(method: Any) -> dict[str, Any]:
    """As the [method] table would name it."""
    fields = dataclasses.asdict(method).items()
    return {"name": method.name, **{k: v for k, v in fields if v != getattr(type(method), k)}}


def as_toml(method: Method) -> str:
    keys = method_keys(method)
    name = keys.pop("name")
    return ", ".join([f'name = "{name}"', *(f"{k} = {str(v).lower()}" for k, v in keys.items())])


class Setting(NamedTuple):
    """How a case is run."""

    space: Space
    problem: Problem
    observation: Observation
    plan: Plan
    reasons: list[str]
    refinements: float = 0
    gradings: int = 0
    verified: ErrorEstimate | None = None


def settle(case: Case) -> Setting:
    """By `[accuracy]` if it has a tolerance, and else on the case's own mesh and degree."""
    if (tolerance := case.tables.accuracy.tolerance) is None:
        space = case.space.resolving(case.problem, case.t_end)
        chooser = chooser_of(case, space, case.problem, case.t_end)
        method, dt, reasons = choose(case, chooser)
        with case.document.at("time"):
            return Setting(
                space, case.problem, chooser.observation, chooser.plan(method, dt), reasons
            )

    found = recommended(case, case.problem, case.t_end)
    chooser = chooser_of(case, found.space, found.problem, case.t_end)
    halved = f" on the mesh refined {found.refinements} time(s)" * (found.refinements > 0)
    if found.refinements and found.space.mesh._remeshed:
        halved = f" on a mesh with h = {found.space.mesh.h:.3g}"
    halved += ", graded towards its corners and the like" * bool(found.gradings)
    reason = (
        f"For a tolerance of {tolerance:g}: degree {found.space.degree}{halved}, and "
        f"{found.method}."
    )
    plan = chooser.plan(found.method, found.dt)
    if lack := lack_of_memory(Size.of(found.space.mesh, found.space.degree)):
        seconds = work_of(chooser.observation.inputs, found.method, plan.grid.last).soonest()
        reason += f" {lack} The run takes about {seconds:.0f} s."
    return Setting(
        found.space,
        found.problem,
        chooser.observation,
        plan,
        [reason],
        found.refinements,
        found.gradings,
        found.error,
    )


def recommended(case: Case, problem: Problem, t_end: float) -> Recommendation:
    mesh, accuracy = case.tables.mesh, case.tables.accuracy
    options: dict[str, Any] = {"seconds": accuracy.seconds} if accuracy.seconds else {}
    with case.document.at("accuracy.tolerance"):
        return recommend(
            case.body,
            problem,
            t_end,
            accuracy.tolerance or 0.0,
            save=case.save,
            method=case.method,
            degree=mesh.degree if "degree" in mesh.model_fields_set else None,
            dt=_given_step(case),
            **case.boundary,
            linear_solver=case.linear_solver,
            dtype=case.dtype,
            exact_polygon=accuracy.exact_polygon,
            **options,
        )


def settle_again(case: Case, record: dict[str, Any]) -> Setting:
    """As the record of an earlier run of this case says."""
    space, problem, keys = case.space, case.problem, dict(record["method"])
    if (tolerance := case.tables.accuracy.tolerance) is not None:
        space = discretize(case.body, space.degree, **case.boundary)
        observation = Observation(space, problem, case.t_end, case.save, float)
        rung = Rung(record["degree"], record["refinements"], record.get("gradings", 0))
        given = case.tables.accuracy.exact_polygon, case.tables.mesh.surface_degree
        space, (problem,) = recommended_again(observation, rung, tolerance, *given)
    elif record.get("integrated"):
        space = space.resolving(problem, case.t_end)
    chooser = chooser_of(case, space, problem, case.t_end)
    plan = chooser.plan(by_name()[keys.pop("name")](**keys), record["dt"])
    return Setting(space, problem, chooser.observation, plan, record["reasons"])


def in_case_terms(feature: Feature) -> str:
    return ARGUMENT_KEYS.get(feature.name, feature.name) + str(feature).removeprefix(feature.name)


def _given_step(case: Case) -> float | None:
    return None if case.tables.time.dt == "auto" else case.tables.time.dt


def chooser_of(case: Case, space: Space, problem: Problem, t_end: float) -> Chooser:
    return Chooser(space, problem, t_end, case.method, case.save, case.options)


def choose(case: Case, chooser: Chooser, accuracy: float = 5e-3) -> tuple[Method, float, list[str]]:
    """The library's choice, with its refusals in the file's terms."""
    dt = _given_step(case)
    with case.document.at("time"):
        try:
            return chooser.choose(dt, accuracy)
        except UnstableMethod as refusal:
            stable = " or ".join(f"{{ {as_toml(method)} }}" for method in refusal.stable)
            message = f"{refusal.opening} at this step: {stable}."
            raise case.document.error("method" if dt is None else "time.dt", message) from None


def free_to_change(case: Case) -> list[str]:
    """Of the space, what the case leaves open."""
    return ["mesh"] if "degree" in case.tables.mesh.model_fields_set else ["degree", "mesh"]


def steady(case: Case, quantity: Quantity[Any]) -> Estimated[Any]:
    """A result in the frequency domain, with its error. A tolerance refines what is left open."""
    accuracy, space, problem = case.tables.accuracy, case.space, case.steady_problem
    if accuracy.tolerance is not None and case.tables.mesh.map is not None:
        space = discretize(case.body, space.degree, **case.boundary)
    options = free_to_change(case), accuracy.seconds, accuracy.exact_polygon, accuracy.estimate
    with case.document.at("accuracy.tolerance" if accuracy.tolerance else ""):
        return estimated(quantity, space, problem, accuracy.tolerance, *options)
