"""Gauss collocation on the coupled system, solved for τ times the stages' accelerations:

M xᵢ + τ D (a x)ᵢ + τ² A (a² x)ᵢ = τ (fᵢ − D v − A (z + τ cᵢ v)),   z += τ (v + bᵀa x),   v += bᵀx
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from .._errors import InputError, whole_number
from .._jaxtools.loops import stack, stacked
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
from .collocation import following, tableau
from .crank_nicolson import source_damping
from .interpolation import fitted_to_collocation

# Beyond these, the eigenvectors of the method's matrix cost too many digits.
MOST_STAGES, MOST_IN_FLOAT32 = 8, 5


@dataclass(frozen=True)
class Gauss(OneStepMethod[LinearSolve]):
    """Gauss collocation, of order 2·`stages`. Stable at every step; conserves energy.

    With elements of a high degree it is by far the fastest way to an accurate answer. It needs
    ⌈stages / 2⌉ complex factorisations, on one device.

    Args:
        stages: 1 to 8, or to 5 in float32.
            The more stages, the longer the step may be.
    """

    stages: int = 4

    name = "gauss"
    iterates = False

    def __post_init__(self) -> None:
        whole_number("stages", self.stages, 1, MOST_STAGES)

    @property
    def order(self) -> int:
        return 2 * self.stages

    @property
    def phase_error(self) -> float:
        return 1 / (math.comb(self.order, self.stages) * math.factorial(self.order + 1))

    @property
    def factorisations(self) -> int:
        return 2 * -(-self.stages // 2)

    @property
    def source_times(self) -> tuple[np.ndarray, np.ndarray]:
        return tableau(self.stages)[:2]

    def always_stable(self, nonlinear: bool) -> bool:
        return True

    def weights(self, dt: Number) -> Weights:
        size = dt * np.abs(tableau(self.stages).diagonalised.values).max().item()
        return Weights(1.0, size, size**2)

    def prepare(self, system: System, inverter: Inverter, dt: jax.Array) -> LinearSolve:
        if dt.dtype == np.float32 and self.stages > MOST_IN_FLOAT32:
            raise InputError(
                f"{self} would lose too many digits in float32. "
                f"Use at most {MOST_IN_FLOAT32} stages, or float64."
            )
        return inverter.stages(system, tableau(self.stages).matrix, dt)

    def largest_inverse(self, prepared: LinearSolve) -> Inverse:
        return prepared.inverse

    def between_steps(self, window: int, epsilon: float) -> np.ndarray:
        if self.stages == 1:
            return super().between_steps(window, epsilon)
        return fitted_to_collocation(self.stages, window, epsilon)

    def step(
        self, system: System, prepared: LinearSolve, state: Fields, t: jax.Array, dt: jax.Array
    ) -> Fields:
        return self.staged_step(system, prepared, state, t, dt)[0]

    def staged_step(
        self, system: System, prepared: LinearSolve, state: Fields, t: jax.Array, dt: jax.Array
    ) -> tuple[Fields, Pair]:
        c, b, a, _ = (part.astype(dt.dtype) for part in tableau(self.stages))
        (z, v), times = state, t + (c - 1) * dt
        both = stack([z, dt * v])
        coasting = both.mixed(np.column_stack([np.ones_like(c), c]))
        known = self._on_clamped(system, state, coasting, times, t, dt)
        inertia, velocities, places = None, v, coasting
        if known is not None:
            inertia, places = (1 / dt) * known, coasting + dt * known.mixed(a @ a)
            velocities = jax.tree.map(lambda x, y: x[None] + y, v, known.mixed(a))
        apply = stacked(system.apply, (0, None if known is None else 0, 0, 0))

        if system.forcing.nonlinear:
            explicit = apply(inertia, velocities, places, Load())
            moving = velocities if known is not None else v.repeated(self.stages)

            def stages(x: Pair) -> Fields:
                return Fields(places + dt * x.mixed(a @ a), moving + x.mixed(a))

            def implicit(x: Pair) -> Pair:
                forces = stacked(lambda t, state: system.apply(load=system.load(t, *state)))
                return prepared(-dt * (explicit + forces(times, stages(x))))

            def slopes(x: Pair) -> Pair:
                along = 1.0, 1 / self.weights(dt).damping
                return stacked(partial(system.source_slope, along=along))(times, stages(x))

            x = self._iterated(system, implicit, slopes, places, dt)
        else:
            loads = stacked(system.load, (0, 0, None))(times, places, v)
            x = prepared(-dt * apply(inertia, velocities, places, loads))
        x = x if known is None else x + known
        return Fields(z + dt * (v + x.mixed(b @ a)), v + x.mixed(b)), x

    def _on_clamped(
        self,
        system: System,
        state: Fields,
        coasting: Pair,
        times: jax.Array,
        t: jax.Array,
        dt: jax.Array,
    ) -> Pair | None:
        """The share of x that the prescribed motion fixes."""
        if not system.forcing.motions:
            return None
        z, v = state
        end = (1 / dt) * (system.prescribed(t) - z) - v, system.prescribed(t, 1) - v
        inside = (1 / dt) * (stacked(system.prescribed)(times) - coasting)
        misses = jax.tree.map(lambda *x: system.xp.vstack(x), *end, inside)
        return stacked(system.on_clamped)(misses.mixed(following(self.stages).astype(dt.dtype)))

    def _iterated(
        self,
        system: System,
        implicit: Callable[[Pair], Pair],
        slopes: Callable[[Pair], Pair],
        places: Pair,
        dt: jax.Array,
    ) -> Pair:
        reach = self.weights(dt).stiffness * system.response(Weights(mass=1.0))
        reach = jax.tree.map(lambda r: r[None], reach)
        floor = 4 * vectors.epsilon(places) * vectors.largest(places) / dt
        start = jax.tree.map(system.xp.zeros_like, places)
        return fixed_point(implicit, start, lambda x: source_damping(slopes(x), reach), floor)
