"""Bounds on the spectrum of a Jacobi-scaled positive definite matrix."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .. import vectors
from ..sparse.matrix import Matrix

# The candidates for the ends of the spectrum, 0.5% apart.
_SHIFTS = np.geomspace(1e-6, 64, 3600)
_MOST_LANCZOS_STEPS = 50_000
_MISS_PROBABILITY = 1e-6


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
