"""The constraint u₂ = P p, with P = M_λ⁻¹B_Γ applied and never formed."""

import operator
from functools import reduce
from typing import Any

import jax

from .._jaxtools.loops import each
from .._jaxtools.tree import Tree
from .._jaxtools.values import namespace
from .._linalg.implicit import LinearSolve
from .._space.geometry import Mortar, Trace
from .pair import Pair


class Coupling(Tree):
    """Clamped nodes take no part: P acts between the free nodes of surface and trace."""

    trace: Trace
    surface_free: jax.Array
    interior: jax.Array
    mortar: Mortar | None
    multiplier: LinearSolve | None  # M_λ⁻¹, where there is a mortar

    @property
    def _where(self) -> Any:
        return namespace(self.interior).where

    def _solved(self, b: jax.Array) -> jax.Array:
        assert self.multiplier is not None
        return self.multiplier(b) if b.ndim == 1 else each(self.multiplier, b)

    def extend(self, p: jax.Array) -> jax.Array:
        """P p, for p that is zero on clamped nodes."""
        if self.mortar is None or self.multiplier is None:
            return p
        return self._solved(self.mortar.mixed @ p)

    def collect(self, on_trace: jax.Array) -> jax.Array:
        """Pᵀ r₂, on the free nodes."""
        if self.mortar is None or self.multiplier is None:
            return on_trace
        return self.mortar.mixed_transposed @ self._solved(on_trace)

    def join(self, interior: jax.Array, p: jax.Array) -> Pair:
        """The state with these interior and surface values; both are zero elsewhere."""
        return Pair(self.trace.add_to(interior, self.extend(p)), p)

    def reduce(self, residual: Pair) -> Pair:
        """The transpose of `join`."""
        on_surface = residual.surface + self.collect(self.trace.of(residual.bulk))
        return Pair(
            self._where(self.interior, residual.bulk, 0),
            self._where(self.surface_free, on_surface, 0),
        )

    def complete(self, z: Pair, base: Pair | None = None) -> Pair:
        """`z` with the trace's free nodes set so that it, or `base` + `z`, obeys the constraint."""
        parts = [(self.trace.of(x.bulk), x.surface) for x in (z, base) if x is not None]
        if self.mortar is None or self.multiplier is None:
            change = self._where(self.trace.free, sum(p - u for u, p in parts), 0)
        else:
            u, p = (reduce(operator.add, column) for column in zip(*parts, strict=True))
            change = self._solved(self.mortar.mixed @ p - self.trace.mass @ u)
        return Pair(self.trace.add_to(z.bulk, change), z.surface, z.walls)

    def copied(self, z: Pair) -> Pair:
        """`z` with a matching surface's values on the trace. With a mortar, `z` as it is."""
        if self.mortar is not None:
            return z
        return Pair(self.trace.put(z.bulk, z.surface), z.surface, z.walls)

    def surface_values(self, u: jax.Array) -> jax.Array:
        """A bulk vector's trace, interpolated at the surface's nodes."""
        on_trace = self.trace.of(u)
        return on_trace if self.mortar is None else self.mortar.interpolation @ on_trace
