"""Natural frequencies and mode shapes:  A z = ω² M z  on the coupled system."""

import math
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._errors import SimulationError, whole_number
from .._jaxtools.values import float_type, is_concrete
from .._limits import device_memory
from .._linalg import vectors
from .._linalg.iterative.eigen import lowest_eigenvectors
from .._operators.binding import DiscreteProblem, bind
from .._operators.inverter import Inverter
from .._operators.pair import Pair
from .._operators.side import Weights
from .._problem.problem import Coefficients, Problem
from .._space.blocks import factor_bytes, fronts_of
from .._space.space import Space
from .._types import Number


class Modes(eqx.Module):
    """The lowest modes, in ascending order; a pytree.

    Attributes:
        omega: Angular frequencies, (modes,). Differentiable in the coefficients.
        u, p: Shapes at `space.points`, (modes, n), and at `space.surface_points`,
            (modes, n_surface), orthonormal in the mass matrix. Their derivatives are NaN.
    """

    omega: Float[jax.Array, " modes"]
    u: Float[jax.Array, "modes n"]
    p: Float[jax.Array, "modes n_surface"]

    @property
    def frequency(self) -> jax.Array:
        """Cycles per unit of time, (modes,)."""
        return self.omega / (2 * math.pi)


def natural_modes(space: Space, problem: Problem, count: int = 6) -> Modes:
    """The `count` lowest modes of free vibration. Damping, advection and sources are ignored."""
    dtype = float_type()
    discrete = bind(space, _undamped(problem), dtype)
    host = space._host
    unknowns = int(host.interior.sum() + host.surface.free.sum())
    count = whole_number("count", count, 1, min(unknowns, 500))
    # In 3D a factorisation soon costs more than the few dozen solves it would serve.
    small = host.mesh.dim == 2 or len(space.points) < 20_000
    direct = small and host.devices is None and factor_bytes(*host.size) < device_memory() / 2
    inverter = Inverter(
        {"coupled": fronts_of(host, "coupled")} if direct else {}, 1e-3, reused=False
    )
    size = np.ptp(host.mesh.points, axis=0).max()
    modes = _modes(discrete, inverter, size, count, min(unknowns, count + max(4, count // 2)))
    if is_concrete(modes) and not np.isfinite(modes.omega).all():
        raise SimulationError("The modes did not converge. Ask for a few more, or fewer.")
    return modes


def _undamped(problem: Problem) -> Problem:
    if not isinstance(problem, Problem):
        return problem
    bulk, surface = (
        Coefficients(c.rho, c.beta, c.kappa) if isinstance(c, Coefficients) else c
        for c in (problem.bulk, problem.surface)
    )
    return Problem(bulk=bulk, surface=surface)


@partial(jax.jit, static_argnums=(3, 4))
def _modes(
    discrete: DiscreteProblem, inverter: Inverter, size: Number, count: int, block: int
) -> Modes:
    system, bulk = jax.lax.stop_gradient((discrete.system, discrete.materials.bulk))
    # A shift near the lowest eigenvalue above zero makes A invertible for a free body.
    shift = (jnp.mean(bulk.beta) / size**2 + 1e-3 * jnp.mean(bulk.kappa)) / jnp.mean(bulk.rho)
    shift = jnp.where(shift > 0, shift, 1)
    inverse = inverter.coupled(system, Weights(mass=shift, stiffness=1.0))

    def start(seed: jax.Array) -> Pair:
        noise = jax.tree.map(lambda zero: vectors.noise(zero, seed), system.zeros())
        free = jnp.where(system.coupling.interior, noise.bulk, 0)
        return system.coupling.join(free, jnp.where(system.free.surface, noise.surface, 0))

    shapes, converged = lowest_eigenvectors(
        lambda z: system.apply(a=shift * z, z=z),
        lambda z: system.apply(a=z),
        inverse,
        jax.vmap(start)(jnp.arange(block)),
        count,
    )

    # A Rayleigh quotient is stationary in the shape, so its first derivative needs none of that.
    def quotient(z: Pair) -> jax.Array:
        return vectors.dot(z, discrete.system.apply(z=z)) / vectors.dot(
            z, discrete.system.apply(a=z)
        )

    squares = jax.vmap(quotient)(shapes)
    rigid = squares <= 1e-9 * shift
    omega = jnp.where(rigid, 0, jnp.sqrt(jnp.where(rigid, 1, squares)))
    u = jax.vmap(system.bulk.grid.gather)(shapes.bulk)
    p = jax.vmap(system.surface.grid.gather)(shapes.surface)
    sign = jnp.sign(jnp.take_along_axis(u, jnp.abs(u).argmax(axis=1, keepdims=True), axis=1))
    valid = jnp.where(converged & discrete.valid(), 1, jnp.nan)
    return Modes(valid * omega, *_not_differentiable((valid * sign * u, valid * sign * p), omega))


@jax.custom_jvp
def _not_differentiable(values: PyTree, depends_on: jax.Array) -> PyTree:
    """`values`, with derivatives that are NaN instead of a silent zero."""
    return values


@_not_differentiable.defjvp
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    unknown = tangents[1].sum()
    return primals[0], jax.tree.map(lambda x: unknown * jnp.full_like(x, jnp.nan), primals[0])
