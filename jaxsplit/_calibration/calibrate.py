"""The calibration that users call."""

import math
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

import jax
import numpy as np

from .._errors import InputError, SimulationError, shorten, warn, whole_number
from .._linalg.options import Chebyshev, Direct
from .._methods.base import Method
from .._methods.candidates import FALLBACKS
from .._methods.splitting import PAPER
from .._problem.problem import Problem
from .._running.progress import status_line
from .._space.space import Space, device_grid
from .._types import Bounds
from .data.measurements import Measurements
from .data.records import Data, NearestModes, records_of
from .errors import impedances
from .errors.bias import REFINABLE, Bias
from .errors.uncertainty import Uncertainty, residual_doubts
from .fit import Fit, Iteration
from .fitting.gauss_newton import is_minimum
from .fitting.model import Model
from .fitting.objective import Objective, Point
from .fitting.pairing import Pairings
from .fitting.prediction import Computing, Deform, slowness
from .fitting.regularization import Regularization
from .fitting.search import Search

if TYPE_CHECKING:  # slow to import
    import optax


_MOST_FITS = 6


def calibrate(
    space: Space,
    problem: Problem | Sequence[Problem],
    data: Data | Sequence[Data],
    unknowns: Bounds,
    dt: float | None = None,
    *,
    method: Method | None = None,
    linear_solver: Direct | Chebyshev | None = None,
    regularization: Mapping[str, Regularization] | None = None,
    optimizer: "optax.GradientTransformation | None" = None,
    max_iterations: int = 200,
    starts: int = 6,
    devices: Sequence[jax.Device] | None = None,
    deform: Deform | None = None,
    bias: bool = True,
    refine: bool | Collection[str] = False,
    progress: bool | None = None,
    engine: Literal["auto", "jax", "scipy"] = "auto",
    exact_polygon: bool = False,
    band: Sequence[float] | None = None,
) -> Fit:
    """Fit unknowns of a problem to measurements. Ctrl-C returns the best fit so far.

    Args:
        space: From `discretize`.
        problem: Holds the starting values. A list gives one problem per experiment.
        data: `Measurements`, a `Spectrum` or `Resonances`; or a list with one per experiment.
        unknowns: Name → (lower, upper). Names are like `"bulk.delta"`, `"bulk.beta.steel"`,
            `"args.amplitude"` or `"point_sources.0.position"`. Arrays are fitted whole.
            `"walls.PART"` stands for its `.mass`, `.resistance` and `.stiffness`.
            The instruments have `"sensors.NAME.gain"`, `"sensors.NAME.offset"` and
            `"sensors.delay"`, where NAME may be `*`.
        dt: The time step, for traces.
        method: By default the paper's scheme, and a more robust one if that blows up.
        linear_solver: As for `solve`.
        regularization: Name → `Smoothness` or `TotalVariation`. That coefficient is then fitted
            as a field, with one value per cell or boundary facet.
        optimizer: An optax optimiser. By default Gauss–Newton, or L-BFGS-B beyond 32 numbers.
        max_iterations: The limit for each start, on the whole time span.
        starts: At most this many starts are tried, while the fit is poor.
        devices: Several of `jax.devices()`, to spread the experiments over.
        deform: A map `(x, args)` of the space's nodes, through which `args` change the shape.
        bias: Estimate `Fit.bias`, by a run on a better space.
        refine: Refine and fit again until each bias is below its standard error. It may list
            what is allowed to change: `"degree"`, `"mesh"` and `"dt"`.
        progress: Show progress. By default, in a terminal or notebook.
        engine: As for `solve`. More than 32 numbers, and optax's optimisers, are always compiled.
        exact_polygon: As for `estimate_error`.
        band: (low, high). Only these frequencies count, in the data and in the model alike.
    """
    iterations = whole_number("max_iterations", max_iterations, 1)
    starts = whole_number("starts", starts, 1, 10_000)
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise InputError(f"optimizer must be like optax.adam(0.1), not {shorten(optimizer)}.")
    allowed = set(REFINABLE if refine is True else refine or ())  # type: ignore[arg-type]
    if not allowed <= set(REFINABLE):
        raise InputError(
            f"refine must be True, False or some of {REFINABLE}, not {shorten(refine)}."
        )
    computing = Computing(PAPER, dt, linear_solver, device_grid(devices), deform, engine)
    with status_line(progress) as show:
        fitting = _Fitting(show, optimizer, iterations, starts)
        for _ in range(_MOST_FITS):
            began = time.monotonic()
            model = partial(Model, space, problem, data, unknowns, regularization, band=band)
            search = fitting.search(model, computing._replace(dt=dt), method)
            show("Estimating the errors")
            seconds = (time.monotonic() - began) * (10 if allowed else 1)
            estimate = partial(Bias, seconds=seconds, exact_polygon=exact_polygon)
            fit, shifts = _summary(search, fitting, estimate if bias or allowed else None)
            single = isinstance(problem, Problem)
            starts_from: Any = (problem,) if single else tuple(problem)  # type: ignore[arg-type]
            if not (better := allowed and shifts and shifts.refined(starts_from, method, allowed)):
                break
            (space, problems), method, dt = better
            problem = problems[0] if single else problems
            show(f"Refining to {space}" + (f", dt = {dt:.4g}" if dt else ""))
    for message in fit.warnings:
        warn(message)
    return fit


