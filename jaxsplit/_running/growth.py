"""Power iteration on the step of a method: how fast do disturbances grow?"""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
from jaxtyping import PyTree

from .._jaxtools.arrays import rsqrt
from .._jaxtools.engines import on_engine
from .._jaxtools.loops import each, fori_loop, member, while_loop
from .._jaxtools.tree import Tree
from .._linalg import vectors
from .._methods.base import Method
from .._operators.binding import DiscreteProblem
from .._operators.forcing import Forcing
from .._operators.inverter import Inverter
from .._operators.pair import Fields, Pair
from .._operators.side import Weights
from .._operators.system import System
from .._space.geometry import Grid
from .._types import Count

_BLOCK = 16
# In these first steps a disturbance may grow for a while even under a stable method.
_SETTLING = 48


class _Linearised(Tree):
    """A force that is `slope` times the last vector of its state."""

    slope: jax.Array

    nonlinear, uses_time = True, False

    def __call__(self, t: jax.Array, grid: Grid, *state: jax.Array, by: int | None = None) -> Any:
        if by is None:
            return self.slope * state[-1]
        return self.slope * (by == len(state) - 1)


def linearised(discrete: DiscreteProblem) -> DiscreteProblem:
    """The problem without forces, and with its sources linearised at the initial state.

    Only the part of their derivative that pulls back is kept. What pushes away is true growth.
    """
    forcing, linear = discrete.system.forcing, Forcing()
    if forcing.nonlinear:
        restoring, braking = _restoring_slopes(discrete)
        linear = Forcing(_Linearised(restoring.bulk), _Linearised(restoring.surface))
        if forcing.damped:
            linear = dataclasses.replace(
                linear,
                bulk_damping=_Linearised(-braking.bulk),
                surface_damping=_Linearised(-braking.surface),
            )
    return discrete._replace(system=dataclasses.replace(discrete.system, forcing=linear))


@partial(on_engine, deciding=lambda discrete: discrete.system.bulk.grid.free)
def _restoring_slopes(discrete: DiscreteProblem) -> list[Pair]:
    """By u, and by v."""
    system, xp = discrete.system, discrete.system.xp
    fields = discrete.initial_fields(xp.zeros(()))
    slopes = [system.source_slope(xp.zeros(()), fields, along) for along in ((1, 0), (0, 1))]
    return jax.tree.map(lambda s: xp.where(xp.isfinite(s) & (s < 0), s, 0), slopes)


@partial(on_engine, deciding=lambda _, system, *__: system.bulk.grid.free)
def grows(method: Method, system: System, inverter: Inverter, dt: Any, steps: Count) -> jax.Array:
    """Whether a random disturbance doubles again, within `steps` steps, after its first decay.

    Its size is the energy norm of one step's change, which mutes the slow modes that hardly decay.
    """
    xp, prepared = system.xp, method.prepare(system, inverter, dt)
    diagonal = system.diagonal(Weights(dt**-2, 1 / dt, 1.0))

    def step(_: PyTree, carry: PyTree) -> PyTree:
        return method.fields(carry[1], dt), method.step(system, prepared, carry[1], dt, dt)

    def block(carry: PyTree) -> PyTree:
        done, state, rise = carry
        old, state = fori_loop(0, _BLOCK, step, (method.fields(state, dt), state))
        new = method.fields(state, dt)
        change = Fields(new.z - old.z, new.v - old.v)
        restoring = system.apply(load=system.load(dt, change.z, system.zeros()))
        energy = xp.abs(system.energy(change) + system.work(change.z, restoring) / 2)
        # A free body drifts without energy. Once all else has died, round-off must not count.
        drift = jax.tree.map(lambda step, z: 1e-11 * step**2 + 1e-22 * z**2, change.z, new.z)
        energy += vectors.dot(diagonal, drift)
        gain = xp.log(energy) / 2
        if not system.symmetric:  # what advection itself adds is no instability
            supply = -system.work(change.v, system.apply(v=change.v))
            gain -= _BLOCK * dt * xp.maximum(supply, 0) / (2 * energy)
        gain = xp.where(energy == 0, -xp.inf, gain)
        rise = xp.maximum(rise + xp.where(done < _SETTLING, 0 * xp.maximum(gain, 0), gain), 0)
        scale = rsqrt(energy)
        return done + _BLOCK, jax.tree.map(lambda x: scale * x, state), rise

    def calm(rise: jax.Array) -> jax.Array:
        return rise < math.log(2)

    start = 0, _random_state(method, system, dt), xp.zeros_like(dt)
    return ~calm(while_loop(lambda c: (c[0] < steps) & calm(c[2]), block, start)[2])


def _random_state(method: Method, system: System, dt: jax.Array) -> PyTree:
    """Unrelated levels, with about the same energy at every node."""
    xp, diagonal = system.xp, system.diagonal(method.weights(dt))
    on_surface = diagonal.surface + xp.abs(system.coupling.surface_values(diagonal.bulk))
    scale = Pair(
        xp.where(system.coupling.interior, rsqrt(diagonal.bulk), 0),
        xp.where(system.free.surface, rsqrt(on_surface), 0),
    )

    def draw(seed: jax.Array) -> Pair:
        z = system.coupling.join(*(vectors.noise(s, seed) * s for s in jax.tree.leaves(scale)))
        return Pair(z.bulk, z.surface, system.zeros().walls)

    count = method.start_steps + 2
    drawn = each(draw, xp.arange(count))
    z = [member(drawn, i) for i in range(count)]
    return method.init([Fields(level, (1 / dt) * z[0]) for level in z[1:]])
