"""Crank–Nicolson on the coupled system, solved for half the change in velocity:

(2M/τ + D + τA/2) x = ½(fⁿ + fⁿ⁺¹) − D v − A (z + τv/2),     z += τ (v + x),     v += 2x
"""

from dataclasses import dataclass

import jax

from .._jaxtools.values import namespace
from .._linalg import vectors
from .._linalg.implicit import Inverse, LinearSolve
from .._linalg.iterative.fixed_point import fixed_point
from .._operators.forcing import Load
from .._operators.inverter import Inverter
from .._operators.pair import Fields, Pair
from .._operators.side import Weights
from .._operators.system import System
from .._types import Number
from .base import OneStepMethod


@dataclass(frozen=True)
class CrankNicolson(OneStepMethod[LinearSolve]):
    """Fully implicit, also in nonlinear sources. Stable at every step; conserves energy."""

    name = "crank-nicolson"

    def always_stable(self, nonlinear: bool) -> bool:
        return True

    def weights(self, dt: Number) -> Weights:
        return Weights(2 / dt, 1.0, dt / 2)

    def prepare(self, system: System, inverter: Inverter, dt: jax.Array) -> LinearSolve:
        return inverter.coupled(system, self.weights(dt))

    def largest_inverse(self, prepared: LinearSolve) -> Inverse:
        return prepared.inverse

    def step(
        self, system: System, prepared: LinearSolve, state: Fields, t: jax.Array, dt: jax.Array
    ) -> Fields:
        half_step = HalfStep(system, state, t, dt)
        before = system.load(t - dt, *state)
        if not system.forcing.nonlinear:
            load = jax.tree.map(lambda a, b: (a + b) / 2, before, system.load(t, *state))
            return half_step.completed(prepared(half_step.residual(load)))

        explicit = half_step.residual(jax.tree.map(lambda f: f / 2, before))
        # Stiffness does not hold smooth modes back, so the damping must do without it.
        reach = (dt / 2) * system.response(Weights(mass=2 / dt))

        def implicit(x: Pair) -> Pair:
            load = system.load(t, *half_step.completed(x))
            return prepared(explicit - 0.5 * system.apply(load=load))

        def damping(x: Pair) -> Pair:
            return source_damping(
                system.source_slope(t, half_step.completed(x), (1.0, 2 / dt)), reach
            )

        floor = 4 * vectors.epsilon(state.z) * vectors.largest(state.z + dt * state.v) / dt
        return half_step.completed(fixed_point(implicit, system.zeros(), damping, floor))


def source_damping(slope: Pair, reach: Pair) -> Pair:
    """For iterating a stiff source, of which a unit moves the displacement by `reach`."""
    xp = namespace(slope)
    gain = jax.tree.map(lambda s, r: xp.where(s < 0, -s * r, 0), slope, reach)
    return jax.tree.map(lambda g: 1 / (1 + xp.nan_to_num(g, posinf=0)), gain)


class HalfStep:
    """The equation above for the free nodes, with the clamped nodes' share of x already known."""

    def __init__(self, system: System, state: Fields, t: jax.Array, dt: jax.Array) -> None:
        self.system, self.state, self.dt = system, state, dt
        self.known = None
        if system.forcing.motions:
            self.known = system.on_clamped((1 / dt) * (system.prescribed(t) - state.z) - state.v)

    def residual(self, load: Load) -> Pair:
        (z, v), a = self.state, None
        if self.known is not None:
            v, a = v + self.known, (2 / self.dt) * self.known
        return -1 * self.system.apply(a, v, z + (self.dt / 2) * v, load)

    def completed(self, x: Pair) -> Fields:
        z, v = self.state
        x = x if self.known is None else x + self.known
        return Fields(z + self.dt * (v + x), v + 2 * x)
