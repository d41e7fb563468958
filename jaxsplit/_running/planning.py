"""From the arguments of `solve` to a `Plan`."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

from .._errors import InputError, require_type
from .._jaxtools.values import is_concrete
from .._linalg.options import Chebyshev, LinearSolver
from .._methods.base import Method
from .._methods.crank_nicolson import CrankNicolson
from .._operators.binding import Inputs
from .._problem.problem import Problem
from .._space.space import Space
from .costs import Size, Work, choose_engine
from .grid import TimeGrid
from .plan import Plan
from .saving import LAST_FIELDS, Recorder, Save
from .solver import choose_inverters


def require_method(method: object) -> None:
    require_type("method", method, Method, "Splitting() or CrankNicolson()")


def needs_surface_mass(inputs: Inputs, method: Method) -> bool:
    """Whether the method solves on the surface alone, and part of that is known to be massless."""
    rho = inputs.materials.surface.rho
    alone = "surface" in method.blocks and inputs.space._base.surface.free.any()
    return bool(alone and is_concrete(rho) and (np.asarray(rho) == 0).any())


def work_of(inputs: Inputs, method: Method, steps: float) -> Work:
    host, forcing = inputs.space._base, inputs.forcing
    signals = len(forcing.points.signals) if forcing.points else 0
    sources = signals + sum(map(forcing.uses_time, ("bulk", "surface")))
    # The monitor asks each again, and a motion for both ends of the step.
    calls = 2 * sources + 3 * len(forcing.motions)
    return Work(Size.of(host.mesh, host.degree), method, steps, forcing.nonlinear, calls)


class Options(NamedTuple):
    """What users may say of how a run is computed."""

    linear_solver: LinearSolver = None
    dtype: DTypeLike = float
    engine: str = "auto"


DEFAULTS = Options()


def make_plan(
    space: Space,
    problem: Problem,
    grid: TimeGrid,
    method: Method,
    save: Save = LAST_FIELDS,
    options: Options = DEFAULTS,
    interpolated: bool = False,
    whole: bool = False,
    start: PyTree = None,
    onset: float = 0.0,
) -> Plan:
    """If `interpolated`, the samples also give the sensors between the steps.

    A plan for `run_whole`, from any `start`, is `whole`: each length of it is compiled anew.
    Before the `onset`, a `Run` rests, and its steps cost nothing.
    """
    require_method(method)
    inputs = Inputs.of(space, problem, options.dtype)
    if needs_surface_mass(inputs, method):
        raise InputError(
            f"{method} is unstable on a surface with rho = 0, however small the step. Use "
            "Splitting(sequential=True, implicit_layer=True), CrankNicolson() or Gauss()."
        )
    host, steps = space._host, grid.last - grid.first
    recorder = Recorder.of(host, save, method, options.dtype, interpolated)
    traced = inputs.traced or not is_concrete((recorder, save.times, start))
    work, wanted = work_of(inputs, method, max(1, steps - onset / grid.dt)), options.engine
    if wanted == "auto" and isinstance(options.linear_solver, Chebyshev):
        wanted = "jax"  # only that engine has the polynomial
    program = method, inputs.dtype, (steps, save.every) if whole else None
    discrete = inputs.bound(choose_engine(wanted, host, traced, program, work))
    main, starting, name = choose_inverters(host, discrete, work, grid.dt, options.linear_solver)
    if grid.last <= method.start_steps:
        method, main = CrankNicolson(), starting
        name = "direct" if main.fronts else "cg" if discrete.system.symmetric else "bicgstab"
    return Plan(discrete, main, starting, recorder, grid, method, name)
