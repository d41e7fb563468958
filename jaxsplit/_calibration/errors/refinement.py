"""The next space and step, for a fit whose bias is above its standard error."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._accuracy.variants import finer_for_all
from ..._limits import device_memory
from ..._linalg.options import Chebyshev
from ..._methods.base import Method
from ..._methods.gauss import Gauss
from ..._problem.problem import Problem
from ..._running.costs import Size
from ..._space.space import HIGHEST_DEGREE, Space
from ..fitting.entries import COEFFICIENTS
from ..fitting.objective import Objective
from .bias import Bias, better_steps

REFINABLE = ("degree", "mesh", "dt")


class FitSetting(NamedTuple):
    space: Space
    problem: Problem | Sequence[Problem]  # with the starting values
    method: Method | None
    dt: float | None


def refined(
    setting: FitSetting, objective: Objective, bias: Bias, allowed: set[str]
) -> FitSetting | None:
    """`None` if the bias is small enough, or if nothing that is `allowed` would lessen it."""
    if bias.excess(bias.total).max() <= 1:
        return None
    (space, problem, method, dt), predictor = setting, objective.predictor
    by_mesh, by_step = (bias.excess(x).max() for x in (bias.total - bias.time, bias.time))
    shaped = [u.path for u in objective.unknowns.by_name.values() if u.shape]
    degree, halvings = space.degree, 0
    # Unknowns per node or cell must keep their number.
    if by_mesh > 0.5 and not any(path.startswith(("u0", "v0")) for path in shaped):
        if "degree" in allowed and degree < HIGHEST_DEGREE[space.mesh.dim]:
            degree = min(degree + 1 + (by_mesh > 10), HIGHEST_DEGREE[space.mesh.dim])
        elif "mesh" in allowed and not any(path.startswith(COEFFICIENTS) for path in shaped):
            halvings = 1
    if predictor.steps and "dt" in allowed:
        fits = (
            Size.of(space.mesh, degree, halvings).bytes(Gauss().factorisations)
            < device_memory() / 2
        )
        iterated = isinstance(predictor.computing.linear_solver, Chebyshev)
        if method is None and fits and space._host.devices is None and not iterated:
            method, dt = better_steps(predictor.method, predictor.dt)
        elif by_step > 0.5:
            dt = predictor.dt * float(
                np.clip((0.3 / by_step) ** (1 / predictor.method.order), 0.1, 0.8)
            )
    if (degree, halvings) != (space.degree, 0):
        given = [problem] if isinstance(problem, Problem) else problem
        space, problems = finer_for_all(space, given, degree, halvings)
        problem = problems[0] if isinstance(problem, Problem) else problems
    elif by_step <= 0.5 or dt == setting.dt:
        return None
    return FitSetting(space, problem, method, dt)
