"""From the vector of the unknowns to what would be observed, and its slopes."""

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._errors import (
    InputError,
    JaxsplitWarning,
    SimulationError,
    require_type,
    shorten,
    suggest,
)
from ..._jaxtools.engines import eagerly, on_engine
from ..._jaxtools.values import float_type, namespace
from ..._operators.binding import require_space_and_problem
from ..._problem.problem import Problem
from ..._space.space import Space
from ..._types import Array, Bounds, Number
from ..data.measurements import Measurements
from ..data.records import Data, Readings, Record, Responses, View, records_of, with_baseline
from ..data.sensor_data import checked_band
from .entries import COEFFICIENTS
from .observations import Observations
from .prediction import Computing, Plans, Predictor, Result
from .regularization import Neighbours, Penalty, Regularization
from .unknowns import Unknowns

# Offsets along a direction, with their weights. The first rule is enough for a search. The second
# has the digits that tell whether two unknowns can be told apart.
_ROUGH, _PRECISE = {1e-6: 1e6}, {1e-5: 2e5, 2e-5: -0.5e5}


class Arrays(NamedTuple):
    """An argument of compiled programs, so that these stay out of them."""

    plans: Plans
    observations: Observations
    views: dict[int, View]


class Linearised(NamedTuple):
    """The rows are per observation, before any gain, offset and weight; NaN after a failure."""

    rows: Float[np.ndarray, " observations"]
    penalties: Float[np.ndarray, " penalties"]
    results: list[Result]
    slopes: Float[np.ndarray, "observations_and_penalties directions"]


class Model:
    """If `binned`, long traces are averaged over bins that the time step just resolves."""

    def __init__(
        self,
        space: Space,
        problem: Problem | Sequence[Problem],
        data: Data | Sequence[Data],
        bounds: Bounds,
        regularization: Mapping[str, Regularization] | None,
        computing: Computing,
        binned: bool = False,
        band: Sequence[float] | None = None,
    ) -> None:
        float_type()
        problems, self.data = _experiments(space, problem, data)
        self.band = None if band is None else checked_band(band)
        if self.band is not None:
            self.data = [
                x if isinstance(x, Measurements) else x._within(*self.band) for x in self.data
            ]
        self._one_problem = isinstance(problem, Problem)
        self._one_data = not isinstance(data, list | tuple)
        if computing.devices is not None and space._host.devices is not None:
            raise InputError("devices can share the experiments or the mesh, not both. Drop one.")
        regularization = _checked(regularization, bounds)
        self.unknowns = unknowns = Unknowns(space.mesh, problems, bounds, regularization, self.data)
        self.penalties = [_penalty(space, unknowns, *each) for each in regularization.items()]
        starts, lead = unknowns.filled(unknowns.start), -float(unknowns.delay(unknowns.lower))
        self.predictor = Predictor(space, starts, self.data, computing, lead)
        order = computing.method.order
        width = self.predictor.dt / (1 if order == 2 else 2 * order) if binned else 0.0
        records = dict(enumerate(records_of(self.data, width, self.band)))
        for index, measured in enumerate(self.data):
            if getattr(measured, "baseline", None) is not None:
                table = self.predictor.modes(space, starts[index], index)
                records[index] = with_baseline(records[index], table[:, 0])
        self._use(records)

    def with_records(self, records: dict[int, Record]) -> "Model":
        """Of other tables, by the number of their experiment."""
        model = copy.copy(self)
        model._use(records)
        return model

    def _use(self, records: dict[int, Record]) -> None:
        self.records, self.views = records, {index: each.view for index, each in records.items()}
        self.observations = Observations.of(list(records.values()), self.unknowns.sensors)

    @property
    def arrays(self) -> Arrays:
        return Arrays(self.predictor.compiled, self.observations, self.views)

    def like_data(self, items: list[Any]) -> Any:
        return items[0] if self._one_data else items

    def like_problem(self, problems: list[Problem]) -> Problem | list[Problem]:
        return problems[0] if self._one_problem else problems

    def residuals(self, arrays: Arrays, vector: jax.Array) -> tuple[jax.Array, list[Result]]:
        """Traceable. Those of the observations, and then those of the penalties."""
        rows, results = self.simulated(arrays, vector)
        residuals = arrays.observations.residuals(rows, *self.unknowns.instruments(vector))
        return jnp.concatenate([residuals, self.penalised(vector)]), results

    def simulated(
        self, arrays: Arrays, vector: Array, until: float | None = None
    ) -> tuple[jax.Array, list[Result]]:
        """Traceable. The rows, and the results that they are from."""
        results = self.predictor(arrays.plans, self.unknowns.filled(vector), arrays.views, until)
        index, delay = arrays.observations.index, self.unknowns.delay(vector)
        return _rows(list(arrays.views.values()), index, results, delay), results

    def linearised(
        self, vector: np.ndarray, directions: np.ndarray, until: float, precise: bool = False
    ) -> Linearised:
        """With slopes along the columns of `directions`, which must not move the instruments."""
        if self.predictor.engine(until, directions.shape[1]) == "scipy":
            return self._by_differences(vector, directions, until, _PRECISE if precise else _ROUGH)

        # Only the runs inside are compiled, so that later fits of this shape reuse them.
        def twice(steps: jax.Array) -> Any:
            moved = vector + directions @ steps
            rows, results = self.simulated(self.arrays, moved, until)
            penalties = self.penalised(moved)
            return jnp.concatenate([rows, penalties]), (rows, penalties, results)

        if directions.size:
            slopes, found = jax.jacfwd(twice, has_aux=True)(np.zeros(directions.shape[1]))
        else:
            both, found = twice(jnp.zeros(0))
            slopes = np.zeros((len(both), 0))
        return Linearised(*jax.device_get((*found, slopes)))

    def rows(self, results: list[Result], delay: float) -> np.ndarray:
        """From results that are at hand."""
        return _rows(list(self.views.values()), self.observations.index, results, delay)

    def rows_by_delay(self, results: list[Result], delay: float) -> np.ndarray:
        """Their derivative, which takes no further run."""
        pairs = zip(self.views.values(), results, strict=True)
        tables = [view.by_delay(result, delay).ravel() for view, result in pairs]
        return np.concatenate(tables)[self.observations.index]

    def penalised(self, vector: Array) -> Any:
        parts = [each.residuals(vector) for each in self.penalties]
        return namespace(parts).concatenate([np.zeros(0), *parts])

    def predicted(self, results: list[Result], vector: Array) -> list[Any]:
        """Shaped like each experiment's values."""
        unknowns, xp, predictions = self.unknowns, namespace(vector), []
        for record, result in zip(self.records.values(), results, strict=True):
            sensors = np.array([unknowns.sensors.index(name) for name in record.names], int)
            gains, offsets = unknowns.instruments(vector)[:, None, sensors]
            delay = unknowns.delay(vector)
            if isinstance(data := record.data, Measurements):
                rows = Readings(data.t[None, :, None], data._kinds)
                predictions.append(gains * rows.simulated(result, delay, xp) + offsets)
            elif isinstance(record.view, Responses):
                predictions.append(gains * record.view.measured(result, delay, xp))
            else:
                baseline = getattr(data, "baseline", None)
                shifted = record.view.simulated(result, delay, xp)[:, 0]
                predictions.append(shifted if baseline is None else baseline + shifted)
        return predictions

    def _by_differences(
        self, vector: np.ndarray, directions: np.ndarray, until: float, rule: dict[float, float]
    ) -> Linearised:
        unknowns, penalties = self.unknowns, np.asarray(self.penalised(vector))
        count = len(self.observations.t)
        slopes = np.zeros((count + len(penalties), directions.shape[1]))

        def stacked(results: list[Result], moved: np.ndarray) -> np.ndarray:
            return np.append(self.rows(results, unknowns.delay(moved)), self.penalised(moved))

        try:
            # The start has been warned of already.
            with eagerly(), warnings.catch_warnings(action="ignore", category=JaxsplitWarning):
                problems = unknowns.filled(vector)
                nearby: dict[int, Callable[[Problem], Result]] = {
                    index: self.predictor.nearby(problems[index], index, view, until)
                    for index, view in self.views.items()
                }
                results = [result(problems[index]) for index, result in nearby.items()]
                here = stacked(results, vector)
                for slope, direction in zip(slopes.T, directions.T, strict=True):
                    if not np.isfinite(here).all():
                        break
                    ahead = vector + max(rule) * direction
                    sign = (
                        1 if ((unknowns.lower <= ahead) & (ahead <= unknowns.upper)).all() else -1
                    )
                    for offset, weight in rule.items():
                        changed = unknowns.filled(moved := vector + sign * offset * direction)
                        there = [result(changed[index]) for index, result in nearby.items()]
                        slope += sign * weight * (stacked(there, moved) - here)
        except (InputError, SimulationError):  # as traced values that are not admissible
            return Linearised(np.full(count, np.nan), penalties, [], slopes)
        return Linearised(here[:count], penalties, results, slopes)


