"""Inverses of K = m M + d D + a A on the blocks that `_space.blocks` describes."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree

from .._jaxtools.arrays import stop_gradient
from .._jaxtools.loops import member, stack, stacked
from .._jaxtools.tree import Tree, static
from .._jaxtools.values import namespace
from .._linalg.direct.fronts import Fronts
from .._linalg.direct.multifrontal import factorise, factorise_complex
from .._linalg.direct.superlu import Elimination
from .._linalg.implicit import Inverse, LinearSolve, RoughTangents
from .._linalg.iterative.chebyshev import Polynomial, polynomial
from .._linalg.iterative.krylov import Krylov
from .._linalg.sparse.matrix import Matrix, sum_of_products
from .._linalg.stages import Diagonalised, StageInverse
from .._linalg.vectors import epsilon
from .._space.blocks import Block
from .._space.geometry import Trace
from .._types import Number
from .coupling import Coupling
from .pair import Pair
from .side import Side, Weights
from .system import System
from .walls import Condensed, condensed_weights, stage_weights

# What an iteration must reach where its error acts on the whole solution.
ROUND_OFF = 1e-14


class Combination(Tree):
    """x ↦ K x on one side, in the form that is cheap to differentiate."""

    side: Side
    weights: Weights
    condensed: Condensed | None = None

    @classmethod
    def of_bulk(cls, system: System, weights: Weights) -> "Combination":
        """With any walls eliminated."""
        walls = system.walls
        return cls(system.bulk, weights, None if walls is None else Condensed.of(walls, weights))

    def __call__(self, x: jax.Array) -> jax.Array:
        summands = self.side.summands(self.weights)
        product = sum_of_products([(matrix, factor * x) for factor, matrix in summands])
        return product if self.condensed is None else self.condensed.reaction(product, x)

    def matrix(self) -> Matrix:
        matrix = self.side.matrix(self.weights)
        if self.condensed is None:
            return matrix
        walls = self.condensed.walls
        return matrix + walls.matrix(condensed_weights(walls, self.weights), matrix)


class _WholeSolve(LinearSolve):
    """Of both sides and any walls."""

    condensed: Condensed | None

    def __call__(self, b: Pair) -> Pair:
        of_sides = super().__call__
        return of_sides(b) if self.condensed is None else self.condensed.around(of_sides, b)


class Inverter(Tree):
    """Makes the solves that a method asks for.

    A block with `fronts` is factorised; any other is iterated to `tolerance`.

    `reused` says whether the solves are many enough to pay for spectral bounds.
    `rough_tangents` trades digits of the Jacobian, and reverse mode, for speed.
    """

    fronts: dict[Block, Fronts | Elimination]
    tolerance: float = static(default=ROUND_OFF)
    reused: bool = static(default=True)
    rough_tangents: bool = static(default=False)

    def multiplier(self, trace: Trace) -> LinearSolve:
        inverse = self._inverse("multiplier", trace.mass, trace.free)
        return LinearSolve(Partial(_product, trace.mass), inverse, True)

    def interior(self, system: System, weights: Weights) -> LinearSolve | RoughTangents:
        """On bulk vectors."""
        product = Combination.of_bulk(system, weights)
        inverse = self._inverse("interior", product.matrix(), system.coupling.interior)
        if self.rough_tangents and isinstance(inverse, Polynomial):
            return RoughTangents(product, inverse, inverse.rough())
        return LinearSolve(product, inverse, system.bulk.symmetric)

    def surface(self, system: System, weights: Weights) -> LinearSolve:
        """On surface vectors."""
        side = system.surface
        inverse = self._inverse("surface", side.matrix(weights), side.grid.free)
        return LinearSolve(Combination(side, weights), inverse, side.symmetric)

    def layer(self, system: System, weights: Weights) -> LinearSolve:
        """On surface vectors."""
        coupling, surface = system.coupling, system.surface.matrix(weights)
        on_trace = coupling.trace.block_of(Combination.of_bulk(system, weights).matrix())
        product = Partial(_layer_product, coupling, on_trace, surface)
        inverse: Inverse
        if coupling.mortar is None:
            inverse = self._inverse("layer", surface + on_trace, coupling.surface_free)
        elif "layer" in self.fronts:
            inverse = _SurfaceOf(self._saddle("layer", coupling, on_trace, surface))
        else:
            diagonal = _surface_diagonal(coupling, on_trace, surface)
            inverse = self._krylov(product, diagonal, system.symmetric)
        return LinearSolve(product, inverse, system.symmetric)

    def coupled(self, system: System, weights: Weights) -> LinearSolve:
        """From a pair of residuals to an admissible state."""
        coupling, trace = system.coupling, system.coupling.trace
        sides = Pair(Combination.of_bulk(system, weights), Combination(system.surface, weights))
        bulk, surface = sides.bulk.matrix(), sides.surface.matrix()
        symmetric = bulk.transposed is None and surface.transposed is None
        inverse: Inverse
        if coupling.mortar is None:
            whole = bulk + trace.embedded(surface, bulk)
            inverse = _OnBulk(trace, self._inverse("coupled", whole, system.bulk.grid.free))
        elif "coupled" in self.fronts:
            inverse = self._saddle("coupled", coupling, bulk, surface)
        else:
            diagonal = Pair(
                system.xp.where(coupling.interior, bulk.diagonal(), 0),
                _surface_diagonal(coupling, trace.block_of(bulk), surface),
            )
            reduced = Partial(_reduced_product, coupling, bulk, surface)
            inverse = _Reduced(coupling, self._krylov(reduced, diagonal, symmetric))
        return _WholeSolve(Partial(_on_both_sides, sides), inverse, symmetric, sides.bulk.condensed)

    def stages(self, system: System, a: np.ndarray, dt: jax.Array) -> LinearSolve:
        """Like `coupled`, on stacks of vectors, for K = 1 ⊗ M + τa ⊗ D + τ²a² ⊗ A."""
        form, coupling, walls = Diagonalised.of(a), system.coupling, system.walls

        def values(weights: Weights, on_walls: jax.Array | None) -> jax.Array:
            bulk, surface = system.bulk.matrix(weights), system.surface.matrix(weights)
            if walls is not None and on_walls is not None:
                bulk += walls.matrix(on_walls, bulk)
            if coupling.mortar is None:
                return (bulk + coupling.trace.embedded(surface, bulk)).values
            return _saddle_values(coupling, bulk, surface, weights.mass)

        powers = form.values[:, None] ** np.arange(3)
        parts = np.stack([powers.real, powers.imag], axis=1).astype(dt.dtype)
        weights = Weights(*(parts[..., k] * dt**k for k in range(3)))
        fronts, on_walls = self.fronts["coupled"], None
        if walls is not None:
            left = stack([condensed_weights(walls, stage_weights(x, dt)) for x in form.values])
            on_walls = system.xp.stack([left.real, left.imag], axis=1).astype(dt.dtype)
        systems = factorise_complex(
            fronts,
            lambda both: stop_gradient(stack([values(*member(both, part)) for part in range(2)])),
            (weights, on_walls),
            system.symmetric,
        )
        whole, trace = StageInverse.of(systems, form, dt.dtype), coupling.trace
        inverse = (
            _OnBulk(trace, whole) if coupling.mortar is None else _Saddle(whole, len(trace.free))
        )
        condensed = None if walls is None else Condensed.of_stages(walls, a, dt)
        sides = dataclasses.replace(system, walls=None)
        product = Partial(_stage_product, sides, condensed, dt * a.astype(dt.dtype))
        return _WholeSolve(product, inverse, False, condensed)

    def _inverse(self, block: Block, matrix: Matrix, unknown: jax.Array) -> Inverse:
        matrix, symmetric = stop_gradient(matrix), matrix.transposed is None
        if block in self.fronts:
            return factorise(self.fronts[block], matrix.values, symmetric)
        xp = namespace(unknown)
        if symmetric and self.reused and xp is not np:
            return polynomial(matrix, unknown, self._reachable(matrix.values))
        diagonal = xp.where(unknown, matrix.diagonal(), 0)
        return self._krylov(Partial(_product, matrix), diagonal, symmetric)

    def _krylov(
        self, product: Callable[[PyTree], PyTree], diagonal: PyTree, symmetric: bool
    ) -> Krylov:
        product, diagonal = stop_gradient((product, diagonal))
        return Krylov(product, diagonal, symmetric, self._reachable(diagonal))

    def _reachable(self, like: PyTree) -> float:
        return max(self.tolerance, 4 * epsilon(like))

    def _saddle(
        self, block: Block, coupling: Coupling, first: Matrix, surface: Matrix
    ) -> "_Saddle":
        values = stop_gradient(_saddle_values(coupling, first, surface))
        symmetric = first.transposed is None and surface.transposed is None
        return _Saddle(factorise(self.fronts[block], values, symmetric), len(coupling.trace.free))


def _saddle_values(
    coupling: Coupling, first: Matrix, surface: Matrix, real: Number = 1.0
) -> jax.Array:
    """`real` is 0 for an imaginary part, which the constraint does not have."""
    assert coupling.mortar is not None
    constraint = coupling.trace.mass.values, -coupling.mortar.mixed.weights.ravel()
    return namespace(constraint).concatenate(
        [first.values, surface.values, *(real * x for x in constraint)]
    )


def _stage_product(system: System, condensed: Condensed | None, a: jax.Array, x: Pair) -> Pair:
    velocities = x.mixed(a)
    product = stacked(system.apply)(x, velocities, velocities.mixed(a))
    if condensed is None:
        return product
    return Pair(condensed.reaction(product.bulk, x.bulk), product.surface)


def _product(matrix: Matrix, x: jax.Array) -> jax.Array:
    return matrix @ x


def _on_both_sides(sides: Pair, x: Pair) -> Pair:
    return Pair(sides.bulk(x.bulk), sides.surface(x.surface))


def _layer_product(
    coupling: Coupling, on_trace: Matrix, surface: Matrix, p: jax.Array
) -> jax.Array:
    return surface @ p + coupling.collect(on_trace @ coupling.extend(p))


def _reduced_product(coupling: Coupling, bulk: Matrix, surface: Matrix, x: Pair) -> Pair:
    z = coupling.join(x.bulk, x.surface)
    return coupling.reduce(Pair(bulk @ z.bulk, surface @ z.surface))


def _surface_diagonal(coupling: Coupling, on_trace: Matrix, surface: Matrix) -> jax.Array:
    """Near the diagonal of K_Γ + PᵀK₂₂P, by the diagonals of K₂₂ and M_λ."""
    assert coupling.mortar is not None
    transposed, trace = coupling.mortar.mixed_transposed, coupling.trace
    xp = namespace(trace.real)
    mass = xp.where(trace.real, trace.mass.diagonal(), 1)[transposed.indices]
    layer = ((transposed.weights / mass) ** 2 * on_trace.diagonal()[transposed.indices]).sum(axis=1)
    return xp.where(coupling.surface_free, surface.diagonal() + layer, 0)


class _OnBulk(Inverse):
    """A matching surface shares the trace's unknowns."""

    trace: Trace
    inverse: Inverse

    def solve(self, b: Pair, transposed: bool = False) -> Pair:
        def merged(b: Pair) -> jax.Array:
            return self.trace.add_to(b.bulk, namespace(b).where(self.trace.free, b.surface, 0))

        each: Any = stacked if b.bulk.ndim == 2 else lambda function: function
        u = self.inverse.solve(each(merged)(b), transposed)
        return Pair(u, each(self.trace.of)(u))

    @property
    def threads_batches(self) -> bool:
        return self.inverse.threads_batches


class _Saddle(Inverse):
    factorisation: Inverse
    multipliers: int = static()

    def solve(self, b: Pair, transposed: bool = False) -> Pair:
        xp, (*stages, rows) = namespace(b), b.bulk.shape
        zero = xp.zeros((*stages, self.multipliers), b.bulk.dtype)
        x = self.factorisation.solve(xp.hstack([b.bulk, b.surface, zero]), transposed)
        return Pair(x[..., :rows], x[..., rows : -self.multipliers])


class _SurfaceOf(Inverse):
    saddle: _Saddle

    def solve(self, b: jax.Array, transposed: bool = False) -> jax.Array:
        on_trace = namespace(b).zeros(self.saddle.multipliers, b.dtype)
        return self.saddle.solve(Pair(on_trace, b), transposed).surface


class _Reduced(Inverse):
    coupling: Coupling
    krylov: Krylov

    def solve(self, b: Pair, transposed: bool = False) -> Pair:
        x = self.krylov.solve(self.coupling.reduce(b), transposed)
        return self.coupling.join(x.bulk, x.surface)
