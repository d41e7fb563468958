"""A fixed polynomial in the Jacobi-scaled matrix, as the inverse of a positive definite one.

A double-precision solve is taken in stages. Each iterates in single precision, which halves the
bytes and the instructions, on a residual that is computed in double precision.
"""

import operator
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._jaxtools.barrier import apart
from ..._jaxtools.batching import batch_last, batch_max
from ..._types import Count, Number
from ..implicit import Inverse
from ..sparse.matrix import Matrix
from ..sparse.pattern import Pattern
from .lanczos import spectral_bounds

# The weights tend to a limit. For any spectrum that can be bounded, the last has reached it.
_WEIGHTS = 8192
# A bound on what rounding adds to the error of a stage, per unit of the condition number.
_ROUNDING = 2.0**-22
# A larger matrix crowds the cache, so its single-precision copy serves for residuals too, where
# the tolerance is no finer than the root mean square of that rounding.
_CACHED_ENTRIES, _SINGLE_SUFFICES = 1_000_000, 1e-8
_FOLDS = 16


class _Degrees(NamedTuple):
    """In pairs of products."""

    first: jax.Array
    later: Count = 0
    later_stages: jax.Array | None = None  # None if there never are any


class _Recurrence(NamedTuple):
    """The same for all members of a batch."""

    degrees: _Degrees
    diagonal: jax.Array  # of the scaled matrix
    even: jax.Array  # per pair, the weights of the improved iterate and of the older one
    odd: jax.Array


class _Arrays(NamedTuple):
    values: jax.Array  # the matrix with its rows scaled, in the precision of the iteration
    exact: jax.Array | None  # the same for residuals, unless `values` suffices
    scale: jax.Array  # 1 / (diagonal · centre of the spectrum) on the block, 0 elsewhere
    b: jax.Array | None = None


