"""The semi-discrete system  M z̈ + D ż + A z = f(t, z, ż),  on both sides at once."""

from typing import Any

import jax
import numpy as np

from .._jaxtools.engines import Engine
from .._jaxtools.tree import Tree
from .._jaxtools.values import namespace
from .._linalg import vectors
from .._linalg.sparse.matrix import Matrix
from .._types import Number
from .coupling import Coupling
from .forcing import Forcing, Load
from .pair import Fields, Pair
from .side import Side, Weights
from .walls import Walls

_NO_LOAD = Load()


class System(Tree):
    bulk: Side
    surface: Side
    outflow: Matrix | None  # ½ γ·n on the trace, which the surface's D holds for the bulk
    coupling: Coupling
    forcing: Forcing
    walls: Walls | None

    @property
    def symmetric(self) -> bool:
        """Apart from the walls' skew coupling, which their elimination removes."""
        return self.bulk.symmetric and self.surface.symmetric

    @property
    def dtype(self) -> np.dtype:
        return self.bulk.grid.mass.dtype

    @property
    def xp(self) -> Any:
        """`jax.numpy`, or `numpy` in the SciPy engine."""
        return namespace(self.bulk.grid.free)

    @property
    def engine(self) -> Engine:
        return "scipy" if self.xp is np else "jax"

    @property
    def free(self) -> Pair:
        return Pair(self.bulk.grid.free, self.surface.grid.free, self.walls and self.walls.present)

    def zeros(self) -> Pair:
        return jax.tree.map(lambda free: self.xp.zeros_like(free, self.dtype), self.free)

    def load(self, t: jax.Array, z: Pair, v: Pair) -> Load:
        f = self.forcing
        load = Load(
            None if f.bulk is None else f.bulk(t, self.bulk.grid, z.bulk),
            None if f.surface is None else f.surface(t, self.surface.grid, z.surface),
            None if f.points is None else f.points(t),
        )

        def between_nodes(side: str) -> jax.Array:
            u, source = getattr(z, side), f.integrated(side)
            return (
                source.between_nodes(t, u, getattr(load, side)) if source else self.xp.zeros_like(u)
            )

        if f.integrated("bulk") or f.integrated("surface"):
            missed = Pair(between_nodes("bulk"), between_nodes("surface"), self.zeros().walls)
            load = load._replace(between_nodes=missed)
        for side in ("bulk", "surface"):
            if (damping := f.damping(side)) is not None:
                force = damping(t, getattr(self, side).grid, getattr(z, side), getattr(v, side))
                source = getattr(load, side)
                total: Any = -force if source is None else source - force
                load = load._replace(**{side: total})
        return load

    def apply(
        self,
        a: Pair | None = None,
        v: Pair | None = None,
        z: Pair | None = None,
        load: Load = _NO_LOAD,
    ) -> Pair:
        """M a + D v + A z − load."""

        def on(side: str) -> jax.Array:
            parts = Weights(*(None if x is None else getattr(x, side) for x in (a, v, z)))
            source = getattr(load, side)
            if all(part is None for part in (*parts, source)):
                return getattr(self.zeros(), side)
            return getattr(self, side).apply(parts, source)

        bulk = on("bulk")
        if self.forcing.points is not None and load.points is not None:
            bulk = self.forcing.points.stencil.add_transposed(bulk, -load.points)
        result = Pair(bulk, on("surface"))
        if self.walls is not None:
            result = self.walls.apply(result, a, v, z)
        return result if load.between_nodes is None else result - load.between_nodes

    def diagonal(self, weights: Weights) -> Pair:
        bulk, surface = (side.matrix(weights).diagonal() for side in (self.bulk, self.surface))
        if self.walls is None:
            return Pair(bulk, surface)
        areas = self.unit_mass_diagonal().walls
        return Pair(bulk, surface, areas * weights.combine(self.walls.entries))

    def unit_mass_diagonal(self) -> Pair:
        bulk, surface = (s.grid.pattern.diagonal(s.grid.mass) for s in (self.bulk, self.surface))
        walls = self.walls
        return Pair(bulk, surface, walls and walls.repeated(walls.trace.mass.diagonal()))

    def response(self, weights: Weights) -> Pair:
        """Roughly what K⁻¹ makes of a unit source at each node, from the diagonals."""
        diagonals = self.unit_mass_diagonal(), self.diagonal(weights)
        return jax.tree.map(lambda mass, k: mass / self.xp.where(k > 0, k, 1), *diagonals)

    def work(self, x: Pair, residual: Pair) -> jax.Array:
        """Their inner product, in which the walls' nodal residuals are integrated."""
        if self.walls is not None:
            residual = Pair(residual.bulk, residual.surface, self.walls.integrated(residual.walls))
        return vectors.dot(x, residual)

    def energy(self, fields: Fields) -> jax.Array:
        """½ żᵀMż + ½ zᵀAz."""
        z, v = fields
        return (self.work(v, self.apply(a=v)) + self.work(z, self.apply(z=z))) / 2

    def prescribed(self, t: jax.Array, order: int = 0) -> Pair:
        """The clamped nodes' displacement, or its derivative of that order; zero elsewhere."""
        z = self.zeros()
        for motion in self.forcing.motions:
            z = motion.imposed_on(z, t, order)
        return z

    def on_clamped(self, values: Pair) -> Pair:
        """The admissible state that has `values` on the clamped nodes and no other freedom."""
        clamped = jax.tree.map(lambda free, x: self.xp.where(free, 0, x), self.free, values)
        return self.coupling.complete(clamped)

    def constrained(self, t: jax.Array, fields: Fields) -> Fields:
        """`fields` made to agree with the clamped boundary, and the bulk with the surface."""
        imposed = Fields(self.prescribed(t), self.prescribed(t, 1))
        merged = jax.tree.map(self.xp.where, Fields(self.free, self.free), fields, imposed)
        return Fields(*map(self.coupling.complete, merged))

    def source_slope(self, t: jax.Array, fields: Fields, along: tuple[Number, Number]) -> Pair:
        """At every node, how f changes if u and v change by `along`."""

        def on(side: str) -> jax.Array:
            grid, (u, v) = getattr(self, side).grid, (getattr(x, side) for x in fields)
            slope = self.xp.zeros_like(u)
            if (source := getattr(self.forcing, side)) is not None and source.nonlinear:
                slope += along[0] * source(t, grid, u, by=0)
            if (damping := self.forcing.damping(side)) is not None:
                slope -= sum(along[k] * damping(t, grid, u, v, by=k) for k in range(2))
            return slope

        on_walls = None if self.walls is None else self.xp.zeros_like(fields.z.walls)
        return Pair(on("bulk"), on("surface"), on_walls)