@partial(on_engine, deciding=lambda *arguments: arguments[2:])
def _rows(views: list[View], index: Array, results: list[Result], delay: Number) -> Any:
    xp = namespace(results, delay)
    tables = (view.simulated(x, delay, xp) for view, x in zip(views, results, strict=True))  # type: ignore[arg-type]
    return xp.concatenate([table.ravel() for table in tables])[index]


def _penalty(space: Space, unknowns: Unknowns, name: str, kind: Regularization) -> Penalty:
    span = unknowns.by_name[name].span
    width = (unknowns.upper - unknowns.lower)[span].max()
    neighbours = Neighbours.of(space._host, name.split(".")[0])
    return Penalty(kind, neighbours, span, width if width < np.inf else unknowns.scale[span].max())


def _experiments(space: Space, problem: Any, data: Any) -> tuple[list[Problem], list[Data]]:
    data = list(data) if isinstance(data, list | tuple) and data else [data]
    problems = list(problem) if isinstance(problem, list | tuple) else [problem] * len(data)
    if len(problems) != len(data):
        raise InputError(
            f"There are {len(problems)} problems for {len(data)} sets of data. "
            "Give one of each per experiment."
        )
    for each, measured in zip(problems, data, strict=True):
        require_space_and_problem(space, each)
        require_type(
            "data",
            measured,
            Data,  # type: ignore[arg-type]
            "Measurements(t, positions, values)",
        )
    if len({measured.noise is None for measured in data}) > 1:
        raise InputError("Only some experiments have noise levels. Give them for all or for none.")
    return problems, data


def _checked(regularization: Any, unknowns: Any) -> Mapping[str, Regularization]:
    if regularization is None:
        return {}
    require_type("regularization", regularization, Mapping, '{"bulk.beta": Smoothness(1.0)}')
    fields = [name for name in COEFFICIENTS if isinstance(unknowns, Mapping) and name in unknowns]
    for name, kind in regularization.items():
        require_type(f"regularization of {name}", kind, Regularization, "TotalVariation(1.0)")
        if name not in fields:
            raise InputError(
                f"regularization: {shorten(name)} is not a coefficient among the unknowns. "
                f"{suggest(name, fields)}"
            )
    return regularization
