"""Conjugate gradients and BiCGStab with Jacobi scaling, and a check of what they return."""

import operator
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import jax
import numpy as np
import scipy.sparse.linalg
from jaxtyping import PyTree

from ..._jaxtools.arrays import one_or_nan, rsqrt
from ..._jaxtools.loops import while_loop
from ..._jaxtools.tree import static
from ..._jaxtools.values import namespace
from ..._types import Number
from .. import vectors
from ..implicit import Inverse

_MOST_ITERATIONS = 5000
_MOST_RESTARTS = 4

_times = partial(jax.tree.map, operator.mul)


class Krylov(Inverse):
    """The inverse of `product` on the entries where `diagonal` is positive. NaN if it fails."""

    product: Callable[[PyTree], PyTree]
    diagonal: PyTree
    symmetric: bool = static()
    tolerance: float = static()

    def solve(self, b: PyTree, transposed: bool = False) -> PyTree:
        xp, scale = namespace(b), jax.tree.map(rsqrt, self.diagonal)
        transpose = transposed and not self.symmetric

        def scaled(x: PyTree) -> PyTree:
            x = _times(scale, x)
            y = jax.linear_transpose(self.product, x)(x)[0] if transpose else self.product(x)
            return _times(scale, y)

        # Entries near 1 keep the squares within range, whatever the units.
        b = _times(scale, b)
        size = vectors.largest(b)
        b = jax.tree.map(lambda v: v / xp.where(size > 0, size, 1), b)
        goal = self.tolerance * vectors.norm(b)

        def good(x: PyTree, residual: PyTree) -> jax.Array:
            round_off = 300 * vectors.epsilon(b) * vectors.norm(x)
            return vectors.norm(residual) <= 2 * goal + round_off

        def refine(state: PyTree) -> PyTree:
            count, x, residual, _ = state
            step = _iterated("cg" if self.symmetric else "bicgstab", scaled, residual, goal)
            x = jax.tree.map(operator.add, x, step)
            residual = jax.tree.map(operator.sub, b, scaled(x))
            return count + 1, x, residual, good(x, residual)

        start = 0, jax.tree.map(xp.zeros_like, b), b, size == 0
        _, x, _, done = while_loop(lambda s: (s[0] < _MOST_RESTARTS) & ~s[3], refine, start)
        return jax.tree.map(lambda s, v: s * v * size * one_or_nan(done, v.dtype), scale, x)


def _iterated(method: str, product: Callable[[PyTree], PyTree], b: PyTree, goal: Number) -> PyTree:
    if namespace(b) is not np:
        from jax.scipy.sparse import linalg  # slow to import

        return getattr(linalg, method)(product, b, tol=0.0, atol=goal, maxiter=_MOST_ITERATIONS)[0]
    leaves, tree = jax.tree.flatten(b)
    right, ends = np.concatenate(leaves), np.cumsum([0, *map(len, leaves)])
    if not np.isfinite(right).all():
        return b

    def unflattened(x: np.ndarray) -> PyTree:
        return jax.tree.unflatten(tree, [x[start:end] for start, end in pairwise(ends)])

    operator = scipy.sparse.linalg.LinearOperator(
        (len(right),) * 2,
        lambda x: np.concatenate(jax.tree.leaves(product(unflattened(x)))),
        dtype=right.dtype,
    )
    solve = getattr(scipy.sparse.linalg, method)
    return unflattened(solve(operator, right, rtol=0.0, atol=goal, maxiter=_MOST_ITERATIONS)[0])
