"""Fixed points by Anderson acceleration, differentiated implicitly."""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from . import vectors
from .dense import einsum, invert

_DEPTH = 6
_MOST_ITERATIONS = 400

_minus = partial(jax.tree.map, operator.sub)


def fixed_point(
    function: Callable[[Any], Any], start: Any, damping: Callable[[Any], Any], floor: jax.Array
) -> Any:
    """The x with function(x) = x, or NaN if it is not found.

    `damping(x)` approximates the diagonal of (I − function′(x))⁻¹. Changes below `floor` count
    as round-off.
    """

    def solve(defect: Callable[[Any], Any], guess: Any) -> Any:
        return _anderson(defect, guess, damping, floor)

    def solve_tangent(linear: Callable[[Any], Any], right: Any) -> Any:
        def iterate(product: Callable[[Any], Any], b: Any) -> Any:
            zero = jax.tree.map(jnp.zeros_like, b)
            return _anderson(lambda x: _minus(product(x), b), zero, lambda _: weights, 0.0)

        return jax.lax.custom_linear_solve(linear, right, iterate, iterate)

    weights = jax.lax.stop_gradient(damping(start))
    floor = jax.lax.stop_gradient(floor)
    return jax.lax.custom_root(lambda x: _minus(x, function(x)), start, solve, solve_tangent)


def _anderson(
    defect: Callable[[Any], Any], start: Any, damping: Callable[[Any], Any], floor: Any
) -> Any:
    eps = vectors.epsilon(start)
    tolerance = max(1e-11, 100 * eps)
    dtype = jax.tree.leaves(start)[0].dtype

    def contract(formula: str, a: Any, b: Any) -> jax.Array:
        return jax.tree.reduce(operator.add, jax.tree.map(partial(einsum, formula), a, b))

    def iterate(state: Any) -> Any:
        count, x, images, changes, _, _ = state
        full = defect(x)
        change = jax.tree.map(operator.mul, damping(x), full)
        image = _minus(x, change)
        size = vectors.largest(change)
        done = size <= tolerance * vectors.largest(image) + floor

        def remember(history: jax.Array, new: jax.Array) -> jax.Array:
            return jnp.where(count == 0, new[None], history.at[count % _DEPTH].set(new))

        images = jax.tree.map(remember, images, image)
        changes = jax.tree.map(remember, changes, change)
        # Least squares over differences to the newest iterate, scaled to unit length.
        slopes = jax.tree.map(lambda h, new: (new[None] - h) / size, changes, change)
        gram = contract("an,bn->ab", slopes, slopes)
        unit = jnp.where(jnp.diag(gram) > 0, jax.lax.rsqrt(jnp.diag(gram)), 0)
        gram = gram * jnp.outer(unit, unit) + 1e3 * eps * jnp.eye(_DEPTH, dtype=dtype)
        right = unit * contract("an,n->a", slopes, change) / size
        mix = unit * einsum("ab,b->a", invert(gram[None])[0], right)
        x_next = jax.tree.map(
            lambda h, new: new - einsum("a,an->n", mix, new[None] - h), images, image
        )
        return count + 1, vectors.where(done, _minus(x, full), x_next), images, changes, done, size

    def unfinished(state: Any) -> jax.Array:
        return ~state[4] & jnp.isfinite(state[5]) & (state[0] < _MOST_ITERATIONS)

    history = jax.tree.map(lambda v: jnp.zeros((_DEPTH, len(v)), dtype), start)
    state = 0, start, history, history, False, jnp.zeros((), dtype)
    _, x, _, _, done, _ = jax.lax.while_loop(unfinished, iterate, state)
    return jax.tree.map(lambda v: jnp.where(done, v, jnp.nan), x)
