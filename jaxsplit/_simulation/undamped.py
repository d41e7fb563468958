"""The modes of  A z = ω² M z:  by SciPy where nothing is traced, and else by compiled LOBPCG."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._jaxtools.arrays import one_or_nan, stop_gradient
from .._jaxtools.engines import eagerly, on_engine
from .._jaxtools.loops import each, stacked
from .._jaxtools.sharded import per_device
from .._jaxtools.tree import Tree
from .._limits import device_memory
from .._linalg import vectors
from .._linalg.implicit import LinearSolve
from .._linalg.iterative.arnoldi import lowest_definite
from .._linalg.iterative.eigen import gram, lowest_eigenvectors, mixed
from .._linalg.iterative.eigenpairs import eigenpairs, groups_of, quotients
from .._operators.binding import DiscreteProblem, Inputs
from .._operators.inverter import Inverter
from .._operators.materials import isotropic
from .._operators.pair import Pair
from .._operators.reduction import Reduction, matrix_values
from .._operators.side import Weights
from .._operators.system import System
from .._running.costs import Size, must_compile
from .._space.blocks import fronts_of
from .._types import Array, Number

# A factorisation that takes longer than this costs more than compiling and iterating would.
_LONGEST_FACTORISATION = 60.0
# Relative to the shift: a stiffness that the iterations cannot tell from none.
_RIGID = 1e-12


class Found(NamedTuple):
    """Modes of either kind, before their shapes are put into users' order."""

    omega: Float[Array, " modes"]
    damping_ratio: Float[Array, " modes"]
    shapes: Pair  # stacked
    same: Bool[Array, "modes modes"]  # which are one repeated mode
    # The relative error of `omega` from leaving the damping out, if that is known.
    neglected: Float[Array, " modes"] | None = None


class _Pencil(Tree):
    system: System
    shift: jax.Array

    def stiffness(self, z: Pair) -> Pair:
        return self._reduced(self.system.apply(a=self.shift * z, z=z))

    def mass(self, z: Pair) -> Pair:
        return self._reduced(self.system.apply(a=z))

    def _reduced(self, residual: Pair) -> Pair:
        """Or the reactions of the constraints would swamp a small residual."""
        return self.system.coupling.reduce(residual)


