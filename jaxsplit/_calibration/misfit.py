"""The function that a calibration minimises."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._errors import InputError, positive_number, require_type, shorten, suggest
from .._jaxtools.values import float_type
from .._linalg.options import Chebyshev, Direct
from .._methods.base import Method
from .._methods.splitting import PAPER
from .._operators.binding import require_space_and_problem
from .._problem.problem import Problem
from .._running.grid import TimeGrid
from .._space.space import Space, device_grid
from .._types import Bounds, Number, Numbers
from .entries import COEFFICIENTS
from .measurements import Measurements
from .prediction import Predictor
from .regularization import Neighbours, Regularization
from .unknowns import Unknowns


class Observations(NamedTuple):
    """Every measurement that counts, experiment by experiment and time by time."""

    index: Any  # into the flattened predictions
    t: Any
    sensor: Any  # counted through all experiments
    weight: Any
    weighted: Any  # the value times its weight

    @classmethod
    def of(cls, data: Sequence[Measurements]) -> "Observations":
        columns, sensors = [], 0
        for each in data:
            sensor, noise = sensors + np.arange(len(each.names)), each.noise
            parts = each.t[:, None], sensor, np.nan if noise is None else noise, each.velocity
            columns.append([a.ravel() for a in np.broadcast_arrays(*parts, each.values)])
            sensors += len(each.names)
        t, sensor, noise, velocity, values = map(np.concatenate, zip(*columns, strict=True))
        index = np.flatnonzero(~np.isnan(values) & (t >= 0))
        for kind in (velocity[index], ~velocity[index]):
            if data[0].noise is None and kind.any():
                noise[index[kind]] = np.sqrt(np.mean(values[index[kind]] ** 2)) or 1.0
        return cls(index, t[index], sensor[index], 1 / noise[index], (values / noise)[index])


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
        data: Measurements | Sequence[Measurements],
        unknowns: Bounds,
        dt: float,
        *,
        method: Method = PAPER,
        linear_solver: Direct | Chebyshev | None = None,
        regularization: Mapping[str, Regularization] | None = None,
        devices: Sequence[jax.Device] | None = None,
    ) -> None:
        float_type()
        problems, self._data = _experiments(space, problem, data)
        self._one_problem = isinstance(problem, Problem)
        self._one_data = isinstance(data, Measurements)
        if devices is not None and space._host.devices is not None:
            raise InputError("devices can share the experiments or the mesh, not both. Drop one.")
        regularization = _checked(regularization, unknowns)
        self._unknowns = Unknowns(space.mesh, problems, unknowns, regularization)
        self._penalties = [
            (
                self._unknowns.by_name[name].span,
                kind,
                Neighbours.of(space._host, name.split(".")[0]),
            )
            for name, kind in regularization.items()
        ]
        starts, dt = self._unknowns.filled(self._unknowns.start), positive_number("dt", dt)
        self._predictor = Predictor(
            space, starts, self._data, dt, method, linear_solver, device_grid(devices)
        )
        self._observations = Observations.of(self._data)
        self._arrays = self._predictor.arrays, self._observations
        self._compiled = jax.jit(self._evaluate)

    @property
    def start(self) -> dict[str, float | np.ndarray]:
        """The starting values by name."""
        return self._unknowns.named(self._unknowns.start.copy())

    def __call__(self, values: Mapping[str, Number | Numbers]) -> jax.Array:
        misfit = jnp.sum(self.residuals(values) ** 2) / 2
        return jnp.where(jnp.isnan(misfit), jnp.inf, misfit)

    def residuals(self, values: Mapping[str, Number | Numbers]) -> jax.Array:
        """A vector whose squares sum to twice the misfit: the measurements, then the penalties."""
        return self._compiled(self._arrays, self._unknowns.vector(values))[0]

    def predict(self, values: Mapping[str, Number | Numbers]) -> jax.Array | list[jax.Array]:
        """The simulated (times, sensors); a list of them for a list of experiments."""
        return self._like_data(self._compiled(self._arrays, self._unknowns.vector(values))[1])

    def _like_data(self, items: list[Any]) -> Any:
        return items[0] if self._one_data else items

    def _evaluate(self, arrays: Any, vector: Any, grid: TimeGrid | None = None) -> tuple[Any, Any]:
        """The residuals and the predictions."""
        observed, unknowns = arrays[1], self._unknowns
        predictions = self._predictor(arrays[0], unknowns.filled(vector), grid)
        simulated = jnp.concatenate([each.ravel() for each in predictions])[observed.index]
        residuals = [simulated * observed.weight - observed.weighted]
        for span, kind, neighbours in self._penalties:
            width = (unknowns.upper - unknowns.lower)[span].max()
            pairs = vector[span][neighbours.pairs] / (
                width if width < np.inf else unknowns.scale[span].max()
            )
            residuals.append(kind._residuals(pairs[:, 0] - pairs[:, 1], neighbours))
        return jnp.concatenate(residuals), predictions


def _experiments(space: Space, problem: Any, data: Any) -> tuple[list[Problem], list[Measurements]]:
    data = list(data) if isinstance(data, list | tuple) and data else [data]
    problems = list(problem) if isinstance(problem, list | tuple) else [problem] * len(data)
    if len(problems) != len(data):
        raise InputError(
            f"There are {len(problems)} problems for {len(data)} sets of data. "
            "Give one of each per experiment."
        )
    for each, measured in zip(problems, data, strict=True):
        require_space_and_problem(space, each)
        require_type("data", measured, Measurements, "Measurements(t, positions, values)")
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
