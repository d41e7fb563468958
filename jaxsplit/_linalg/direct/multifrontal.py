"""Numerical factorisation and solves, as batched dense operations on the planned fronts.

For a front [[F₁₁, F₁₂], [F₂₁, F₂₂]] it keeps F₁₁⁻¹, F₁₁⁻¹F₁₂ and, unless the matrix is
symmetric, (F₂₁F₁₁⁻¹)ᵀ. The Schur complement F₂₂ − F₂₁F₁₁⁻¹F₁₂ is added to the parent front.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._jaxtools.arrays import add_at, einsum, take
from ..._jaxtools.barrier import apart
from ..._types import Array
from ..implicit import Inverse
from .dense import invert
from .fronts import Fronts


class _Factor(NamedTuple):
    inverse: jax.Array  # (fronts, pivots, pivots)
    upper: jax.Array  # (fronts, pivots, border)
    lower: jax.Array | None  # (fronts, pivots, border)


class Factorisation(Inverse):
    factors: tuple[tuple[_Factor, ...], ...]  # per level and batch
    borders: tuple[Array, ...]
    gather: Array
    scatter: Array

    def solve(self, b: jax.Array, transposed: bool = False) -> jax.Array:
        x = apart(take, b, self.gather).at[-1].set(0)
        start, sweep = 0, []
        for factors, border in zip(self.factors, self.borders, strict=True):
            first, pivots, updates = start, [], []
            for _, upper, lower in factors:
                fronts, size, _ = upper.shape
                pivots.append(x[start : start + fronts * size].reshape(fronts, size))
                start += fronts * size
                down = upper if transposed or lower is None else lower
                updates.append(einsum("fpb,fp->fb", down, pivots[-1]).ravel())
            sweep.append((factors, border, first, pivots))
            if len(border):
                x = add_at(x, border, -jnp.concatenate(updates))

        for factors, border, first, pivots in reversed(sweep):
            start, solved = 0, []
            for (inverse, upper, lower), y in zip(factors, pivots, strict=True):
                fronts, _, size = upper.shape
                y = einsum("fqp,fq->fp" if transposed else "fpq,fq->fp", inverse, y)
                if size:
                    known = take(x, border[start : start + fronts * size]).reshape(fronts, size)
                    up = lower if transposed and lower is not None else upper
                    y -= einsum("fpb,fb->fp", up, known)
                start += fronts * size
                solved.append(y.ravel())
            x = jax.lax.dynamic_update_slice(x, jnp.concatenate(solved), (first,))
        return take(x, self.scatter)


class DenseInverse(Inverse):
    """A single front, in the order of the vectors, so that a solve is one kernel."""

    inverse: jax.Array

    def solve(self, b: jax.Array, transposed: bool = False) -> jax.Array:
        return einsum("qp,q->p" if transposed else "pq,q->p", self.inverse, b)


def factorise(fronts: Fronts, values: jax.Array, symmetric: bool) -> Factorisation | DenseInverse:
    factors, child = [], None
    for level in fronts.levels:
        count, pivots = len(level.parent_rows), level.pivots
        size = pivots + level.parent_rows.shape[1]
        places = [level.padding, level.targets]
        entries = [jnp.ones(len(level.padding), values.dtype), take(values, level.sources)]
        stack = jnp.zeros(count * size * size, values.dtype)
        stack = add_at(stack, jnp.concatenate(places), jnp.concatenate(entries))
        if child is not None:
            stack = add_at(stack, *child)
        stack = stack.reshape(count, size, size)

        inverse, below = invert(stack[:, :pivots, :pivots]), stack[:, pivots:, :pivots]
        upper = einsum("fpq,fqb->fpb", inverse, stack[:, :pivots, pivots:])
        lower = None if symmetric else einsum("fbq,fqp->fpb", below, inverse)
        complement = stack[:, pivots:, pivots:] - einsum("fap,fpb->fab", below, upper)
        child = level.parent_rows[:, :, None] + level.parent_columns[:, None], complement

        start, batches = 0, []
        for count, pivots, border in level.batches:
            part = slice(start, start + count), slice(pivots)
            trimmed = None if lower is None else lower[*part, :border]
            batches.append(_Factor(inverse[*part, :pivots], upper[*part, :border], trimmed))
            start += count
        factors.append(tuple(batches))
    if len(factors) == 1 and len(fronts.scatter) < 2 * len(fronts.gather):
        inverse = jnp.pad(factors[0][0].inverse[0], (0, 1))
        return DenseInverse(inverse[fronts.scatter[:, None], fronts.scatter[None]])
    borders = tuple(level.border for level in fronts.levels)
    return Factorisation(tuple(factors), borders, fronts.gather, fronts.scatter)