def undamped_modes(inputs: Inputs, count: int) -> Found:
    host = inputs.space._base
    size, extent = Size.of(host.mesh, host.degree), np.ptp(host.mesh.points, axis=0).max()
    direct = size.factorising() < _LONGEST_FACTORISATION or host.mesh.dim < 3
    direct = direct and host.devices is None and size.harmonic_bytes < device_memory()
    if direct and not must_compile(host, inputs.traced):
        with eagerly():
            if (found := _by_scipy(inputs, extent, count)) is not None:
                return found
    discrete, unknowns = inputs.bound("jax"), host.unknown_count
    inverter = Inverter({"coupled": fronts_of(host, "coupled")} if direct else {}, 1e-3, False)
    block = min(unknowns, count + max(4, count // 2))
    shift, *iterated = _iterated(stop_gradient(discrete), inverter, extent, count, block)
    return _found(_Pencil(discrete.system, shift), *iterated)


def frozen_squares(system: System, found: Found) -> np.ndarray:
    """ω² of the same shapes in a slightly different system, which is right to first order."""
    shapes = found.shapes
    squares = (
        _energies(system, shapes).sum(axis=1) / gram(shapes, system.apply(a=shapes)).diagonal()
    )
    return np.where(found.omega > 0, found.same @ squares / found.same.sum(axis=1), 0)


def lowest_square(discrete: DiscreteProblem, extent: Number) -> Any:
    """Near the lowest ω² above zero. As a shift, it makes A definite for a free body."""
    system, bulk = discrete.system, discrete.materials.bulk
    shift = isotropic(bulk.beta).mean() / extent**2 + 1e-3 * bulk.kappa.mean()
    # A heavy surface slows the lowest modes, however light the bulk is.
    masses = system.diagonal(Weights(mass=1.0))
    density = bulk.rho.mean() * (1 + masses.surface.sum() / masses.bulk.sum())
    return system.xp.where(shift > 0, shift / density, 1)


def _by_scipy(inputs: Inputs, extent: float, count: int) -> Found | None:
    discrete = inputs.bound("scipy")
    reduction = Reduction(inputs.space._base, matrix_values(discrete.system))
    pencil = _Pencil(discrete.system, lowest_square(discrete, extent))
    A, _, M = reduction.matrices
    y, solve = lowest_definite(A + pencil.shift * M, M, reduction.factorise, count)
    if y is None:
        return None

    def inverse(residual: Pair) -> Pair:
        return reduction.state(solve(reduction.equations(residual).T).T)

    return _found(pencil, inverse, _unmixed(pencil, reduction.state(y)), np.ones(()))


@per_device
@partial(jax.jit, static_argnums=(3, 4))
def _iterated(
    discrete: DiscreteProblem, inverter: Inverter, extent: Number, count: int, block: int
) -> tuple[jax.Array, LinearSolve, Pair, jax.Array]:
    """The shift, a preconditioner, the shapes, and 1 or NaN for whether they can be used."""
    system, shift = discrete.system, lowest_square(discrete, extent)
    inverse = inverter.coupled(system, Weights(mass=shift, stiffness=1.0))
    pencil = _Pencil(system, shift)

    def start(seed: jax.Array) -> Pair:
        noise = jax.tree.map(lambda zero: vectors.noise(zero, seed), system.zeros())
        free = jnp.where(system.coupling.interior, noise.bulk, 0)
        return system.coupling.join(free, jnp.where(system.free.surface, noise.surface, 0))

    shapes, converged = lowest_eigenvectors(
        pencil.stiffness, pencil.mass, inverse, jax.vmap(start)(jnp.arange(block)), count
    )
    return shift, inverse, _unmixed(pencil, shapes), one_or_nan(converged & discrete.valid())


def _unmixed(pencil: _Pencil, shapes: Pair) -> Pair:
    """Of a repeated frequency's shapes, those that the damping does not mix."""
    xp, same = pencil.system.xp, groups_of(quotients(pencil, shapes))
    damping = gram(shapes, stacked(lambda z: pencil.system.apply(v=z))(shapes))
    damping = xp.where(same, damping, 0) / (4 * abs(damping).sum(axis=1).max() + 1e-300)
    return mixed(xp.linalg.eigh(damping + xp.diag(same.argmax(axis=1)))[1], shapes)


def _energies(system: System, shapes: Pair) -> Float[Array, "modes 2"]:
    def of(z: Pair) -> Array:
        return system.bulk.stiffness_energies(z.bulk) + system.surface.stiffness_energies(z.surface)

    return each(of, shapes)


@per_device
@partial(on_engine, deciding=lambda pencil, *_: pencil.system.bulk.grid.free)
def _found(pencil: _Pencil, inverse: PyTree, shapes: Pair, valid: Array) -> Found:
    system, shift, xp = pencil.system, pencil.shift, pencil.system.xp
    if xp is np:
        values = quotients(pencil, shapes)
    else:
        values, shapes = eigenpairs(pencil, inverse, shapes)
    springs, gradients = _energies(*stop_gradient((system, shapes))).T
    rigid = (springs <= _RIGID**2 * shift) & (gradients <= _RIGID * shift)
    # These energies have more digits, and the eigenvalues have the derivatives.
    squares = springs + xp.maximum(gradients, 0) + (values - stop_gradient(values))
    omega, same = xp.sqrt(xp.where(rigid, 1, squares)), groups_of(values)
    forces = stacked(lambda z: system.apply(v=z))(shapes)
    damping = gram(shapes, forces)
    unbounded = xp.where(damping.diagonal() > 1e-9 * shift**0.5, np.inf, 0)
    ratio = xp.where(rigid, unbounded, damping.diagonal() / (2 * omega))

    # To second order, damping shifts a mode by how it drives the others, listed or not.
    values, damping, forces, frozen = stop_gradient((values, damping, forces, (pencil, shapes)))
    gaps = xp.where(same, np.inf, abs(values[:, None] - values[None]))
    masses = stacked(lambda z: frozen[0].system.apply(a=z))(frozen[1])
    rest = forces - mixed(damping, masses)
    beyond = gram(stacked(stop_gradient(inverse))(rest), rest).diagonal()
    neglected = xp.where(rigid, 0, (damping**2 / gaps).sum(axis=1) + abs(beyond)) / 2
    return Found(valid * xp.where(rigid, 0, omega), valid * ratio, valid * shapes, same, neglected)
