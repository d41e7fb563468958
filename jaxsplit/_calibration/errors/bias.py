"""How far the mesh and the step shift the fitted values, and the setup on which they do not."""

import math
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import NamedTuple

import jax
import numpy as np

from ..._accuracy.dispersion import Distortion
from ..._accuracy.estimate import percent
from ..._accuracy.ladder import Ladder
from ..._accuracy.quantity import Budget, OutOfTime, Quantity
from ..._accuracy.setup import Rung, Setup
from ..._accuracy.tolerance import Search
from ..._accuracy.traces.steps import shortened
from ..._errors import InputError
from ..._linalg.options import Chebyshev
from ..._methods.base import Method
from ..._methods.candidates import far_better
from ..._problem.problem import Problem
from ..._running.costs import Size, Work
from ..._running.grid import TimeGrid
from ..data.measurements import Measurements
from ..data.records import highest_omega
from ..data.spectra import Resonances
from ..fitting.entries import COEFFICIENTS
from ..fitting.objective import Objective, Point
from ..fitting.prediction import Result, series_on
from .uncertainty import Uncertainty

REFINABLE = ("degree", "mesh", "dt")
# The better runs may take these seconds, or as long as the fit took.
_SECONDS = 30.0
# In standard errors: a shift that is worth acting on, and what refining aims for.
_NOTICEABLE, _AIM = 0.5, 0.3


class Refined(NamedTuple):
    """Where to fit again. The problems hold the starting values."""

    setup: Setup
    method: Method | None
    dt: float | None


class FittedValues(Quantity[np.ndarray]):
    """What a fit on a setup would give, by one linear step from the fit in hand.

    Distances are in standard errors.
    """

    finest, saturated = 0.0, math.inf

    def __init__(self, objective: Objective, point: Point, uncertainty: Uncertainty) -> None:
        self._objective, self._point, self._uncertainty = objective, point, uncertainty
        predictor, data = objective.predictor, objective.model.data
        self._method, self._dt = far_better(predictor.method, predictor.dt)
        highest = 2 * np.pi * (objective.model.band or (0, np.inf))[1]
        self._omega = np.array([min(highest, max(map(highest_omega, data)))])
        sensors = [each.positions for each in data if not isinstance(each, Resonances)]
        self.sensors, self.forced = np.vstack(sensors) if sensors else None, bool(sensors)
        # A shift at the level of the solvers' accuracy never counts.
        self._least = np.maximum(uncertainty.stderr, 1e-6 * objective.unknowns.scale)
        shifts = all(getattr(each, "baseline", None) is not None for each in data)
        sizes = np.abs(point.vector - shifts * objective.unknowns.start) / self._least
        # A stiffness goes with the square of a frequency.
        self._per_drift = 2 * sizes[objective.unknowns.in_problem].max(initial=0)

    @property
    def omega(self) -> np.ndarray:
        return self._omega

    def excess(self, shifts: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.abs(shifts) / self._least)

    def distance(self, value: np.ndarray, reference: np.ndarray) -> float:
        return float(self.excess(value - reference).max())

    def distorted(self, distortion: Distortion) -> float:
        return float(
            self._per_drift * np.max((distortion.drift + distortion.blur**2) * distortion.share)
        )

    def seconds(self, size: Size, accuracy: float) -> float:
        if not size.fits(self._method):
            return math.inf
        data = self._objective.model.data
        steps = (each.t[-1] / self._dt if isinstance(each, Measurements) else 100 for each in data)
        return size.assembling() + sum(Work(size, self._method, n).soonest() for n in steps)

    def on(self, setup: Setup, accuracy: float, budget: Budget) -> np.ndarray:
        budget.spend(self.seconds(setup.size, accuracy))
        objective, point, unknowns = self._objective, self._point, self._objective.unknowns
        predictor, results = objective.predictor, list[Result]()
        for index, record in objective.model.records.items():
            problem = setup.problems[index]
            space = predictor.shaped(setup.space, problem)
            if getattr(record.view, "baseline", None) is not None:
                # The shift on this space, on top of the fit's own frequencies at the baseline.
                given = setup.problems[len(objective.model.data) + index]
                before, table = (predictor.modes(setup.space, x, index) for x in (given, problem))
                own = predictor.modes(
                    predictor.space, unknowns.filled(unknowns.start)[index], index
                )
                factors = np.divide(
                    own[:, :1], before[:, :1], 0 * own[:, :1], where=before[:, :1] > 0
                )
                results.append(np.hstack([factors * table[:, :1], table[:, 1:]]))
                continue
            if not isinstance(record.data, Measurements):
                results.append(np.asarray(predictor.steady(space, problem, index, record.view)))
                continue
            t_end = max(record.t[-1] + predictor.lead, 4 * self._dt) + self._dt
            if problem.f_bulk is not None or problem.f_surface is not None:
                space = space.resolving(problem, t_end)
            grid = TimeGrid.spanning(0.0, t_end, self._dt)
            results.append(series_on(space, problem, record.data, self._method, grid))
        rows = objective.model.rows(results, unknowns.delay(point.vector))
        residuals = objective.observations.residuals(rows, *unknowns.instruments(point.vector))
        return point.vector + self._uncertainty.shift(
            np.asarray(residuals) - point.residuals[: len(residuals)]
        )


