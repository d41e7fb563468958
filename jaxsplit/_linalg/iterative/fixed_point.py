"""Fixed points by Anderson acceleration, differentiated implicitly."""

import operator
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._jaxtools.arrays import einsum, one_or_nan, rsqrt, store
from ..._jaxtools.loops import while_loop
from ..._jaxtools.values import namespace
from ..._types import Count, Number
from .. import vectors
from ..direct.dense import invert

_DEPTH = 6
_MOST_ITERATIONS = 400
# An iterate whose defect exceeds the least so far by this factor is drawn back to this share.
_MOST_GROWTH, _RETREAT = 4.0, 0.25
# The history is cleared once the logarithm of the damping has moved this far.
_MOST_DRIFT = 0.5
# An iteration that shrinks its change by this factor gains little from a history.
_FAST = 0.1

_minus = partial(jax.tree.map, operator.sub)


def fixed_point(
    function: Callable[[PyTree], PyTree],
    start: PyTree,
    damping: Callable[[PyTree], PyTree],
    floor: jax.Array,
) -> PyTree:
    """The x with function(x) = x, or NaN if it is not found.

    `damping(x)` approximates the diagonal of (I − function′(x))⁻¹. Changes below `floor` count
    as round-off.
    """

    if namespace(start) is np:
        x, found = _plainly(function, start, floor)
        return x if found else _anderson(lambda x: _minus(x, function(x)), start, damping, floor)

    def solve(defect: Callable[[PyTree], PyTree], guess: PyTree) -> PyTree:
        return _anderson(defect, guess, damping, floor)

    def solve_tangent(linear: Callable[[PyTree], PyTree], right: PyTree) -> PyTree:
        def iterate(product: Callable[[PyTree], PyTree], b: PyTree) -> PyTree:
            zero = jax.tree.map(jnp.zeros_like, b)
            return _anderson(lambda x: _minus(product(x), b), zero, lambda _: weights, 0.0)

        return jax.lax.custom_linear_solve(linear, right, iterate, iterate)

    weights = jax.lax.stop_gradient(damping(start))
    floor = jax.lax.stop_gradient(floor)
    return jax.lax.custom_root(lambda x: _minus(x, function(x)), start, solve, solve_tangent)


def _tolerance(x: PyTree) -> float:
    return max(1e-11, 100 * vectors.epsilon(x))


def _plainly(function: Callable[[PyTree], PyTree], x: PyTree, floor: Number) -> tuple[PyTree, bool]:
    """Iterates while that converges fast. In NumPy, a history costs as much as the function."""
    last = np.inf
    while True:
        earlier, x = x, function(x)
        change = float(vectors.largest(_minus(x, earlier)))
        if not change < _FAST * last:
            return x, False
        if change <= _tolerance(x) * vectors.largest(x) + floor:
            return x, True
        last = change


class _Search(NamedTuple):
    iterations: Count
    x: PyTree
    images: PyTree  # of the last few iterates under the damped map
    changes: PyTree
    remembered: Count  # how many iterates have entered the history since it was cleared
    accepted: PyTree  # the last iterate that was not rejected
    least: Number  # the smallest defect so far
    done: bool | jax.Array
    weights: PyTree  # the damping that the history was made with


def _anderson(
    defect: Callable[[PyTree], PyTree],
    start: PyTree,
    damping: Callable[[PyTree], PyTree],
    floor: Number,
) -> PyTree:
    xp, tolerance = namespace(start), _tolerance(start)
    dtype = jax.tree.leaves(start)[0].dtype

    def iterate(state: _Search) -> _Search:
        x, full, weights = state.x, defect(state.x), damping(state.x)
        # Slopes from where the damping was much different would mislead.
        drift = vectors.largest(jax.tree.map(lambda a, b: xp.log(a / b), weights, state.weights))
        fresh = (state.remembered == 0) | (drift > _MOST_DRIFT)
        weights = vectors.where(fresh, weights, state.weights)
        change = jax.tree.map(operator.mul, weights, full)
        size, error = vectors.largest(change), vectors.largest(full)
        # Far from the solution, a step can overshoot to where the damping hides the defect.
        accepted = error <= _MOST_GROWTH * state.least
        done = accepted & (size <= tolerance * vectors.largest(_minus(x, change)) + floor)

        def remember(history: jax.Array, new: jax.Array) -> jax.Array:
            updated = store(history, state.remembered % _DEPTH, new)
            return vectors.where(fresh, xp.broadcast_to(new[None], history.shape) + 0, updated)

        image = _minus(x, change)
        images = jax.tree.map(remember, state.images, image)
        changes = jax.tree.map(remember, state.changes, change)
        mix = _least_squares(changes, change, size)
        ahead = jax.tree.map(
            lambda h, new: new - einsum("a,a...->...", mix, new[None] - h), images, image
        )
        back = jax.tree.map(lambda old, new: old + _RETREAT * (new - old), state.accepted, x)
        return _Search(
            state.iterations + 1,
            vectors.where(done, _minus(x, full), vectors.where(accepted, ahead, back)),
            images,
            changes,
            xp.where(accepted, xp.where(fresh, 0, state.remembered) + 1, 0),
            vectors.where(accepted, x, state.accepted),
            xp.fmin(state.least, error),
            done,
            weights,
        )

    def unfinished(state: _Search) -> jax.Array:
        hopeful = (state.iterations == 0) | xp.isfinite(state.least)
        return xp.logical_not(state.done) & hopeful & (state.iterations < _MOST_ITERATIONS)

    def history() -> PyTree:
        return jax.tree.map(lambda v: xp.zeros((_DEPTH, *v.shape), dtype), start)

    least, ones = xp.full((), np.inf, dtype), jax.tree.map(xp.ones_like, start)
    state = _Search(0, start, history(), history(), 0, start, least, False, ones)
    state = while_loop(unfinished, iterate, state)
    return jax.tree.map(lambda v: v * one_or_nan(state.done, dtype), state.x)


def _least_squares(changes: PyTree, change: PyTree, size: jax.Array) -> jax.Array:
    """The mix of differences to the newest `change` that cancels most of it."""

    def contract(formula: str, a: PyTree, b: PyTree) -> jax.Array:
        return jax.tree.reduce(operator.add, jax.tree.map(partial(einsum, formula), a, b))

    xp = namespace(change)
    change, size = jax.tree.map(xp.ravel, change), xp.where(size > 0, size, 1)
    slopes = jax.tree.map(
        lambda h, new: (new[None] - h.reshape(_DEPTH, -1)) / size, changes, change
    )
    gram = contract("an,bn->ab", slopes, slopes)
    unit = rsqrt(xp.diag(gram))
    ridge = 1e3 * vectors.epsilon(gram) * xp.eye(_DEPTH, dtype=gram.dtype)
    right = unit * contract("an,n->a", slopes, change) / size
    matrix = gram * xp.outer(unit, unit) + ridge
    inverse = np.linalg.inv(matrix) if xp is np else invert(matrix[None, :, None])[0, :, 0]
    return unit * einsum("ab,b->a", inverse, right)