class _Fitting:
    """Searches that follow each other, each from where the last one ended."""

    def __init__(
        self, show: Callable[[str], None], optimizer: Any, iterations: int, starts: int
    ) -> None:
        self._show, self._options, self._starts = show, (optimizer, iterations), starts
        self.history, self.interrupted = list[Iteration](), False
        self._y: np.ndarray | None = None
        self.widened = 0.0  # the residuals over the stated noise, if that was raised

    def search(
        self, model: Callable[..., Model], computing: Computing, method: Method | None
    ) -> Search:
        methods = FALLBACKS if method is None else (method,)
        for candidate in methods:
            self._show("Preparing")
            objective = Objective(model(computing._replace(method=candidate), binned=True))
            if (
                not self.history
                and candidate == methods[0]
                and (slow := slowness(objective.predictor))
            ):
                warn(slow)
            y = np.zeros(len(objective.unknowns.searched)) if self._y is None else self._y
            self.pairings, starts = Pairings(objective), self._starts
            y = self.pairings.search(y)
            if self.pairings.ranked:
                records = objective.model.records | self.pairings.records(
                    self.pairings.ranked[0].modes, False
                )
                objective = Objective(objective.model.with_records(records))
            if len(self.pairings.lists) == len(objective.model.records):
                starts = 1  # the pairing has looked at the others
            search = Search(objective, *self._options, partial(self._report, objective))
            last = candidate == methods[-1] or not objective.predictor.steps
            try:
                search.run(y, starts, persist=last)
            except KeyboardInterrupt:
                if not self.history:
                    raise
                self.interrupted = True
                search.keep_if_better(
                    search.evaluate(y if search.latest is None else search.latest.y)
                )
            else:
                search = self._allowing_for_the_model(search)
            found = search.best is not None and not search.blocked
            reached = search.best if found else search.latest
            self._y = y if reached is None else reached.y
            if self.interrupted or found or last:
                break
        return search

    def _allowing_for_the_model(self, search: Search) -> Search:
        """Ratios are far more precise at some frequencies than a real model is. They would decide
        the fit alone, so what the model misses is added to the noise.
        """
        model, self.widened = search.objective.model, 0.0
        if search.best is None or not search.objective.noise_known:
            return search
        records, start = dict(model.records), 0
        for index, record in model.records.items():
            present = ~np.isnan(record.values)
            scores = search.best.residuals[start : (start := start + present.sum())]
            if getattr(record.data, "reference", None) is not None and np.mean(scores**2) > 2.25:
                noise, self.widened = record.noise[present], float(np.mean(scores**2) ** 0.5)
                excess = np.mean((scores * noise) ** 2)
                records[index] = record._replace(noise=np.sqrt(record.noise**2 + excess))
        if not self.widened:
            return search
        objective = Objective(model.with_records(records))
        again = Search(objective, *self._options, partial(self._report, objective))
        again.run(search.best.y, 1, persist=True)
        return again

    def _report(self, objective: Objective, point: Point) -> None:
        self.history.append(
            Iteration(objective.unknowns.named(point.vector), point.misfit, point.until)
        )
        stage = f" up to t = {point.until:.4g}" if 0 < point.until < np.inf else ""
        self._show(f"Iteration {len(self.history)}: misfit {point.misfit:.6g}{stage}")