class Bias:
    """`total` is the values less those of an exact simulation; NaN, with a `reason`, if unknown."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        uncertainty: Uncertainty,
        seconds: float,
        exact_polygon: bool,
    ) -> None:
        self._objective, self._seconds, self.reason = objective, max(_SECONDS, seconds), ""
        self.total = self.time = np.full(len(point.vector), np.nan)
        self._values = values = FittedValues(objective, point, uncertainty)
        self.excess, self._polygon = values.excess, 0.0
        try:
            # The given values follow the fitted ones, for a baseline.
            both = map(objective.unknowns.filled, (point.vector, objective.unknowns.start))
            fitted = tuple(jax.device_get([problem for each in both for problem in each]))
            base = Setup(objective.predictor.space, fitted)
            self._ladder = ladder = Ladder(base, values, self._seconds, exact_polygon)
            self._polygon = ladder.polygon_error
            if ladder.obstacle is not None:
                self.reason = ladder.obstacle
                return
            reference = ladder.reference(ladder.own, _AIM / 3)
            total, time = point.vector - reference.value, np.zeros(len(point.vector))
            if objective.predictor.steps and self.excess(total).max() > _NOTICEABLE:
                time = point.vector - values.on(base, 0.0, Budget())
            measured = self.excess(total - time).max()
            unseen = ladder.with_unseen(measured, ladder.own, reference) / (measured or 1)
            self.total, self.time = time + max(unseen, 1) * (total - time), time
        except OutOfTime:
            self.reason = "a better run would take too long, or too much memory"
        except KeyboardInterrupt:
            self.reason = "its run was interrupted"
        except Exception as error:  # whatever it is, the fitted values must not be lost
            self.reason = f"a better run failed: {error}".rstrip(".")

    def doubts(self) -> Iterator[str]:
        objective, unknowns = self._objective, self._objective.unknowns
        if self.reason:
            yield (
                f"The bias by the mesh and the step is unknown, since {self.reason}. Repeat the "
                "fit on a finer mesh."
            )
        if (excess := self.excess(self.total)).max() > 1:
            worst = excess.argmax()
            cause, remedy = "The mesh", "a higher degree or a finer mesh"
            if abs(self.time[worst]) > abs(self.total[worst] - self.time[worst]):
                cause, remedy = f"The step dt = {objective.predictor.dt:.4g}", "a smaller dt"
            yield (
                f"{cause} is too coarse: {unknowns.labels[worst]} has a bias of "
                f"{self.total[worst]:+.2g}, which is {excess[worst]:.2g} standard errors. Use "
                f"{remedy}, or let the fit refine: refine=True, or an [accuracy] table in the case."
            )
        if self._polygon > 1:
            yield (
                "If the mesh's flat facets stand for a curve, they shift values by about "
                f"{percent(2 * self._ladder.drift)} more than the bias says. Mesh the body with "
                "curved elements."
            )

    def refined(
        self, starts: tuple[Problem, ...], named: Method | None, allowed: Collection[str]
    ) -> Refined | None:
        """`None` if the bias is small enough, or if nothing that is `allowed` would lessen it."""
        if self.excess(self.total).max() <= 1:
            return None
        ladder, predictor = self._ladder, self._objective.predictor
        by_mesh, by_step = (self.excess(x).max() for x in (self.total - self.time, self.time))
        rung = self._finer_rung(allowed) if by_mesh > _NOTICEABLE else ladder.own
        method, dt = named, predictor.computing.dt
        if predictor.steps and "dt" in allowed:
            better = far_better(predictor.method, predictor.dt)
            iterated = (
                isinstance(predictor.computing.linear_solver, Chebyshev)
                or predictor.space._base.devices
            )
            if named is None and ladder.size(rung).fits(better[0]) and not iterated:
                method, dt = better
            elif by_step > _NOTICEABLE:
                dt = max(
                    predictor.dt / 10,
                    shortened(predictor.dt, by_step, _AIM, predictor.method.order),
                )
        if rung == ladder.own and (by_step <= _NOTICEABLE or dt == predictor.computing.dt):
            return None
        ladder.base = ladder.base._replace(problems=starts)
        return Refined(ladder.setup(rung, 0.0, final=True), method, dt)

    def _finer_rung(self, allowed: Collection[str]) -> Rung:
        ladder, unknowns = self._ladder, self._objective.unknowns.by_name.values()
        # Unknowns per node or cell must keep their number.
        fields = [each.path for each in unknowns if each.shape]
        if any(path.startswith(("u0", "v0")) for path in fields):
            return ladder.own
        free = (
            {"degree"}
            if any(path.startswith(COEFFICIENTS) for path in fields)
            else {"degree", "mesh"}
        )
        if not (free := free & set(allowed)):
            return ladder.own
        ladder.drift = 0.0  # no rung helps with that, and it has its own warning
        for tolerance in (2 * _AIM, self.excess(self.total - self.time).max() / 2):
            with suppress(InputError):
                return Search(ladder, tolerance, free, self._seconds).best().rung
        return ladder.own
