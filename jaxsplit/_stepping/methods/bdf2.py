"""The backward differentiation formula that the splitting is derived from."""

from dataclasses import dataclass
from typing import Any

import jax

from ..._model.system import System
from .backward import BackwardMethod, corrected, predict


@dataclass(frozen=True)
class BDF2(BackwardMethod):
    """BDF₂ on the coupled system, with the source at the predicted state: one solve a step."""

    _name = "bdf2"

    def _always_stable(self, nonlinear: bool) -> bool:
        return not nonlinear

    def _step(self, system: System, prepared: Any, state: Any, t: jax.Array, dt: jax.Array) -> Any:
        a, v, z, _ = prediction = predict(system, state, t, dt)
        return corrected(
            system, state, prediction, prepared(-1 * system.apply(a, v, z, system.load(t, z)))
        )
