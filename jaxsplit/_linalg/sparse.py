"""The pattern of sparse matrices on the devices, and the kernels on each device's share.

The kernels are never differentiated, and trailing axes of their arguments broadcast.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

AXIS = "parts"
# Recomputing a shorter vector costs less than a further kernel.
SHORT = 400
# More windows are summed by a loop, which compiles faster and suits the prefetcher.
_MOST_UNROLLED, _LOOP_WIDTH = 16, 12

# A matrix as a sum of (factor, values). A factor of `None` is 1.
Terms = tuple[tuple[Any, jax.Array], ...]


class Exchange(NamedTuple):
    pairs: tuple[tuple[int, int], ...]  # (sender, receiver)
    length: int


class Structure(NamedTuple):
    strip: int
    groups: tuple[tuple[int, int], ...]  # (strips, windows per strip)
    exchanges: tuple[Exchange, ...]
    devices: jax.sharding.Mesh | None

    @property
    def rows(self) -> int:
        return self.strip * sum(height for height, _ in self.groups)

    def blocks(self) -> Iterator[tuple[slice, int, int]]:
        """Each group's strips, first window, and windows per strip."""
        strip = window = 0
        for height, width in self.groups:
            yield slice(strip, strip + height), window, width
            strip, window = strip + height, window + height * width

    def on_each_device(self, function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        """Apply `function` to each device's share of arrays that are split along axis 0."""
        if self.devices is None:
            return function
        split = jax.sharding.PartitionSpec(AXIS)
        return jax.shard_map(
            function, mesh=self.devices, in_specs=split, out_specs=split, check_vma=False
        )


class Pattern(eqx.Module):
    """The indices that all matrices of one `Layout` share."""

    windows: Any  # the first column of each
    overflow_rows: Any
    overflow_columns: Any
    send: Any
    structure: Structure = eqx.field(static=True)

    def diagonal(self, values: jax.Array) -> jax.Array:
        return self.structure.on_each_device(lambda v: v[: self.structure.rows])(values)

    def scale_rows(self, values: jax.Array, factors: jax.Array) -> jax.Array:
        return values * self.structure.on_each_device(Pattern.row_of_slots)(self, factors)

    # The rest is for one device's share.

    def in_strips(self, x: jax.Array) -> jax.Array:
        return x.reshape(-1, self.structure.strip, *x.shape[1:])

    def add_off_diagonal(
        self,
        base: jax.Array,
        terms: Terms,
        x: jax.Array,
        factor: Any = None,
        rows: Any = None,
        zero: Any = 0,
    ) -> jax.Array:
        """base + factor · rows · (off-diagonal part) x, with all vectors and the result in strips.

        XLA only vectorises a kernel whose result has that shape. A `zero` that it cannot know
        keeps it from converting single-precision values ahead of a loop.
        """
        x, pieces, strip = jax.lax.collapse(x, 0, 2), [], self.structure.strip
        for strips, first, width in self.structure.blocks():
            height = strips.stop - strips.start
            windows = partial(self._sum_windows, terms, x, height)
            loops = 0 if width <= _MOST_UNROLLED else (width - 1) // _LOOP_WIDTH
            looped = loops * _LOOP_WIDTH
            total = jnp.zeros_like(base[strips])
            if width:
                total = windows(zero + first + looped * height, width - looped)
            if loops:
                firsts = first + jnp.arange(loops, dtype=jnp.int32) * _LOOP_WIDTH * height
                total = jax.lax.scan(partial(_accumulate, windows), total, firsts)[0]
            total = total if rows is None else rows[strips] * total
            pieces.append(base[strips] + _times(factor, total))
        result, count = jnp.concatenate(pieces), len(self.overflow_rows)
        if not count:
            return result
        entries = _entries(terms, lambda values: values[-count:])
        overflow = _times(factor, entries * take(self._with_halo(x), self.overflow_columns))
        if rows is not None:
            overflow *= take(jax.lax.collapse(rows, 0, 2), self.overflow_rows)
        place = jax.lax.div(self.overflow_rows, jnp.int32(strip)), self.overflow_rows & (strip - 1)
        return result.at[place].add(overflow, mode="promise_in_bounds", wrap_negative_indices=False)

    def row_of_slots(self, y: jax.Array) -> jax.Array:
        """Per slot, the entry of `y` in its row."""
        in_strips, ones = self.in_strips(y), (1,) * y.ndim
        tiles = (
            jnp.tile(in_strips[strips], (w, *ones)) for strips, _, w in self.structure.blocks()
        )
        flat = (jax.lax.collapse(tile, 0, 2) for tile in tiles)
        return jnp.concatenate([y, *flat, take(y, self.overflow_rows)])

    def column_of_slots(self, x: jax.Array) -> jax.Array:
        """Per slot, the entry of `x` in its column."""
        seen = jax.lax.collapse(self._through(x, self.windows[:-1]), 0, 2)
        return jnp.concatenate([x, seen, take(self._with_halo(x), self.overflow_columns)])

    def _sum_windows(
        self, terms: Terms, x: jax.Array, height: int, first: Any, count: int
    ) -> jax.Array:
        part = partial(jax.lax.dynamic_slice_in_dim, allow_negative_indices=False)
        strip, rows = self.structure.strip, self.structure.rows

        def term(window: Any) -> jax.Array:
            start = rows + window * strip
            entries = _entries(terms, lambda v: self.in_strips(part(v, start, height * strip)))
            return entries * self._through(x, part(self.windows, window, height))

        return reduce(operator.add, (term(first + index * height) for index in range(count)))

    def _through(self, x: jax.Array, windows: jax.Array) -> jax.Array:
        axes = jax.lax.GatherDimensionNumbers(tuple(range(1, x.ndim + 1)), (), (0,))
        size = self.structure.strip, *x.shape[1:]
        return jax.lax.gather(x, windows[:, None], axes, size, mode="promise_in_bounds")

    def _with_halo(self, x: jax.Array) -> jax.Array:
        pieces, start = [x], 0
        for pairs, length in self.structure.exchanges:
            pieces.append(jax.lax.ppermute(take(x, self.send[start : start + length]), AXIS, pairs))
            start += length
        return jnp.concatenate(pieces)


def _entries(terms: Terms, pick: Callable[[jax.Array], jax.Array]) -> jax.Array:
    return reduce(operator.add, (_times(factor, pick(values)) for factor, values in terms))


def _times(factor: Any, array: jax.Array) -> jax.Array:
    """`factor` has the trailing axes only."""
    return array if factor is None else factor[(None,) * (array.ndim - factor.ndim)] * array


def _accumulate(windows: Callable[..., jax.Array], total: jax.Array, first: jax.Array) -> Any:
    return total + windows(first, _LOOP_WIDTH), None


def take(x: jax.Array, indices: Any) -> jax.Array:
    """`x[indices]` for indices that are known to be valid."""
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(x: jax.Array, indices: jax.Array, values: jax.Array) -> jax.Array:
    """`x.at[indices].add(values)` for indices that are known to be valid."""
    return x.at[indices.ravel()].add(
        values.ravel(), mode="promise_in_bounds", wrap_negative_indices=False
    )


def materialised(x: jax.Array) -> jax.Array:
    """`x`, stored. XLA would recompute it inside every gather, but it cannot fuse a scatter."""
    if len(x) < SHORT:
        return x
    return x.at[np.zeros(2, np.int32)].add(0, mode="promise_in_bounds", wrap_negative_indices=False)
