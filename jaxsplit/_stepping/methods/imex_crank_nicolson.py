"""Crank–Nicolson with the source taken explicitly."""

from dataclasses import dataclass
from typing import Any

import jax

from ..._model.pair import Fields
from ..._model.side import Weights
from ..._model.solves import Solves
from ..._model.system import System
from .base import Method
from .crank_nicolson import CrankNicolson, HalfStep


@dataclass(frozen=True)
class ImexCrankNicolson(Method):
    """Crank–Nicolson with fⁿ alone, then v += (τ/2) M⁻¹(fⁿ⁺¹ − fⁿ): two linear solves a step."""

    _name = "imex-crank-nicolson"

    def _always_stable(self, nonlinear: bool) -> bool:
        return not nonlinear

    def _weights(self, dt: Any) -> Weights:
        return CrankNicolson()._weights(dt)

    def _prepare(self, system: System, solves: Solves, dt: jax.Array) -> Any:
        return solves.coupled(system, self._weights(dt)), solves.coupled(system, Weights(mass=1.0))

    def _step(self, system: System, prepared: Any, state: Any, t: jax.Array, dt: jax.Array) -> Any:
        solve, solve_mass = prepared
        half_step, before = HalfStep(system, state, t, dt), system.load(t - dt, state.z)
        z, v = half_step.completed(solve(half_step.residual(before)))
        if jax.tree.leaves(before):
            change = jax.tree.map(lambda a, b: a - b, before, system.load(t, z))
            v += (dt / 2) * solve_mass(system.apply(load=change))
        return Fields(z, v)
