"""Power iteration on the step of a method: how fast do disturbances grow?"""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._jaxtools.executables import Kept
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


class _Restoring(eqx.Module):
    """The part of a source's derivative that pulls back. What pushes away is true growth."""

    slope: jax.Array
    nonlinear, uses_time = True, False

    def __call__(self, t: jax.Array, grid: Grid, u: jax.Array) -> jax.Array:
        return self.slope * u


class _Braking(eqx.Module):
    """Likewise for a damping function."""

    slope: jax.Array
    uses_time = False

    def __call__(self, t: jax.Array, grid: Grid, u: jax.Array, v: jax.Array) -> jax.Array:
        return -self.slope * v


def linearised(discrete: DiscreteProblem) -> DiscreteProblem:
    """The problem without forces, and with its sources linearised at the initial state."""
    forcing, linear = discrete.system.forcing, Forcing()
    if forcing.nonlinear:
        slopes, sides = _restoring_slopes(discrete, np.array([1.0, 0.0])), ("bulk", "surface")
        bulk, surface = (_Restoring(getattr(slopes, side)) for side in sides)
        linear = Forcing(bulk, surface)
    if forcing.damped:
        slopes = _restoring_slopes(discrete, np.array([0.0, 1.0]))
        linear = Forcing(bulk, surface, None, (), *(_Braking(getattr(slopes, s)) for s in sides))
    return discrete._replace(system=dataclasses.replace(discrete.system, forcing=linear))


@Kept
def _restoring_slopes(discrete: DiscreteProblem, along: jax.Array) -> Pair:
    slopes = discrete.system.source_slope(
        jnp.zeros(()), discrete.initial_fields(jnp.zeros(())), (along[0], along[1])
    )
    return jax.tree.map(lambda s: jnp.where(jnp.isfinite(s) & (s < 0), s, 0), slopes)


@Kept
def grows(
    method: Method, system: System, inverter: Inverter, dt: jax.Array, steps: Count
) -> jax.Array:
    """Whether a random disturbance doubles again, within `steps` steps, after its first decay.

    Its size is the energy norm of one step's change, which mutes the slow modes that hardly decay.
    """
    prepared = method.prepare(system, inverter, dt)
    diagonal = system.diagonal(Weights(dt**-2, 1 / dt, 1.0))

    def step(_: PyTree, carry: PyTree) -> PyTree:
        return method.fields(carry[1], dt), method.step(system, prepared, carry[1], dt, dt)

    def block(carry: PyTree) -> PyTree:
        done, state, rise = carry
        old, state = jax.lax.fori_loop(0, _BLOCK, step, (method.fields(state, dt), state))
        new = method.fields(state, dt)
        change = Fields(new.z - old.z, new.v - old.v)
        restoring = system.apply(load=system.load(dt, change.z, system.zeros()))
        energy = jnp.abs(system.energy(change) + vectors.dot(change.z, restoring) / 2)
        # A free body drifts without energy. Once all else has died, round-off must not count.
        drift = jax.tree.map(lambda step, z: 1e-11 * step**2 + 1e-22 * z**2, change.z, new.z)
        energy += vectors.dot(diagonal, drift)
        gain = jnp.log(energy) / 2
        if not system.symmetric:  # what advection itself adds is no instability
            supply = -vectors.dot(change.v, system.apply(v=change.v))
            gain -= _BLOCK * dt * jnp.maximum(supply, 0) / (2 * energy)
        gain = jnp.where(energy == 0, -jnp.inf, gain)
        rise = jnp.maximum(rise + jnp.where(done < _SETTLING, 0 * jnp.maximum(gain, 0), gain), 0)
        scale = jnp.where(energy == 0, 0, jax.lax.rsqrt(energy))
        return done + _BLOCK, jax.tree.map(lambda x: scale * x, state), rise

    def calm(rise: jax.Array) -> jax.Array:
        return rise < math.log(2)

    start = 0, _random_state(method, system, dt), jnp.zeros_like(dt)
    return ~calm(jax.lax.while_loop(lambda c: (c[0] < steps) & calm(c[2]), block, start)[2])


def _random_state(method: Method, system: System, dt: jax.Array) -> PyTree:
    """Unrelated levels, with about the same energy at every node."""
    diagonal = system.diagonal(method.weights(dt))
    on_surface = diagonal.surface + jnp.abs(system.coupling.surface_values(diagonal.bulk))
    scale = Pair(
        jnp.where(system.coupling.interior, jax.lax.rsqrt(diagonal.bulk), 0),
        jnp.where(system.free.surface, jax.lax.rsqrt(on_surface), 0),
    )

    def draw(seed: jax.Array) -> Pair:
        return system.coupling.join(*(vectors.noise(s, seed) * s for s in jax.tree.leaves(scale)))

    count = method.start_steps + 2
    drawn = jax.lax.map(draw, jnp.arange(count))
    z = [jax.tree.map(lambda x, i=i: x[i], drawn) for i in range(count)]
    return method.init([Fields(level, (1 / dt) * z[0]) for level in z[1:]])
