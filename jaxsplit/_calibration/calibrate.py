"""The calibration that users call."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._choosing.stability import FALLBACKS
from .._errors import InputError, SimulationError, shorten, warn, whole_number
from .._linalg.options import Chebyshev, Direct
from .._methods.base import Method
from .._problem.problem import Problem
from .._running.progress import status_line
from .._space.space import Space
from .._types import Bounds
from .fit import Fit, Iteration
from .gauss_newton import is_minimum
from .measurements import Measurements
from .misfit import Misfit
from .objective import Objective, Point
from .regularization import Regularization
from .search import Search
from .uncertainty import Uncertainty, residual_doubts

if TYPE_CHECKING:  # slow to import
    import optax


def calibrate(
    space: Space,
    problem: Problem | Sequence[Problem],
    data: Measurements | Sequence[Measurements],
    unknowns: Bounds,
    dt: float,
    *,
    method: Method | None = None,
    linear_solver: Direct | Chebyshev | None = None,
    regularization: Mapping[str, Regularization] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_iterations: int = 200,
    starts: int = 6,
    devices: Sequence[jax.Device] | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit unknowns of a problem to measurements. Ctrl-C returns the best fit so far.

    Args:
        space: From `discretize`.
        problem: Holds the starting values. A list gives one problem per experiment.
        data: The measurements, or a list with those of each experiment.
        unknowns: Name → (lower, upper). Names are like `"bulk.delta"`, `"bulk.beta.steel"`,
            `"args.amplitude"` or `"point_sources.0.position"`. Arrays are fitted whole.
        dt: The time step.
        method: By default the paper's scheme, and a more robust one if that blows up.
        linear_solver: As for `solve`.
        regularization: Name → `Smoothness` or `TotalVariation`. That coefficient is then fitted
            as a field, with one value per cell or boundary facet.
        optimizer: An optax optimiser. By default Gauss–Newton, or L-BFGS beyond 32 numbers.
        max_iterations: The limit for each start, on the whole time span.
        starts: At most this many starts are tried, while the fit is poor.
        devices: Several of `jax.devices()`, to spread the experiments over.
        progress: Show progress. By default, in a terminal or notebook.
    """
    iterations = whole_number("max_iterations", max_iterations, 1)
    starts = whole_number("starts", starts, 1, 10_000)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be like optax.adam(0.1), not {shorten(optimizer)}.")
    options: dict[str, Any] = {
        "linear_solver": linear_solver,
        "regularization": regularization,
        "devices": devices,
    }
    misfit_with = partial(Misfit, space, problem, data, unknowns, dt, **options)
    history, interrupted, y = list[Iteration](), False, None

    with status_line(progress) as show:

        def report(point: Point) -> None:
            values = misfit._unknowns.named(misfit._unknowns.at(point.y))
            history.append(Iteration(values, point.misfit, point.until))
            show(f"Iteration {len(history)}: misfit {point.misfit:.6g} up to t = {point.until:.4g}")

        methods = FALLBACKS if method is None else (method,)
        for candidate in methods:
            show(f"Compiling {candidate}")
            misfit = misfit_with(method=candidate)
            search = Search(Objective(misfit), optimizer, iterations, report)
            y = np.zeros(len(misfit._unknowns.start)) if y is None else y
            try:
                search.run(y, starts, persist=candidate == methods[-1])
            except KeyboardInterrupt:
                if not history:
                    raise
                interrupted = True
                latest = search.evaluate(y if search.latest is None else search.latest.y)
                search.keep_if_better(latest)
            if interrupted or (search.best is not None and not search.blocked):
                break
            y = y if search.latest is None else search.latest.y
        show("Estimating the errors")
        fit = _summary(misfit, search, history, interrupted)
    for message in fit.warnings:
        warn(message)
    return fit


def _summary(misfit: Misfit, search: Search, history: list[Iteration], interrupted: bool) -> Fit:
    objective, point, converged = search.objective, search.best, search.converged
    unknowns, predictor = objective.unknowns, objective.predictor
    if point is None:
        raise SimulationError(
            f"With {predictor.method} and dt = {predictor.dt:.4g}, every start blew up. Use a "
            "smaller dt or CrankNicolson(), and check that the sources stay finite."
        )
    stderr, correlation, doubts = np.full(len(point.y), np.nan), None, list[str]()
    if objective.few:
        point = objective.linearised(point.y, np.inf) if point.jacobian is None else point
        converged = not interrupted and is_minimum(objective, point, lenient=True)
        uncertainty = Uncertainty(objective, point)
        stderr, correlation = uncertainty.stderr, uncertainty.correlation
        doubts += [*uncertainty.doubts(), *(uncertainty.step_bias() if converged else ())]
    vector = unknowns.at(point.y)
    problems = unknowns.filled(vector)
    return Fit(
        unknowns.named(vector),
        unknowns.named(stderr),
        correlation,
        tuple(unknowns.labels),
        converged and not interrupted,
        (
            *_remarks(misfit, search, converged, interrupted),
            *doubts,
            *residual_doubts(objective, point),
        ),
        problems[0] if misfit._one_problem else problems,
        misfit._like_data(misfit._data),
        misfit._like_data(point.predictions),
        point.misfit,
        tuple(history),
        predictor.method,
        predictor.dt,
        interrupted,
    )


def _remarks(misfit: Misfit, search: Search, converged: bool, interrupted: bool) -> Iterator[str]:
    if interrupted:
        yield "The fit was interrupted before it converged. These are the best values so far."
    elif search.blocked and not converged:
        yield (
            "The fit did not converge: the runs blow up where the data lead. "
            "Use a smaller dt, or CrankNicolson()."
        )
    elif not converged:
        yield "The fit did not converge. Raise max_iterations, or start from these values."
    if early := sum(int((measured.t < 0).sum()) for measured in misfit._data):
        yield f"Ignored {early} row(s) of data before t = 0, when the simulation starts."
