"""The function that a calibration minimises, as users call it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._jaxtools.sharded import per_device
from ..._linalg.options import Chebyshev, Direct
from ..._methods.base import Method
from ..._methods.splitting import PAPER
from ..._problem.problem import Problem
from ..._space.space import Space, device_grid
from ..._types import Bounds, Number, Numbers
from ..data.records import Data
from .model import Model
from .prediction import Computing, Deform
from .regularization import Regularization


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
        band: Sequence[float] | None = None,
    ) -> None:
        computing = Computing(method, dt, linear_solver, device_grid(devices), deform)
        self._model = Model(space, problem, data, unknowns, regularization, computing, band=band)
        self._arrays = self._model.arrays

    @cached_property
    def _compiled(self) -> Any:
        return per_device(jax.jit(self._model.residuals))

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_compiled"}

    @property
    def start(self) -> dict[str, float | np.ndarray]:
        """The starting values by name."""
        unknowns = self._model.unknowns
        return unknowns.named(unknowns.start.copy())

    def __call__(self, values: Mapping[str, Number | Numbers]) -> jax.Array:
        misfit = jnp.sum(self.residuals(values) ** 2) / 2
        return jnp.where(jnp.isnan(misfit), jnp.inf, misfit)

    def residuals(self, values: Mapping[str, Number | Numbers]) -> jax.Array:
        """A vector whose squares sum to twice the misfit: the measurements, then the penalties."""
        return self._compiled(self._arrays, per_device(self._model.unknowns.vector)(values))[0]

    def predict(self, values: Mapping[str, Number | Numbers]) -> jax.Array | list[jax.Array]:
        """What would be measured, shaped like the data's values; a list for a list of data.

        For resonances, that is the frequency of the mode that each is paired with.
        """
        model, vector = self._model, self._model.unknowns.vector(values)
        return model.like_data(model.predicted(self._compiled(self._arrays, vector)[1], vector))
