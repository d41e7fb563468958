"""How far the mesh and the step shift the fitted values, from a better simulation at the fit."""

from collections.abc import Iterator

import jax
import numpy as np

from ..._accuracy.estimate import percent
from ..._accuracy.obstacles import polygon_drift
from ..._accuracy.variants import Variant, finer
from ..._methods.base import Method
from ..._methods.gauss import MOST_STAGES, Gauss
from ..._running.costs import Size, Work
from ..._running.grid import TimeGrid
from ..data.measurements import Measurements
from ..fitting.objective import Objective, Point
from ..fitting.prediction import series_on
from .uncertainty import Uncertainty

# The better runs may take these seconds, or as long as the fit took.
_SECONDS = 30.0


class Bias:
    """`total` is the values less those of an exact simulation; NaN, with a `reason`, if unknown."""

    def __init__(
        self, objective: Objective, point: Point, uncertainty: Uncertainty, seconds: float
    ) -> None:
        self._objective, self._point, self._uncertainty = objective, point, uncertainty
        self._space, self.reason = objective.predictor.space, ""
        self.total = self.time = np.full(len(point.vector), np.nan)
        self._method, self._dt = better_steps(objective.predictor.method, objective.predictor.dt)
        size = Size.of(self._space.mesh, self._space.degree + 1)
        steps = [
            (data.t[-1] + objective.predictor.lead) / self._dt
            if isinstance(data, Measurements)
            else 0
            for data in objective.predictor.data
        ]
        needed = size.assembling() + sum(Work(size, self._method, n).soonest() for n in steps)
        if needed > max(_SECONDS, seconds) or not size.fits(self._method):
            self.reason = (
                f"a run of degree {size.degree} would take about {needed:.0f} s, or too much memory"
            )
            return
        try:
            self.total = self._shift(size.degree)
            self.time = np.zeros(len(self.total))
            if any(steps) and self.excess(self.total).max() > 0.5:
                self.time = self._shift(self._space.degree)
        except KeyboardInterrupt:
            self.reason = "its run was interrupted"
        except Exception as error:  # whatever it is, the fitted values must not be lost
            self.reason = f"a run of degree {size.degree} failed: {error}".rstrip(".")

    def excess(self, shifts: np.ndarray) -> np.ndarray:
        """In standard errors. A shift at the level of the solvers' accuracy never counts."""
        unknowns = self._objective.unknowns
        least = np.maximum(self._uncertainty.stderr, 1e-6 * unknowns.scale)
        return np.nan_to_num(np.abs(shifts) / least)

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
        relative = self._uncertainty.stderr / np.maximum(np.abs(self._point.vector), 1e-300)
        # A stiffness goes with the square of a frequency.
        drift = 2 * polygon_drift(self._space.mesh)
        if drift > relative[unknowns.in_problem].min(initial=np.inf):
            yield (
                "If the mesh's flat facets stand for a curve, they shift values by about "
                f"{percent(drift)} more than the bias says. Mesh the body with curved elements."
            )

    def _shift(self, degree: int) -> np.ndarray:
        objective, point, unknowns = self._objective, self._point, self._objective.unknowns
        predictor, results = objective.predictor, list(point.simulation.results)
        problems = jax.device_get(unknowns.filled(point.vector))
        for index, record in objective.model.records.items():
            timed = isinstance(record.data, Measurements)
            if not timed and degree == self._space.degree:
                continue
            space, problem = self._space, problems[index]
            if degree > space.degree:
                space, problem = finer(Variant(space, problem), degree, 0)
            space = predictor.shaped(space, problem)
            if not isinstance(record.data, Measurements):
                results[index] = np.asarray(predictor.steady(space, problem, index, record.view))
                continue
            grid = TimeGrid.spanning(
                0.0, max(record.t[-1] + predictor.lead, 4 * self._dt) + self._dt, self._dt
            )
            if problem.f_bulk is not None or problem.f_surface is not None:
                space = space.resolving(problem, grid.t_end)
            results[index] = series_on(space, problem, record.data, self._method, grid)
        rows = objective.model.rows(results, unknowns.delay(point.vector))
        residuals = objective.observations.residuals(rows, *unknowns.instruments(point.vector))
        return self._uncertainty.shift(point.residuals[: len(residuals)] - residuals)


def better_steps(method: Method, dt: float) -> tuple[Gauss, float]:
    """Far more accurate on all the waves that the method resolves at this step."""
    if method.order == 2:
        return Gauss(4), 4 * dt
    stages = method.order // 2 + 2
    return Gauss(min(stages, MOST_STAGES)), dt * (0.75 if stages <= MOST_STAGES else 0.5)
