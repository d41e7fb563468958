"""A fixed polynomial in the Jacobi-scaled matrix, as the inverse of a positive definite one."""

import math
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from . import vectors
from .batching import batch_last, batch_max
from .matrix import Matrix
from .sparse import Pattern, Terms

# The candidates for the ends of the spectrum, 0.5% apart.
_SHIFTS = np.geomspace(1e-6, 64, 3600)
# The weights tend to a limit. Within the range above, the last of these has reached it.
_WEIGHTS = 8192
_MOST_LANCZOS_STEPS = 50_000
_MISS_PROBABILITY = 1e-6
# A larger matrix is read from memory in every product, so it is stored in single precision where
# the tolerance is no finer than the root mean square of that rounding. All sums stay in double.
_CACHED_ENTRIES, _SINGLE_SUFFICES = 2_000_000, 1e-8


class _Recurrence(NamedTuple):
    """The same for all members of a batch."""

    pairs: jax.Array  # half the degree
    kept: jax.Array  # what the diagonal leaves of an iterate
    even: jax.Array  # the weights of the three-term recurrence
    odd: jax.Array


class _Arrays(NamedTuple):
    values: Any  # the matrix with its rows scaled
    terms: Terms
    scale: jax.Array  # 1 / (diagonal · centre of the spectrum) on the block, 0 elsewhere
    b: Any = None


class Polynomial(eqx.Module):
    pattern: Pattern
    recurrence: _Recurrence
    arrays: _Arrays

    def solve(self, b: jax.Array, transposed: bool = False) -> jax.Array:
        arrays = self.arrays._replace(b=self.arrays.scale * b)
        return _iterate((self.pattern, self.recurrence), arrays)

    def rough(self) -> "Polynomial":
        """A third of the degree, which gives the cube root of the tolerance."""
        shorter = self.recurrence._replace(pairs=(self.recurrence.pairs + 2) // 3)
        return Polynomial(self.pattern, shorter, self.arrays)


def polynomial(matrix: Matrix, block: jax.Array, tolerance: float, terms: Terms) -> Polynomial:
    """An inverse of the rows and columns in `block`, with relative error below `tolerance`.

    `terms` add up to the matrix, or are empty. If the spectrum cannot be bounded, every solution
    is NaN.
    """
    scale = jnp.where(block, 1 / matrix.diagonal(), 0)
    lowest, highest = spectral_bounds(matrix, jnp.sqrt(scale))
    bounded = jnp.isfinite(lowest + highest)
    lowest = -batch_max(jnp.where(bounded, -lowest, -1))
    highest = batch_max(jnp.where(bounded, highest, 1.001))
    centre, ratio = (highest + lowest) / 2, (highest + lowest) / (highest - lowest)
    # The error after k products is 1 / T_(k+1)(ratio), where T_k(ratio) = cosh(k · rate).
    rate = jnp.arccosh(ratio)
    pairs = jnp.ceil((math.acosh(1 / tolerance) / rate - 1) / 2).astype(jnp.int32)
    decay = 1 + jnp.exp(-2 * rate * jnp.arange(1, _WEIGHTS + 2, dtype=rate.dtype))
    weights = 2 * ratio * jnp.exp(-rate) * decay[:-1] / decay[1:]
    scale = jnp.where(bounded, scale / centre, jnp.nan)
    values = matrix.pattern.scale_rows(matrix.values, scale)
    if len(values) > _CACHED_ENTRIES and tolerance >= _SINGLE_SUFFICES:
        values = values.astype(jnp.float32)
    return Polynomial(
        matrix.pattern,
        _Recurrence(pairs, 1 - 1 / centre, weights[::2], weights[1::2]),
        _Arrays(values, terms, scale),
    )


def _share_matrices(arrays: _Arrays, batched: _Arrays) -> _Arrays:
    """Where a batch differs only in the terms' factors, it need not read a matrix per member."""
    shared = arrays.terms and not any(values for _, values in batched.terms)
    return arrays._replace(values=None) if shared and batched.values else arrays


@partial(batch_last, choose=_share_matrices)
def _iterate(shared: Any, arrays: _Arrays) -> jax.Array:
    (pattern, (pairs, kept, even, odd)), (values, terms, scale, b) = shared, arrays
    factors, matrices = zip(*(terms if values is None else [(None, values)]), strict=True)

    def local(pattern: Pattern, matrices: Any, scale: jax.Array, b: jax.Array) -> jax.Array:
        def improve(older: jax.Array, x: jax.Array, weights: jax.Array, pair: Any) -> jax.Array:
            weight = jax.lax.dynamic_index_in_dim(
                weights, pair, 0, False, allow_negative_indices=False
            )
            base = older + weight * (kept * x + b - older)
            if values is not None:
                zero = 0 if values.dtype == x.dtype else jnp.minimum(pair, 0)
                return pattern.add_off_diagonal(base, ((None, matrices[0]),), x, -weight, zero=zero)
            # With the weight in the factors, XLA cannot store the sum of the terms beforehand.
            terms = tuple((-weight * f, m) for f, m in zip(factors, matrices, strict=True))
            return pattern.add_off_diagonal(base, terms, x, rows=pattern.in_strips(scale))

        # Two at a time, so that each iterate overwrites the one before last in place.
        def twice(pair: jax.Array, carry: Any) -> Any:
            older = improve(carry[0], carry[1], even, pair)
            return older, improve(carry[1], older, odd, pair)

        b = pattern.in_strips(b)
        return jax.lax.collapse(jax.lax.fori_loop(0, pairs, twice, (jnp.zeros_like(b), b))[1], 0, 2)

    return pattern.structure.on_each_device(local)(pattern, matrices, scale, b)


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
