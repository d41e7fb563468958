"""From the arguments of `solve` to a `Plan`."""

from jax.typing import DTypeLike

from .._errors import require_type
from .._linalg.options import LinearSolver
from .._methods.base import Method
from .._methods.crank_nicolson import CrankNicolson
from .._operators.binding import bind
from .._problem.problem import Problem
from .._running.grid import TimeGrid
from .._running.plan import Plan
from .._running.saving import LAST_FIELDS, Recorder, Save
from .._space.space import Space
from .solver import choose_inverters


def require_method(method: object) -> None:
    require_type("method", method, Method, "Splitting() or CrankNicolson()")


def make_plan(
    space: Space,
    problem: Problem,
    grid: TimeGrid,
    method: Method,
    save: Save = LAST_FIELDS,
    linear_solver: LinearSolver = None,
    dtype: DTypeLike = float,
    interpolated: bool = False,
) -> Plan:
    """If `interpolated`, the samples also give the sensors between the steps."""
    require_method(method)
    discrete = bind(space, problem, dtype)
    recorder = Recorder.of(space._host, save, method, dtype, interpolated)
    main, start, name = choose_inverters(space._host, discrete, method, grid.dt, linear_solver)
    if grid.last <= method.start_steps:
        method, main = CrankNicolson(), start
        name = "direct" if start.fronts else "cg" if discrete.system.symmetric else "bicgstab"
    return Plan(discrete, main, start, recorder, grid, method, name)
