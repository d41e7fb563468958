"""Tells a blow-up from honest growth, long before numbers overflow.

For a dissipative linear problem, the size √(2E) can rise by no more than ∫‖f‖ dt. A run has
blown up once it exceeds that budget several times over. Sources that depend on u, and advection,
may add energy, so there the budget also follows any growth that is resolved in time.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree

from .._jaxtools.arrays import stop_gradient
from .._jaxtools.tree import Tree, static
from .._linalg import vectors
from .._methods.base import Method
from .._operators.forcing import Load
from .._operators.pair import Fields, Pair
from .._operators.side import Weights
from .._operators.system import System

CHECK_EVERY = 16
_EXCESS = 5.0
# At order 2, one step of a resolved solution changes it by less than this share: 12 a period.
_RESOLVED = 0.5
# Norms with the mass matrix exceed those with its diagonal by less than this, at every degree.
_CONSISTENT_MASS = 2.1


class EnergyBudget(NamedTuple):
    """In units of the size √(2E)."""

    allowed: jax.Array
    peak: jax.Array
    size: jax.Array  # at the last check
    failed_at: Any  # a step, or -1


class BlowUpMonitor(Tree):
    system: System
    rest: Pair  # the state at which nonlinear sources count as external forces
    source_weights: Load
    steady_rate: jax.Array
    stiffness: Pair  # the diagonal of A
    motion_weights: Pair
    dt: jax.Array
    method: Method = static()

    @classmethod
    def of(cls, system: System, rest: Pair, dt: jax.Array, method: Method) -> "BlowUpMonitor":
        system, rest = stop_gradient((system, rest))
        response, unit = system.response(Weights(mass=1.0)), system.unit_mass_diagonal()
        points = None
        if system.forcing.points is not None:
            mass, stencil = system.diagonal(Weights(mass=1.0)).bulk, system.forcing.points.stencil
            points = (stencil.weights**2 / mass[stencil.indices]).sum(axis=1)
        inverse_mass = jax.tree.map(lambda r, m: r / system.xp.where(m > 0, m, 1), response, unit)
        weights = Load(
            response.bulk * unit.bulk, response.surface * unit.surface, points, inverse_mass
        )
        stiffness = system.diagonal(Weights(stiffness=1.0))
        motion = system.diagonal(Weights(1 / dt**2, 1 / dt, 1.0))
        steady = _rate(system, weights, rest, system.xp.zeros_like(dt), varying=False)
        return cls(system, rest, weights, steady, stiffness, motion, dt, method)

    def start(self, t: jax.Array, fields: Fields, earlier: EnergyBudget | None) -> EnergyBudget:
        size = self._size(stop_gradient(fields))
        if earlier is None:
            return self.charge(EnergyBudget(size, size, size, np.int32(-1)), t, moved=False)
        # New coefficients may have raised the energy of the same state.
        gained = self.system.xp.maximum(size - earlier.size, 0)
        return earlier._replace(allowed=earlier.allowed + gained)

    def charge(self, budget: EnergyBudget, t: jax.Array, moved: bool = True) -> EnergyBudget:
        """Add what the forces can supply in the step that ends at `t`."""
        system, dt = self.system, self.dt

        if self.method.order > 2:  # as `check` says
            return budget
        size = dt * _rate(system, self.source_weights, self.rest, t, varying=True)
        if moved and self.method.source_times[0][-1] < 1:  # the midpoint rule
            size += dt * _rate(system, self.source_weights, self.rest, t - dt / 2, varying=True)
        if moved and system.forcing.motions:
            before = system.prescribed(t - dt)
            size += _weighted_norm(self.motion_weights, system.prescribed(t) - before)
        size += dt * self.steady_rate
        return budget._replace(allowed=budget.allowed + _CONSISTENT_MASS * size)

    def check(
        self, budget: EnergyBudget, step: jax.Array, before: Fields, now: Fields
    ) -> EnergyBudget:
        xp, size = self.system.xp, self._size(now)
        # A body at rest away from zero has an energy that is all round-off.
        noise = 30 * vectors.epsilon(size) ** 0.5 * _weighted_norm(self.stiffness, now.z)
        good = size <= _EXCESS * budget.allowed + noise
        peak = xp.maximum(budget.peak, size)
        if self.method.order > 2:
            # Such a step can turn a wave right round, and cannot go unstable.
            good, allowed = True, peak
        elif self.system.forcing.nonlinear or not self.system.symmetric:
            resolved = self._size(Fields(now.z - before.z, now.v - before.v)) <= _RESOLVED * size
            good |= resolved
            allowed = xp.maximum(budget.allowed, xp.where(resolved, size, 0))
        else:
            # Energy that has gone does not come back, so the budget can follow a decay.
            allowed = xp.minimum(budget.allowed, xp.maximum(2 * size, 1e-3 * peak))
        failed = (budget.failed_at < 0) & ~(good & xp.isfinite(size))
        return EnergyBudget(allowed, peak, size, xp.where(failed, step, budget.failed_at))

    def _size(self, fields: Fields) -> jax.Array:
        return (2 * abs(self.system.energy(fields))) ** 0.5


def _weighted_norm(weights: PyTree, values: PyTree) -> jax.Array:
    return vectors.dot(weights, jax.tree.map(lambda x: x * x, values)) ** 0.5


def _rate(system: System, weights: Load, rest: Pair, t: jax.Array, varying: bool) -> jax.Array:
    """The size of the sources that vary in time, or of those that do not."""
    forcing, sides = system.forcing, ("bulk", "surface")
    uses_time = [forcing.uses_time(side) for side in sides]
    others = forcing.points is not None or any(map(forcing.integrated, sides))
    if varying and not (any(uses_time) or others):
        return system.xp.zeros_like(t)
    load = system.load(t, rest, system.zeros())
    rates = (
        _weighted_norm(weight, values)
        for weight, values, varies in zip(weights, load, (*uses_time, True, True), strict=True)
        if values is not None and varies == varying
    )
    return sum(rates, system.xp.zeros_like(t))