def _summary(
    search: Search, fitting: _Fitting, estimate_bias: Callable[..., Bias] | None
) -> tuple[Fit, Bias | None]:
    history, interrupted = fitting.history, fitting.interrupted
    objective, point, converged = search.objective, search.best, search.converged
    model, unknowns, predictor = objective.model, objective.unknowns, objective.predictor
    if point is None and not predictor.steps:
        raise SimulationError(
            "At every start, the model had no finite response. Give it some damping."
        )
    if point is None:
        raise SimulationError(
            f"With {predictor.method} and dt = {predictor.dt:.4g}, every start blew up. Use a "
            "smaller dt or CrankNicolson(), and check that the sources stay finite."
        )
    if objective.few:
        precise = objective.precisely(point.y)
        point = precise if precise.misfit < np.inf else objective.linearised(point.y, np.inf)
        converged = not interrupted and is_minimum(objective, point, lenient=True)
    predicted = model.predicted(point.simulation.results, point.vector)
    squares, count = _squares_of_all_rows(objective, point, predicted)
    stderr = shifts = np.full(len(point.vector), np.nan)
    correlation, bias, doubts, walls = None, None, list[str](), {}
    if objective.few or not interrupted:
        uncertainty = Uncertainty(objective, point)
        stderr, correlation = uncertainty.stderr, uncertainty.correlation
        if converged and estimate_bias is not None:
            bias = estimate_bias(objective, point, uncertainty)
            shifts = bias.total
        walls = impedances.impedances(objective, point, uncertainty)
        doubts += [
            *uncertainty.doubts(),
            *impedances.doubts(walls),
            *(bias.doubts() if bias else ()),
        ]
        doubts += uncertainty.instrument_doubts(shifts) if converged else ()
        doubts += fitting.pairings.doubts(objective, point, stderr)
        doubts += residual_doubts(objective, point, uncertainty.noise, math.sqrt(squares / count))
    if fitting.widened:
        doubts.append(
            f"The residuals are {fitting.widened:.2g} times the ratios' noise, so the model misses "
            "something. The weights and the standard errors allow for a miss of that size."
        )
    problems, penalties = unknowns.filled(point.vector), point.simulation.penalties
    fit = Fit(
        unknowns.named(point.vector),
        unknowns.named(stderr),
        correlation,
        tuple(unknowns.labels),
        converged and not interrupted,
        (*_remarks(model, search, converged, interrupted), *doubts),
        model.like_problem(problems),
        model.like_data(model.data),
        model.like_data(predicted),
        float(squares + penalties @ penalties) / 2,
        tuple(history),
        predictor.method,
        predictor.dt,
        interrupted,
        unknowns.named(shifts),
        predictor.shaped(objective.predictor.space, problems[0]),
        walls,
        _modes(model, point),
        model.band,
    )
    return fit, bias


def _modes(model: Model, point: Point) -> Any:
    found = [
        np.where(np.isnan(record.values[:, 0]), -1, record.view.paired(np.asarray(table), np))
        if isinstance(record.view, NearestModes)
        else None
        for record, table in zip(model.records.values(), point.simulation.results, strict=True)
    ]
    return model.like_data(found) if any(each is not None for each in found) else None


def _squares_of_all_rows(
    objective: Objective, point: Point, predicted: list[Any]
) -> tuple[float, int]:
    """The sum of the squared residuals and their number, without the search's bins."""
    squares, count, start = 0.0, 0, 0
    records = zip(
        objective.model.records.values(),
        records_of(objective.model.data),
        predicted,
        strict=True,
    )
    for searched, whole, values in records:
        residuals = point.residuals[start : (start := start + (~np.isnan(searched.values)).sum())]
        if isinstance(whole.data, Measurements) and objective.model.band is None:
            residuals = (values - whole.values) / whole.noise
        squares, count = squares + np.nansum(residuals**2), count + (~np.isnan(residuals)).sum()
    return squares, count


def _remarks(model: Model, search: Search, converged: bool, interrupted: bool) -> Iterator[str]:
    if interrupted:
        yield "The fit was interrupted before it converged. These are the best values so far."
    elif search.blocked and not converged:
        yield (
            "The fit did not converge: the runs blow up where the data lead. "
            "Use a smaller dt, or CrankNicolson()."
        )
    elif not converged:
        yield "The fit did not converge. Raise max_iterations, or start from these values."
    if early := sum(
        int((measured.t < 0).sum()) for measured in model.data if isinstance(measured, Measurements)
    ):
        yield f"Ignored {early} row(s) of data before t = 0, when the simulation starts."
