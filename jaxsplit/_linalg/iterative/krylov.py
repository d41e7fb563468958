"""Conjugate gradients and BiCGStab with Jacobi scaling, and a check of what they return."""

import operator
from collections.abc import Callable
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import bicgstab, cg
from jaxtyping import PyTree

from .. import vectors
from ..implicit import Inverse

_MOST_ITERATIONS = 5000
_MOST_RESTARTS = 4

_times = partial(jax.tree.map, operator.mul)


class Krylov(Inverse):
    """The inverse of `product` on the entries where `diagonal` is positive. NaN if it fails."""

    product: Callable[[PyTree], PyTree]
    diagonal: PyTree
    symmetric: bool = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def solve(self, b: PyTree, transposed: bool = False) -> PyTree:
        scale = jax.tree.map(lambda d: jnp.where(d > 0, jax.lax.rsqrt(d), 0), self.diagonal)
        transpose = transposed and not self.symmetric

        def scaled(x: PyTree) -> PyTree:
            x = _times(scale, x)
            y = jax.linear_transpose(self.product, x)(x)[0] if transpose else self.product(x)
            return _times(scale, y)

        # Entries near 1 keep the squares within range, whatever the units.
        b = _times(scale, b)
        size = vectors.largest(b)
        b = jax.tree.map(lambda v: v / jnp.where(size > 0, size, 1), b)
        goal = self.tolerance * vectors.norm(b)

        def good(x: PyTree, residual: PyTree) -> jax.Array:
            round_off = 300 * vectors.epsilon(b) * vectors.norm(x)
            return vectors.norm(residual) <= 2 * goal + round_off

        def refine(state: PyTree) -> PyTree:
            count, x, residual, _ = state
            method = cg if self.symmetric else bicgstab
            step = method(scaled, residual, tol=0.0, atol=goal, maxiter=_MOST_ITERATIONS)[0]
            x = jax.tree.map(operator.add, x, step)
            residual = jax.tree.map(operator.sub, b, scaled(x))
            return count + 1, x, residual, good(x, residual)

        start = 0, jax.tree.map(jnp.zeros_like, b), b, size == 0
        _, x, _, done = jax.lax.while_loop(lambda s: (s[0] < _MOST_RESTARTS) & ~s[3], refine, start)
        return jax.tree.map(lambda s, v: s * v * jnp.where(done, size, jnp.nan), scale, x)
