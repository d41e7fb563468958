"""The function that a calibration minimises."""

from collections.abc import Mapping, Sequence
from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, require_type, shorten, suggest
from .._jaxtools.sharded import per_device
from .._jaxtools.values import float_type
from .._linalg.options import Chebyshev, Direct
from .._methods.base import Method
from .._methods.splitting import PAPER
from .._operators.binding import require_space_and_problem
from .._problem.problem import Problem
from .._running.grid import TimeGrid
from .._space.space import Space, device_grid
from .._types import Array, Bounds, Number, Numbers
from .entries import COEFFICIENTS
from .measurements import Measurements
from .observations import Observations
from .prediction import Deform, Predictor
from .records import Data, Readings, Record, Responses, records_of
from .regularization import Neighbours, Penalty, Regularization
from .unknowns import Unknowns


class Misfit:
    """½ Σ ((simulated − measured) / noise)², plus any penalties, as a function of the unknowns.

    Call it with a dict like `start`. It works under `jit`, `grad` and `vmap`, and is `inf` where
    a run blows up. Bounds are not enforced. Without noise levels, the data's root mean square
    stands in for them. The arguments are those of `calibrate`.
    """

    def __init__(
        self,
        space: Space,
        problem: Problem | Sequence[Problem],
        data: Data | Sequence[Data],
        unknowns: Bounds,
        dt: float | None = None,
        *,
        method: Method = PAPER,
        linear_solver: Direct | Chebyshev | None = None,
        regularization: Mapping[str, Regularization] | None = None,
        devices: Sequence[jax.Device] | None = None,
        deform: Deform | None = None,
    ) -> None:
        float_type()
        problems, self._data = _experiments(space, problem, data)
        self._one_problem = isinstance(problem, Problem)
        self._one_data = not isinstance(data, list | tuple)
        if devices is not None and space._host.devices is not None:
            raise InputError("devices can share the experiments or the mesh, not both. Drop one.")
        regularization = _checked(regularization, unknowns)
        self._unknowns = Unknowns(space.mesh, problems, unknowns, regularization, self._data)
        self._penalties = [
            _penalty(space, self._unknowns, *each) for each in regularization.items()
        ]
        starts = self._unknowns.filled(self._unknowns.start)
        lead = -self._unknowns.delay(self._unknowns.lower)
        options = method, linear_solver, device_grid(devices), deform, float(lead)
        self._predictor = Predictor(space, starts, self._data, dt, *options)
        self._use(dict(enumerate(self._first_records())))

    def _first_records(self) -> list[Record]:
        return records_of(self._data)

    def _use(self, records: dict[int, Record]) -> None:
        """`records` are by the number of their experiment."""
        self._records = records
        self._observations = Observations.of(list(records.values()), self._unknowns.sensors)
        models = {index: record.model for index, record in records.items()}
        self._arrays = self._predictor.arrays, self._observations, models
        self._compiled = per_device(jax.jit(self._evaluate))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_compiled"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._use(self._records)

    @property
    def start(self) -> dict[str, float | np.ndarray]:
        """The starting values by name."""
        return self._unknowns.named(self._unknowns.start.copy())

    def __call__(self, values: Mapping[str, Number | Numbers]) -> jax.Array:
        misfit = jnp.sum(self.residuals(values) ** 2) / 2
        return jnp.where(jnp.isnan(misfit), jnp.inf, misfit)

    def residuals(self, values: Mapping[str, Number | Numbers]) -> jax.Array:
        """A vector whose squares sum to twice the misfit: the measurements, then the penalties."""
        return self._compiled(self._arrays, per_device(self._unknowns.vector)(values))[0]

    def predict(self, values: Mapping[str, Number | Numbers]) -> jax.Array | list[jax.Array]:
        """What would be measured, shaped like the data's values; a list for a list of data.

        For resonances, that is the frequency of the mode nearest to each.
        """
        vector = self._unknowns.vector(values)
        return self._like_data(
            self._predicted(self._compiled(self._arrays, vector)[1], vector, jnp)
        )

    def _predicted(self, results: list[Any], vector: Array, xp: ModuleType) -> list[Any]:
        unknowns, predictions = self._unknowns, []
        for data, record, result in zip(self._data, self._records.values(), results, strict=True):
            sensors = np.array([unknowns.sensors.index(name) for name in record.names], int)
            gains, offsets = unknowns.instruments(vector)[:, None, sensors]
            delay = unknowns.delay(vector)
            if isinstance(data, Measurements):
                rows = Readings(data.t[None, :, None], data._kinds)
                predictions.append(gains * rows.simulated(result, delay, xp) + offsets)
            elif isinstance(record.model, Responses):
                predictions.append(gains * record.model.measured(result, delay, xp))
            else:
                predictions.append(record.model.simulated(result, delay, xp)[:, 0])
        return predictions

    def _like_data(self, items: list[Any]) -> Any:
        return items[0] if self._one_data else items

    def _evaluate(self, arrays: Any, vector: Any) -> tuple[Any, Any]:
        """The residuals, and the predictor's results."""
        simulated, results = self._simulated(arrays, vector)
        residuals = arrays[1].residuals(simulated, *self._unknowns.instruments(vector))
        return jnp.concatenate([residuals, self._penalised(vector)]), results

    def _simulated(self, arrays: Any, vector: Any, grid: TimeGrid | None = None) -> tuple[Any, Any]:
        """For each observation, before any gain and offset; and the predictor's results."""
        unknowns, (_, observed, models) = self._unknowns, arrays
        results = self._predictor(arrays[0], unknowns.filled(vector), models, grid)
        return _compiled_rows(
            list(models.values()), observed.index, results, unknowns.delay(vector)
        ), results

    def _rows(self, results: list[Any], delay: float) -> np.ndarray:
        """Like `_simulated`, on the host, from results that are at hand."""
        return _rows(list(self._arrays[2].values()), self._observations.index, results, delay, np)

    def _rows_by_delay(self, results: list[Any], delay: float) -> np.ndarray:
        """Their derivative, which takes no further run."""
        pairs = zip(self._arrays[2].values(), results, strict=True)
        tables = [model.by_delay(result, delay).ravel() for model, result in pairs]
        return np.concatenate(tables)[self._observations.index]

    def _penalised(self, vector: Any) -> jax.Array:
        return jnp.concatenate(
            [jnp.zeros(0), *(each.residuals(vector) for each in self._penalties)]
        )


class BinnedMisfit(Misfit):
    """For a search: long traces are averaged over bins that the time step just resolves."""

    def _first_records(self) -> list[Record]:
        order = self._predictor.method.order
        return records_of(self._data, self._predictor.dt / (1 if order == 2 else 2 * order))


def _penalty(space: Space, unknowns: Unknowns, name: str, kind: Regularization) -> Penalty:
    span = unknowns.by_name[name].span
    width = (unknowns.upper - unknowns.lower)[span].max()
    neighbours = Neighbours.of(space._host, name.split(".")[0])
    return Penalty(kind, neighbours, span, width if width < np.inf else unknowns.scale[span].max())


def _rows(
    models: list[Any], index: Array, results: list[Any], delay: Number, xp: ModuleType
) -> Any:
    tables = (m.simulated(result, delay, xp) for m, result in zip(models, results, strict=True))
    return xp.concatenate([table.ravel() for table in tables])[index]


_compiled_rows = jax.jit(partial(_rows, xp=jnp))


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
