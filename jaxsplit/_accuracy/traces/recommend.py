"""The call that asks for a tolerance."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from jax.typing import DTypeLike

from ..._errors import InputError, SimulationError, positive_number, require_type
from ..._jaxtools.values import float_type, require_concrete
from ..._linalg.options import Chebyshev, LinearSolver
from ..._mesh.mesh import Mesh
from ..._methods.base import Method
from ..._methods.candidates import accurate_methods
from ..._problem.problem import Problem
from ..._running.grid import TimeGrid, count_steps
from ..._running.planning import Options, require_method
from ..._running.saving import LAST_FIELDS, Save
from ..._running.stability import MARGIN, Stability
from ..._space.space import Space, discretize
from ..._types import Part
from ..estimate import ErrorEstimate
from ..ladder import ROUND_OFF, Ladder
from ..quantity import OutOfTime
from ..setup import Rung, Setup
from ..tolerance import LONGEST, REFERENCE_SHARE, SPACE, Met, Search, checked_tolerance, refusal
from .observation import Observation
from .quantity import TraceQuantity, Trial
from .steps import predicted_step, shortened

# Of the tolerance: what the steps of the user's run may use.
_TIME_SHARE = 0.2
_SHORTENINGS = 4
# Over a few thousand steps, round-off in single precision adds up to about this.
_FINEST_IN_FLOAT32 = 1e-3


@dataclass(frozen=True)
class Recommendation:
    """The arguments for `solve`.

    Attributes:
        space, method, dt: What to solve with.
        error: The estimate from the runs that verified them.
        problem: The problem, with any values per cell or facet carried over to `space`.
        refinements: How many times all the mesh's edges were halved. It is negative or a
            fraction where an outline or a CAD file was meshed anew.
        gradings: How many times more they were, at most, near corners and the like.
    """

    space: Space
    method: Method
    dt: float
    error: ErrorEstimate
    problem: Problem = field(repr=False)
    refinements: float
    gradings: int = 0


def recommend(
    mesh: Mesh,
    problem: Problem,
    t_end: float,
    tolerance: float,
    *,
    save: Save = LAST_FIELDS,
    method: Method | None = None,
    degree: int | None = None,
    dt: float | None = None,
    dirichlet: Part | Iterable[Part] = (),
    neumann: Part | Iterable[Part] = (),
    absorbing: Part | Iterable[Part] = (),
    walls: Part | Iterable[Part] = (),
    interfaces: Part | Iterable[Part] = (),
    surface_refinement: int = 0,
    surface_degree: int | None = None,
    linear_solver: LinearSolver = None,
    dtype: DTypeLike | None = None,
    seconds: float = LONGEST,
    exact_polygon: bool = False,
) -> Recommendation:
    """The degree, refinement, method and step that meet `tolerance` at the least cost.

    What is given stays as it is. The error is that of `estimate_error`. Not traceable.

    Args:
        tolerance: The relative error of the sensors in `save`, or else of the field.
        dirichlet, neumann, absorbing, walls, interfaces: As for `discretize`.
        surface_refinement, surface_degree: Likewise.
        linear_solver, dtype: What `solve` will be called with.
        seconds: Runs that would take longer than about this on two cores count as out of reach.
        exact_polygon: As for `estimate_error`.

    Raises:
        InputError: If the tolerance is out of reach, with what can be reached and what limits it.
    """
    require_concrete("recommend", (problem, save))
    require_type("save", save, Save, "Save(sensors=[[0.0, 0.0]])")
    tolerance, seconds = checked_tolerance(tolerance), positive_number("seconds", seconds)
    if method is not None:
        require_method(method)
    space = discretize(
        mesh,
        degree or 1,
        surface_refinement,
        dirichlet,
        neumann,
        absorbing=absorbing,
        walls=walls,
        interfaces=interfaces,
        surface_degree=surface_degree,
    )
    observation = Observation(space, problem, positive_number("t_end", t_end), save, float_type())
    dt = None if dt is None else TimeGrid.spanning(0.0, t_end, dt).dt
    options = Options(linear_solver, float_type(dtype))
    methods = accurate_methods(not isinstance(linear_solver, Chebyshev), options.dtype)
    quantity = TraceQuantity(observation, methods if method is None else [method], dt)
    if options.dtype == np.float32 and tolerance < _FINEST_IN_FLOAT32:
        raise refusal(tolerance, _FINEST_IN_FLOAT32, "round-off in float32")
    if not observation.complete:
        raise InputError(
            "The run is too long for its error to be verified. Ask for an earlier end, and keep "
            "the settings that it gets."
        )
    ladder = Ladder(Setup(space, (problem,)), quantity, seconds, exact_polygon, surface_degree)
    try:
        met = Search(ladder, tolerance, SPACE if degree is None else ["mesh"], seconds).best()
        trial, error = _verified(ladder, quantity, met, tolerance, options, method, dt)
    except SimulationError as failure:
        raise InputError(f"No tolerance can be verified. {failure}") from None
    except OutOfTime:
        raise refusal(
            tolerance, math.inf, f"the time of the steps; seconds is {seconds:g}"
        ) from None
    assert trial.method is not None
    return Recommendation(
        met.setup.space, trial.method, trial.dt, error, met.setup.problem, *met.rung[1:]
    )


def recommended_again(
    observation: Observation, rung: Rung, tolerance: float, exact: bool, surface_degree: int | None
) -> Setup:
    """The space of a recommendation for what was observed, from its rung."""
    base = Setup(observation.inputs.space, (observation.inputs.problem,))
    ladder = Ladder(base, TraceQuantity(observation), exact=exact, surface_degree=surface_degree)
    return ladder.setup(rung, REFERENCE_SHARE * tolerance, final=True)


def _verified(
    ladder: Ladder[Trial],
    quantity: TraceQuantity,
    met: Met[Trial],
    tolerance: float,
    options: Options,
    named: Method | None,
    fixed: float | None,
) -> tuple[Trial, ErrorEstimate]:
    """A run that meets the tolerance there, with the user's method, solver and precision."""
    observation, content, settled = quantity.observation, quantity.content, met.value
    assert settled.method is not None
    if named is None and fixed is None and options == Options(None, np.dtype(float)):
        time = max(content.time_error(settled.method, settled.dt), ROUND_OFF)
        # The reference had half of that error, so the total has seen the other half.
        return settled, dataclasses.replace(met.error, time=min(time, 2 * met.error.total))
    method = quantity.cheapest(met.setup.size, _TIME_SHARE * tolerance, final=True)[1]
    dt = fixed or predicted_step(observation, content, method, _TIME_SHARE * tolerance)
    best, limit = math.inf, "the time steps, which converge too slowly. Smooth any jump in a source"
    for _ in range(_SHORTENINGS):
        dt = _stable(met.setup, method, dt, observation.t_end, fixed is not None)
        try:
            trial = quantity.run(met.setup, method, dt, ladder.budget, options)
        except SimulationError:
            if fixed:
                raise
            dt /= 3
            continue
        error = ladder.judged(trial, met.rung, met.reference, settled)
        if error.total + max(met.reference.doubt, REFERENCE_SHARE * tolerance / 2) <= tolerance:
            return trial, error
        best = min(best, error.total)
        if fixed:
            limit = f"the step dt = {fixed:.3g}. Use a smaller one, or leave it open"
            break
        if options.dtype == np.float32 and error.time > 3 * content.time_error(method, dt):
            limit = "round-off in float32. Use float64"
            break
        dt = max(
            dt / 10, shortened(dt, error.time, _TIME_SHARE * tolerance / 2, min(method.order, 3))
        )
    raise refusal(tolerance, 1.2 * best, limit)


def _stable(setup: Setup, method: Method, dt: float, t_end: float, fixed: bool) -> float:
    """`dt`, or less unless it is `fixed`."""
    stability = Stability(setup.space, setup.problem, method)
    if stability.holds_at(dt / (1 if fixed else MARGIN), count_steps(t_end, dt)):
        return dt
    if not (limit := stability.limit()) or fixed:
        raise InputError(
            f"{method} is unstable at dt = {dt:.3g} on the {setup.space} that the tolerance "
            f"needs: its limit there is {limit:.3g}. Leave the method open."
        )
    return min(dt, limit)
