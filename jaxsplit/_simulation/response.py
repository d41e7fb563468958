"""The steady response to harmonic point forces:  (s² M + s D + A) z = b  for s = 2πi f."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Complex, Float, PyTree
from scipy.linalg.lapack import zgetrf, zgetrs

from .._errors import InputError, SimulationError
from .._jaxtools.arrays import one_or_nan
from .._jaxtools.engines import eagerly, for_users
from .._jaxtools.sharded import per_device
from .._jaxtools.tree import static
from .._jaxtools.values import as_array, float_type, is_concrete
from .._linalg.direct.superlu import Factorise
from .._linalg.implicit import Inverse, LinearSolve
from .._linalg.pencil import sweep
from .._linalg.sparse.stencil import Stencil
from .._operators.binding import DiscreteProblem, Inputs
from .._operators.forcing import Load
from .._operators.pair import Pair
from .._operators.probes import probes
from .._operators.reduction import Reduction, matrix_values
from .._operators.system import System
from .._problem.problem import Problem
from .._running.costs import must_compile
from .._space.discretisation import Discretisation
from .._space.space import Space
from .._types import Array, Numbers, Points

# Frequencies are taken in groups of at most this many numbers, to bound the memory.
_GROUP_NUMBERS = 2**23
# So many of a projection's systems stay in a core's cache.
_CACHED_SYSTEMS = 8


def frequency_response(
    space: Space, problem: Problem, frequencies: Numbers, sensors: Points
) -> Complex[jax.Array, "frequencies sensors"]:
    """The displacement at `sensors` when each point source is its amplitude times e^{2πift}.

    Signals, initial values, distributed sources and prescribed motion play no part. It works
    under `jit`, `vmap` and derivatives of any order. Its systems are solved by SciPy on the host.

    Args:
        space: From `discretize`.
        problem: A linear problem with at least one point source.
        frequencies: In cycles per unit of time, (frequencies,).
        sensors: Points (sensors, dim).
    """
    frequencies = as_array("frequencies", frequencies, float_type())
    if frequencies.ndim != 1 or not frequencies.size:
        raise InputError(f"frequencies must be a list, not of shape {frequencies.shape}.")
    if is_concrete(frequencies) and not np.isfinite(frequencies).all():
        raise InputError("frequencies must be finite. Drop the others.")
    response = laplace_response(space, problem, 2j * np.pi * frequencies, sensors)
    if is_concrete(response) and not (found := np.isfinite(response).all(axis=1)).all():
        raise SimulationError(
            f"There is no steady response at the frequency {frequencies[found.argmin()]:.9g}: an "
            "undamped mode is in resonance there. Add damping, or leave that frequency out."
        )
    return for_users(response)


def laplace_response(space: Space, problem: Problem, s: Array, sensors: Points) -> Array:
    """For forces e^{st}."""
    inputs, sensing = checked_for_response(space, problem, sensors)
    if must_compile(space._base, inputs.traced or not is_concrete((sensing, s))):
        return _response(space._base, inputs.bound("jax"), sensing, s)
    equations, s = HarmonicEquations.of(space, problem, sensors), np.asarray(s)
    groups = np.array_split(s, min(len(s), -(-len(s) * equations.size // _GROUP_NUMBERS)))
    return np.vstack([equations.solved(group) @ equations.sensors.T for group in groups])


def checked_for_response(space: Space, problem: Problem, sensors: Points) -> tuple[Inputs, Stencil]:
    inputs = Inputs.of(space, problem, float_type())
    if inputs.forcing.points is None:
        raise InputError(
            "A frequency response needs a force. Add one to point_sources; for ratios to a "
            "reference, only its position matters."
        )
    if inputs.forcing.nonlinear:
        raise InputError(
            "A frequency response needs a linear problem, but a source or a damping function "
            "depends on u or v. Leave it out, and put its linear part into kappa or alpha."
        )
    return inputs, probes(space._host, "sensors", sensors, inputs.dtype)


def force_of(system: System) -> Pair:
    assert system.forcing.points is not None
    return -1 * system.apply(load=Load(points=system.xp.asarray(system.forcing.points.amplitudes)))


class HarmonicEquations(NamedTuple):
    """Of a concrete problem, on its unknowns alone."""

    matrices: Any  # A, D and M: sparse, or of a projection dense
    force: Float[np.ndarray, " unknowns"]
    sensors: Float[np.ndarray, "sensors unknowns"]
    factorise: Factorise | None = None  # of sparse ones

    @classmethod
    def of(cls, space: Space, problem: Problem, sensors: Points) -> "HarmonicEquations":
        inputs, sensing = checked_for_response(space, problem, sensors)
        system = inputs.bound("scipy").system
        reduction = Reduction(space._base, matrix_values(system))
        count = len(sensing.indices)
        unit = jax.tree.map(lambda x: np.zeros((count, len(x))), system.zeros())
        np.add.at(unit.bulk, (np.arange(count)[:, None], sensing.indices), sensing.weights)
        return cls(
            reduction.matrices,
            reduction.equations(force_of(system)),
            reduction.equations(unit),
            reduction.factorise,
        )

    @property
    def size(self) -> int:
        return len(self.force)

    def solved(self, s: np.ndarray) -> Complex[np.ndarray, "frequencies unknowns"]:
        assert self.factorise is not None
        return sweep(self.matrices, self.factorise, s, np.tile(self.force + 0j, (len(s), 1)))

    def both_ways(self, s: np.ndarray) -> tuple[np.ndarray, Callable[[], list[np.ndarray]]]:
        """The solutions, and on demand those of the transposed equations for each sensor."""
        if not isinstance(self.matrices, np.ndarray):
            mirrored = self._replace(matrices=[matrix.T.tocsr() for matrix in self.matrices])
            return self.solved(s), cache(
                lambda: [mirrored._replace(force=row).solved(s) for row in self.sensors]
            )
        flat, right = self.matrices.reshape(3, -1) + 0j, np.vstack([self.force, self.sensors]) + 0j

        def solved(s: np.ndarray) -> np.ndarray:
            systems = (s[:, None] ** np.arange(3) @ flat).reshape(len(s), self.size, self.size)
            x = np.empty((len(right), len(s), self.size), complex)
            for index, system in enumerate(systems):
                factors = zgetrf(system.T, overwrite_a=True)[:2]
                x[0, index] = zgetrs(*factors, right[0], 1)[0]
                x[1:, index] = zgetrs(*factors, right[1:].T)[0].T
            return x

        with eagerly(), ThreadPoolExecutor(2) as pool:
            groups = np.array_split(s, -(-len(s) // _CACHED_SYSTEMS))
            z, *adjoints = np.concatenate(list(pool.map(solved, groups)), axis=1)
        return z, lambda: adjoints


@per_device
@partial(jax.jit, static_argnums=0)
def _response(
    host: Discretisation, discrete: DiscreteProblem, sensors: Stencil, s: jax.Array
) -> jax.Array:
    system = discrete.system
    force, values = force_of(system), matrix_values(system)

    @jax.checkpoint
    def group(s: jax.Array) -> jax.Array:
        inverse = _HostInverse(*jax.lax.stop_gradient((values, s)), host)
        b = jax.tree.map(lambda x: jnp.stack([x, 0 * x])[None].repeat(len(s), 0), force)
        z = LinearSolve(Partial(_product, system, s), inverse, False)(b)
        return jax.vmap(jax.vmap(sensors.__matmul__))(z.bulk)

    groups = min(len(s), -(-len(s) * len(force.bulk) // _GROUP_NUMBERS))
    padded = jnp.pad(s, (0, -len(s) % groups), "edge").reshape(groups, -1)
    parts = group(s) if groups == 1 else jax.lax.collapse(jax.lax.map(group, padded), 0, 2)
    parts = parts[: len(s)] * one_or_nan(discrete.valid(), parts.dtype)
    return jax.lax.complex(parts[:, 0], parts[:, 1])


def _product(system: System, s: jax.Array, z: Pair) -> Pair:
    """On arrays (frequencies, real and imaginary part, rows)."""
    a, b = s.real[:, None], s.imag[:, None]

    def rate(x: jax.Array) -> jax.Array:
        return jnp.stack([a * x[:, 0] - b * x[:, 1], b * x[:, 0] + a * x[:, 1]], axis=1)

    v = jax.tree.map(rate, z)
    flat = jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), (jax.tree.map(rate, v), v, z))
    return jax.tree.map(lambda x: x.reshape(len(s), 2, -1), jax.vmap(system.apply)(*flat))


class _HostInverse(Inverse):
    values: PyTree
    s: jax.Array
    host: Discretisation = static()

    def solve(self, b: Pair, transposed: bool = False) -> Pair:
        on_host = partial(_solve_on_host, self.host, transposed)
        return jax.pure_callback(on_host, b, self.values, self.s, b, vmap_method="sequential")


def _solve_on_host(host: Discretisation, adjoint: bool, values: PyTree, s: Array, b: Pair) -> Pair:
    values, s, b = jax.tree.map(np.asarray, (values, s, b))
    reduction = Reduction(host, values)
    matrices, right = reduction.matrices, reduction.equations(b)
    right = right[:, 0] + 1j * right[:, 1]
    if adjoint:
        y = reduction.scales * sweep(
            [m.T.tocsr() for m in matrices], reduction.factorise, s.conj(), right
        )
    else:
        y = sweep(matrices, reduction.factorise, s, reduction.scales * right)
    return reduction.state(np.stack([y.real, y.imag], axis=1))


def response_nearby(
    space: Space,
    problem: Problem,
    s: np.ndarray,
    sensors: Points,
    equations: Callable[..., HarmonicEquations] = HarmonicEquations.of,
) -> Callable[[Space, Problem], np.ndarray]:
    """A cheap `laplace_response` that is exact for this problem, and to first order near it.

    By reciprocity, that takes one further solve for each sensor, however many numbers change.
    """
    here = equations(space, problem, sensors)
    z, adjoints = here.both_ways(s)

    def nearby(moved: Space, changed: Problem) -> np.ndarray:
        if changed is problem:
            return z @ here.sensors.T
        there = equations(moved, changed, sensors)
        defects = there.force - here.force + 0 * z
        for power, (new, old) in enumerate(zip(there.matrices, here.matrices, strict=True)):
            if abs(change := new - old).max():
                defects -= s[:, None] ** power * (change @ z.T).T
        return z @ there.sensors.T + np.column_stack(
            [(w * defects).sum(axis=1) for w in adjoints()]
        )

    return nearby
