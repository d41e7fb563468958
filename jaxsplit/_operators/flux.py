"""The multiplier λ = δ ∂ₙu̇ + β ∂ₙu, recovered from a state: M_λ λ = −r₂."""

import jax
from jax.tree_util import Partial

from .._jaxtools.arrays import take
from .._jaxtools.tree import Tree
from .._jaxtools.values import namespace
from .._linalg.implicit import LinearSolve
from .._linalg.iterative.krylov import Krylov
from .._linalg.sparse.matrix import Matrix
from .._linalg.vectors import epsilon
from .._space.geometry import Trace
from .inverter import Inverter
from .pair import Fields
from .side import Weights
from .system import System


class Flux(Tree):
    mass: LinearSolve
    multiplier: LinearSolve

    @classmethod
    def of(cls, system: System) -> "Flux":
        trace, product = system.coupling.trace, Partial(_tested, system.coupling.trace)
        diagonal = system.xp.where(trace.free, trace.mass.diagonal(), 0)
        inverse = Krylov(product, diagonal, False, 100 * epsilon(diagonal))
        mass = Inverter({}, reused=False).coupled(system, Weights(mass=1.0))
        return cls(mass, LinearSolve(product, inverse, False))

    def __call__(self, system: System, t: jax.Array, fields: Fields) -> jax.Array:
        """Values at `space.trace_points`."""
        (z, v), trace = fields, system.coupling.trace
        known = None
        if system.forcing.motions:
            known = system.on_clamped(system.prescribed(t, 2))
        defect = system.apply(known, v, z, system.load(t, z, v))
        reaction = trace.of(defect.bulk - system.apply(a=self.mass(defect)).bulk)
        if system.outflow is not None:
            reaction += system.outflow @ trace.of(v.bulk)
        return take(_extended(trace, self.multiplier(reaction)), trace.position)


def _extended(trace: Trace, values: jax.Array) -> jax.Array:
    """A clamped node also bears the support's force, so it takes its free neighbours' mean."""
    xp, nearness = namespace(values), Matrix(trace.mass.pattern, abs(trace.mass.values))
    total = nearness @ trace.free.astype(values.dtype)
    values = xp.where(trace.free, values, 0)
    return xp.where(trace.free, values, (nearness @ values) / xp.where(total > 0, total, 1))


def _tested(trace: Trace, values: jax.Array) -> jax.Array:
    return trace.mass @ _extended(trace, values)