class Polynomial(Inverse):
    pattern: Pattern
    recurrence: _Recurrence
    arrays: _Arrays

    def solve(self, b: jax.Array, transposed: bool = False) -> jax.Array:
        return _solve((self.pattern, self.recurrence), self.arrays._replace(b=b))

    @property
    def threads_batches(self) -> bool:
        return self.pattern.structure.strip > 1

    def rough(self) -> "Polynomial":
        """A third of the degree, which gives the cube root of the tolerance."""
        first, later, stages = self.recurrence.degrees
        total = first if stages is None else first + stages * later
        shorter = self.recurrence._replace(degrees=_Degrees((total + 2) // 3))
        return Polynomial(self.pattern, shorter, self.arrays._replace(exact=None))


def polynomial(matrix: Matrix, block: jax.Array, tolerance: float) -> Polynomial:
    """An inverse of the rows and columns in `block`, with relative error below `tolerance`.

    If the spectrum cannot be bounded, or is too wide for single precision, every solution is NaN.
    """
    scale = jnp.where(block, 1 / matrix.diagonal(), 0)
    lowest, highest = spectral_bounds(matrix, jnp.sqrt(scale))
    bounded = 4 * _ROUNDING * highest < lowest
    lowest = -batch_max(jnp.where(bounded, -lowest, -1))
    highest = batch_max(jnp.where(bounded, highest, 1.001))
    centre, ratio = (highest + lowest) / 2, (highest + lowest) / (highest - lowest)
    # The error after k products is 1 / T_(k+1)(ratio), where T_k(ratio) = cosh(k · rate).
    rate = jnp.arccosh(ratio)
    decay = 1 + jnp.exp(-2 * rate * jnp.arange(1, _WEIGHTS + 2, dtype=rate.dtype))
    weights = 2 * ratio * jnp.exp(-rate) * decay[:-1] / decay[1:]
    scale = jnp.where(bounded, scale / centre, jnp.nan)
    values = matrix.pattern.scale_rows(matrix.values, scale)

    # To stay within the range of single precision takes a sum over all rows of all devices.
    if values.dtype == jnp.float64 and matrix.pattern.structure.devices is None:
        degrees = _in_stages(rate, _ROUNDING * highest / lowest, tolerance)
        large = len(values) > _CACHED_ENTRIES and tolerance >= _SINGLE_SUFFICES
        arrays = _Arrays(values.astype(jnp.float32), None if large else values, scale)
    else:
        degrees, arrays = _Degrees(_pairs(rate, tolerance)), _Arrays(values, None, scale)
    weights = weights.astype(arrays.values.dtype)
    # The iterate before the first is zero.
    weights = jnp.stack([weights, (1 - weights).at[0].set(0)], axis=1)
    recurrence = _Recurrence(degrees, 1 / centre, weights[::2], weights[1::2])
    return Polynomial(matrix.pattern, recurrence, arrays)


def _pairs(rate: jax.Array, error: Number) -> jax.Array:
    """How many pairs of products bring the relative error below `error`."""
    needed = jnp.arccosh(jnp.maximum(1 / jnp.asarray(error, rate.dtype), 1)) / rate
    return jnp.ceil((needed - 1) / 2).astype(jnp.int32)


def _in_stages(rate: jax.Array, rounding: jax.Array, tolerance: float) -> _Degrees:
    """No stage aims below its `rounding`. The first makes up what the others leave."""
    stages = jnp.ceil(jnp.log(tolerance) / jnp.log(2 * rounding))
    later = _pairs(rate, tolerance ** (1 / stages) - rounding)
    gained = (1 / jnp.cosh((2 * later + 1) * rate) + rounding) ** (stages - 1)
    return _Degrees(_pairs(rate, tolerance / gained - rounding), later, jnp.int32(stages - 1))


@batch_last
def _solve(shared: PyTree, arrays: _Arrays) -> jax.Array:
    pattern, recurrence = shared
    return pattern.structure.kernel(partial(_solve_share, recurrence))(pattern, arrays)


@jax.jit  # to trace it once for a solve and its transpose
def _solve_share(recurrence: _Recurrence, pattern: Pattern, arrays: _Arrays) -> jax.Array:
    (values, exact, scale, b), degrees = arrays, recurrence.degrees
    assert b is not None
    iterate = partial(_iterate, recurrence, pattern, values)
    if values.dtype == b.dtype:
        return jax.lax.collapse(iterate(pattern.in_strips(scale * b), degrees.first), 0, 2)

    b = scale * b
    size = apart(_folded, b).sum(axis=0)[None, None] + jnp.finfo(b.dtype).tiny
    b, inverse_size = pattern.in_strips(b), 1 / size

    def stage(right: jax.Array, pairs: Count) -> jax.Array:
        return size * iterate((inverse_size * right).astype(values.dtype), pairs)

    def residual(x: jax.Array, matrix: jax.Array, zero: jax.Array | None) -> jax.Array:
        return pattern.add_off_diagonal(recurrence.diagonal * x - b, matrix, x, zero=zero)

    def refine(index: jax.Array, x: jax.Array) -> jax.Array:
        zero = jnp.minimum(index, 0).astype(values.dtype) if exact is None else None
        matrix = values if exact is None else exact
        return x - stage(apart(residual, x, matrix, zero), degrees.later)

    x = stage(b, degrees.first)
    if degrees.later_stages is not None:
        x = jax.lax.fori_loop(0, degrees.later_stages, refine, x)
    return jax.lax.collapse(x, 0, 2)


def _folded(b: jax.Array) -> jax.Array:
    """A shorter vector whose sum is about the 1-norm. XLA adds slices faster than it reduces."""
    length = -(-len(b) // _FOLDS)
    starts = (min(fold * length, len(b) - length) for fold in range(_FOLDS))
    parts = (jnp.abs(b[start : start + length]) for start in starts)
    return reduce(operator.add, parts)


@jax.jit  # to trace it once for all stages
def _iterate(
    recurrence: _Recurrence, pattern: Pattern, values: jax.Array, b: jax.Array, pairs: jax.Array
) -> jax.Array:
    kept = (1 - recurrence.diagonal).astype(b.dtype)

    def improve(older: jax.Array, x: jax.Array, weights: jax.Array, pair: jax.Array) -> jax.Array:
        new, old = jax.lax.dynamic_index_in_dim(
            weights, pair, keepdims=False, allow_negative_indices=False
        )
        return pattern.add_off_diagonal(old * older + new * (kept * x + b), values, x, -new)

    # Two at a time, so that each iterate overwrites the one before last in place.
    def twice(pair: jax.Array, carry: PyTree) -> PyTree:
        older = apart(improve, carry[0], carry[1], recurrence.even, pair)
        return older, improve(carry[1], older, recurrence.odd, pair)

    return jax.lax.fori_loop(0, pairs, twice, (b, b))[1]
