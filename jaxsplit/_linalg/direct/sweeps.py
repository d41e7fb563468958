"""Solves with a multifrontal factorisation: one sweep from the leaves to the root, and one back."""

import operator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._jaxtools.arrays import add_at, einsum, take
from ..._jaxtools.barrier import apart
from ..._types import Array
from ..implicit import Inverse
from .dense import Stack
from .fronts import Fronts

# In pivots.
_SMALL_FRONT = 72


class Factor(NamedTuple):
    """A batch of fronts. For several complex systems, each array has one more axis in front."""

    inverse: Stack  # pivots by pivots
    upper: Stack  # pivots by border
    lower: Stack | None  # pivots by border


def _times(matrix: Stack, x: jax.Array, transposed: bool) -> jax.Array:
    """For real x (fronts, rows), or complex x (fronts, rows, systems, 2).

    On large fronts, XLA's products of a real matrix and one vector are faster than any other
    form, even if it takes two of them.
    """
    formula = "fpq,fp->fq" if transposed else "fpq,fq->fp"
    if x.ndim == 2:
        return einsum(formula, matrix[:, :, 0], x)
    systems, fronts, rows, _, columns = matrix.shape
    if rows <= _SMALL_FRONT:
        return _times_in_one_pass(matrix, x, transposed)
    shape = (rows, 2 * columns) if transposed else (2 * rows, columns)
    flat = matrix.reshape(systems * fronts, *shape)
    a, b = (
        einsum(formula, flat, part) for part in x.transpose(3, 2, 0, 1).reshape(2, len(flat), -1)
    )
    if transposed:
        parts = [a[:, :columns] - b[:, columns:], a[:, columns:] + b[:, :columns]]
    else:
        parts = [a[:, ::2] - b[:, 1::2], a[:, 1::2] + b[:, ::2]]
    return jnp.stack(parts).reshape(2, systems, fronts, -1).transpose(2, 3, 1, 0)


def _times_in_one_pass(matrix: Stack, x: jax.Array, transposed: bool) -> jax.Array:
    """One kernel instead of four. Its sums are apart so that they need not wait for each other."""
    summed, kept = (2, 3) if transposed else (3, 2)
    a, b = matrix[:, :, :, 0], matrix[:, :, :, 1]
    u, v = (jnp.expand_dims(part, kept) for part in x.transpose(3, 2, 0, 1))
    au, bv, av, bu = jax.lax.reduce(
        (a * u, b * v, a * v, b * u),
        (np.zeros((), x.dtype),) * 4,
        lambda sums, terms: tuple(map(operator.add, sums, terms)),
        (summed,),
    )
    return jnp.stack([au - bv, av + bu], axis=3).transpose(1, 2, 0, 3)


class Factorisation(Inverse):
    factors: tuple[tuple[Factor, ...], ...]  # per level and batch
    borders: tuple[Array, ...]
    gather: Array
    scatter: Array

    @classmethod
    def of(cls, fronts: Fronts, factors: PyTree) -> "Factorisation":
        borders = tuple(level.border for level in fronts.levels)
        return cls(factors, borders, fronts.gather, fronts.scatter)

    def solve(self, b: jax.Array, transposed: bool = False) -> jax.Array:
        def by_front(rows: jax.Array, fronts: int) -> jax.Array:
            return rows.reshape(fronts, -1, *b.shape[1:])

        def joined(batches: list[jax.Array]) -> jax.Array:
            return jnp.concatenate([jax.lax.collapse(batch, 0, 2) for batch in batches])

        x = apart(take, b, self.gather).at[-1].set(0)
        start, sweep = 0, []
        for factors, border in zip(self.factors, self.borders, strict=True):
            first, pending, updates = start, [], []
            for _, upper, lower in factors:
                fronts, size, _, width = upper.shape[-4:]
                pending.append(by_front(x[start : start + fronts * size], fronts))
                start += fronts * size
                if width:
                    down = upper if transposed or lower is None else lower
                    updates.append(_times(down, pending[-1], True))
            sweep.append((factors, border, first, pending))
            if len(border):
                x = add_at(x, border, -joined(updates))

        for factors, border, first, pending in reversed(sweep):
            start, solved = 0, []
            for (inverse, upper, lower), y in zip(factors, pending, strict=True):
                fronts, _, _, size = upper.shape[-4:]
                y = _times(inverse, y, transposed)
                if size:
                    known = by_front(take(x, border[start : start + fronts * size]), fronts)
                    y -= _times(lower if transposed and lower is not None else upper, known, False)
                solved.append(y)
                start += fronts * size
            x = jax.lax.dynamic_update_slice_in_dim(x, joined(solved), first, 0)
        return take(x, self.scatter)


class DenseInverse(Inverse):
    """A single front, in the order of the vectors, so that a solve is one kernel."""

    inverse: jax.Array

    def solve(self, b: jax.Array, transposed: bool = False) -> jax.Array:
        return einsum("qp,q->p" if transposed else "pq,q->p", self.inverse, b)
