"""Matrices stored by rows, in the windows that `packing` describes."""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce

import jax
import jax.numpy as jnp

from ..._jaxtools.arrays import take
from ..._jaxtools.barrier import apart
from ..._types import Array, Count
from .pattern import AXIS, MOST_UNROLLED, Group, Pattern, scaled

_LOOP_WIDTH = 12
# Separate sums of this many terms do not wait for each other.
_SUM_LENGTH = 5


class WindowPattern(Pattern):
    windows: Array  # the first column of each
    overflow_rows: Array
    overflow_columns: Array
    send: Array

    def diagonal(self, values: jax.Array) -> jax.Array:
        return self.structure.on_each_device(lambda v: v[: self.structure.rows])(values)

    def products(self, matrices: Sequence[jax.Array], vectors: Sequence[jax.Array]) -> jax.Array:
        def term(values: jax.Array, x: jax.Array) -> jax.Array:
            base = self.in_strips(values[: self.structure.rows] * x)
            return self.add_off_diagonal(base, values, self.in_strips(x))

        total = apart(lambda *xs: reduce(operator.add, map(term, matrices, xs)), *vectors)
        return jax.lax.collapse(total, 0, 2)

    def add_off_diagonal(
        self,
        base: jax.Array,
        values: jax.Array,
        x: jax.Array,
        factor: jax.Array | None = None,
        zero: jax.Array | None = None,
    ) -> jax.Array:
        x, pieces, strip = jax.lax.collapse(x, 0, 2), [], self.structure.strip
        for group in self.structure.blocks():
            windows = partial(self._sum_windows, values, x, group, zero)
            loops = 0 if group.width <= MOST_UNROLLED else (group.width - 1) // _LOOP_WIDTH
            looped = loops * _LOOP_WIDTH
            total = jnp.zeros_like(base[group.strips])
            if group.width:
                total = windows(looped, group.width - looped)
            if loops:
                firsts = jnp.arange(loops, dtype=jnp.int32) * _LOOP_WIDTH
                total = jax.lax.scan(partial(_accumulate, windows), total, firsts)[0]
            pieces.append(base[group.strips] + scaled(factor, total))
        result, count = jnp.concatenate(pieces), len(self.overflow_rows)
        if not count:
            return result
        overflow = scaled(factor, values[-count:] * take(self._with_halo(x), self.overflow_columns))
        place = self.overflow_rows // strip, self.overflow_rows % strip
        return result.at[place].add(overflow, mode="promise_in_bounds", wrap_negative_indices=False)

    def row_of_slots(self, y: jax.Array) -> jax.Array:
        def tiled(group: Group) -> jax.Array:
            axis = int(group.interleaved)
            once = jnp.expand_dims(self.in_strips(y)[group.strips], axis)
            return jax.lax.collapse(jnp.repeat(once, group.width, axis), 0, 3)

        tiles = map(tiled, self.structure.blocks())
        return jnp.concatenate([y, *tiles, take(y, self.overflow_rows)])

    def column_of_slots(self, x: jax.Array) -> jax.Array:
        seen = jax.lax.collapse(self._through(x, self.windows[:-1]), 0, 2)
        return jnp.concatenate([x, seen, take(self._with_halo(x), self.overflow_columns)])

    def _sum_windows(
        self,
        values: jax.Array,
        x: jax.Array,
        group: Group,
        zero: jax.Array | None,
        first: Count,
        count: int,
    ) -> jax.Array:
        def term(k: Count) -> jax.Array:
            entries = group.kth(self.in_strips(values), k, len(x) // self.structure.strip)
            entries = entries if zero is None else entries + zero
            return entries * self._through(x, group.kth(self.windows, k))

        terms, sums = [term(first + k) for k in range(count)], max(1, count // _SUM_LENGTH)
        return reduce(operator.add, (reduce(operator.add, terms[i::sums]) for i in range(sums)))

    def _through(self, x: jax.Array, windows: Array) -> jax.Array:
        axes = jax.lax.GatherDimensionNumbers(tuple(range(1, x.ndim + 1)), (), (0,))
        size = self.structure.strip, *x.shape[1:]
        return jax.lax.gather(x, windows[:, None], axes, size, mode="promise_in_bounds")

    def _with_halo(self, x: jax.Array) -> jax.Array:
        pieces, start = [x], 0
        for pairs, length in self.structure.exchanges:
            pieces.append(jax.lax.ppermute(take(x, self.send[start : start + length]), AXIS, pairs))
            start += length
        return jnp.concatenate(pieces)


def _accumulate(
    windows: Callable[..., jax.Array], total: jax.Array, first: jax.Array
) -> tuple[jax.Array, None]:
    return total + windows(first, _LOOP_WIDTH), None
