"""From the arguments of `solve` to a `Job` for the devices."""

import math
from typing import Any, NamedTuple

import numpy as np

from .. import _limits
from .._errors import InputError, positive_number, require_type
from .._model.binding import bind
from .._model.problem import Problem
from .._space.discretisation import Discretisation
from .._space.space import Space
from .failure import Diagnosis
from .methods.base import Method
from .methods.crank_nicolson import CrankNicolson
from .saving import Recorder, Save
from .solution import Course
from .solver_choice import Solvers, choose_solvers
from .stepper import Clock, Job


class Plan(NamedTuple):
    job: Job
    course: Course
    diagnosis: Diagnosis


def count_steps(span: float, dt: Any) -> int:
    """⌈span / dt⌉, forgiving round-off in the quotient."""
    quotient = span / positive_number("dt", dt)
    if quotient > _limits.STEPS:
        raise InputError(
            f"A time of {span:g} in steps of dt = {dt:g} would take {quotient:.3g} steps; the "
            f"limit is {_limits.STEPS:.0e}. Use a larger dt or an earlier end."
        )
    return max(1, math.ceil(quotient * (1 - 1e-12) - 1e-9))


def require_method(method: Any) -> None:
    require_type("method", method, Method, "Splitting() or CrankNicolson()")


def fresh_course(
    host: Discretisation, method: Method, t_start: float, t_end: float, dt: Any
) -> Course:
    require_method(method)
    steps = count_steps(t_end - t_start, dt)
    return Course(host, method, t_start, (t_end - t_start) / steps, 0, steps, t_end)


def plan(
    space: Space, problem: Problem, course: Course, save: Save, linear_solver: Any, dtype: Any
) -> Plan:
    model, method = bind(space, problem, dtype), course.method
    recorder = Recorder.of(course.host, save, dtype)
    solvers, name = choose_solvers(course.host, model, method, course.dt, linear_solver)
    if course.last <= method._start_steps:
        method, solvers = CrankNicolson(), Solvers(solvers.start, solvers.start)
        name = "direct" if solvers.start.fronts else "cg" if model.system.symmetric else "bicgstab"
    clock = Clock(
        np.asarray(course.origin, dtype), np.asarray(course.dt, dtype), np.int32(course.last)
    )
    diagnosis = Diagnosis(method, course.origin, course.dt, model.system.forcing.nonlinear, name)
    return Plan(
        Job(model, solvers, recorder, clock, method), course._replace(method=method), diagnosis
    )
