"""A fixed polynomial in the Jacobi-scaled matrix, as the inverse of a positive definite one."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from . import vectors
from .batching import batch_last, batch_max
from .sparse import Matrix, Pattern

# The candidates for the ends of the spectrum, 0.5% apart.
_SHIFTS = np.geomspace(1e-8, 64, 4500)
_MOST_LANCZOS_STEPS = 50_000
_MISS_PROBABILITY = 1e-6


class Polynomial(eqx.Module):
    pattern: Pattern
    scale: jax.Array  # 1 / diagonal on the block, 0 elsewhere
    values: jax.Array  # the matrix with its rows scaled
    centre: jax.Array
    radius: jax.Array  # half the width of the spectrum, over its centre
    pairs: jax.Array  # half the degree

    def solve(self, b: jax.Array, transposed: bool = False) -> jax.Array:
        arrays = self.values, self.scale * b, self.centre, self.radius
        return _iterate((self.pattern, self.pairs), arrays)


def polynomial(matrix: Matrix, block: jax.Array, tolerance: float) -> Polynomial:
    """An inverse of the rows and columns in `block`, with relative error below `tolerance`.

    If the spectrum cannot be bounded, every solution is NaN.
    """
    scale = jnp.where(block, 1 / matrix.diagonal(), 0)
    lowest, highest = spectral_bounds(matrix, jnp.sqrt(scale))
    radius = (highest - lowest) / (highest + lowest)
    # The error after k products is 1 / T_(k+1)(1 / radius).
    products = math.acosh(1 / tolerance) / jnp.arccosh(1 / radius) - 1
    pairs = batch_max(jnp.ceil(jnp.nan_to_num(products) / 2).astype(jnp.int32))
    values = matrix.pattern.scale_rows(matrix.values, scale)
    return Polynomial(matrix.pattern, scale, values, (highest + lowest) / 2, radius, pairs)


@batch_last
def _iterate(shared: Any, arrays: Any) -> jax.Array:
    (pattern, pairs), (values, b, centre, radius) = shared, arrays

    def improve(older: jax.Array, x: jax.Array, weight: jax.Array) -> jax.Array:
        residual = b - x - pattern.off_diagonal_product(values, x)
        return older + weight * (x - older + residual * (1 / centre))

    # Two at a time, so that each iterate overwrites the one before last in place.
    def twice(_: Any, carry: Any) -> Any:
        older, x, weight = carry
        weight = 1 / (1 - radius**2 * weight / 4)
        older = improve(older, x, weight)
        weight = 1 / (1 - radius**2 * weight / 4)
        return older, improve(x, older, weight), weight

    first = b * (1 / centre)
    first = jnp.broadcast_to(first, jnp.broadcast_shapes(first.shape, (1, *values.shape[1:])))
    start = jnp.zeros_like(first), first, jnp.full_like(radius, 2)
    return jax.lax.fori_loop(0, pairs, twice, start)[1]


class _Lanczos(NamedTuple):
    steps: jax.Array
    older: jax.Array
    vector: jax.Array
    coupling: jax.Array
    pivots: jax.Array  # of the tridiagonal matrix minus each shift
    lowest: jax.Array
    highest: jax.Array


def spectral_bounds(matrix: Matrix, scale: jax.Array) -> tuple[jax.Array, jax.Array]:
    """An interval that holds the spectrum of diag(scale) · matrix · diag(scale), or NaN.

    Lanczos's extreme Ritz values, found by Sturm sequences, are widened by Kuczyński and
    Woźniakowski's bound on their error from a random start, whatever the spectrum.
    """
    shifts = jnp.asarray(_SHIFTS, scale.dtype)
    exhausted = 100 * vectors.epsilon(scale)
    confidence = math.log(1.648 * math.sqrt(len(scale)) / _MISS_PROBABILITY)

    def margin(state: _Lanczos) -> jax.Array:
        share = (confidence / (2 * state.steps - 1)) ** 2
        return jnp.where(state.coupling < exhausted, 0, share * (state.highest - state.lowest))

    def settled(state: _Lanczos) -> jax.Array:
        wanted = jnp.minimum(0.1 * state.lowest, 0.01 * (state.highest - state.lowest))
        return margin(state) <= wanted

    def unfinished(state: _Lanczos) -> jax.Array:
        usable = jnp.isfinite(state.coupling) & (state.lowest > shifts[0])
        return ~settled(state) & usable & (state.steps < _MOST_LANCZOS_STEPS)

    def step(state: _Lanczos) -> _Lanczos:
        image = scale * (matrix @ (scale * state.vector)) - state.coupling * state.older
        diagonal = vectors.dot(image, state.vector)
        image -= diagonal * state.vector
        pivots = diagonal - shifts - state.coupling**2 / state.pivots
        coupling = vectors.norm(image)
        return _Lanczos(
            state.steps + 1,
            state.vector,
            image / jnp.maximum(coupling, exhausted),
            coupling,
            pivots,
            jnp.minimum(state.lowest, jnp.where(pivots <= 0, shifts, jnp.inf).min()),
            jnp.maximum(state.highest, jnp.where(pivots >= 0, shifts, 0).max()),
        )

    start = jnp.where(scale > 0, vectors.noise(scale), 0)
    size, one = vectors.norm(start), jnp.ones((), scale.dtype)
    # The spectrum holds 1, the diagonal. An empty block starts exhausted.
    state = _Lanczos(
        one - 1,
        jnp.zeros_like(start),
        start / jnp.maximum(size, exhausted),
        jnp.sign(size),
        jnp.full_like(shifts, jnp.inf),
        one,
        one * 1.001,
    )
    state = jax.lax.while_loop(unfinished, step, state)
    valid = settled(state) & (state.lowest > shifts[0]) & (state.highest < shifts[-1])
    spacing = float(_SHIFTS[1] / _SHIFTS[0])
    lowest = jnp.where(valid, state.lowest / spacing - margin(state), jnp.nan)
    return lowest, state.highest * spacing + margin(state)
