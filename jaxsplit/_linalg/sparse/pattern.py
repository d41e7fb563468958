"""The pattern of sparse matrices on the devices, and the kernels on each device's share.

The kernels are never differentiated, and trailing axes of their arguments broadcast.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._jaxtools.arrays import take
from ..._jaxtools.batching import map_trailing
from ..._types import Array, Count

AXIS = "parts"
# More windows are summed by a loop, which compiles faster and suits the prefetcher.
_MOST_UNROLLED, _LOOP_WIDTH = 26, 12
# Separate sums of this many terms do not wait for each other.
_SUM_LENGTH = 5

_Index: TypeAlias = int | Array


class Exchange(NamedTuple):
    pairs: tuple[tuple[int, int], ...]  # (sender, receiver)
    length: int


class Group(NamedTuple):
    """Strips that have the same number of windows."""

    strips: slice
    first: int  # window
    width: int  # windows per strip
    interleaved: bool  # whether a strip's windows lie together, or all strips' k-th windows

    @property
    def height(self) -> int:
        return self.strips.stop - self.strips.start

    def place(self, strip: _Index, k: _Index) -> _Index:
        """Where the k-th window of the group's `strip` lies."""
        return self.first + (
            strip * self.width + k if self.interleaved else k * self.height + strip
        )

    def kth(self, array: Array, k: Count, offset: int = 0) -> jax.Array:
        """Every strip's k-th window, from an array that has its windows behind `offset`."""
        start = offset + self.place(0, k)
        if self.interleaved:
            end = offset + self.place(self.height - 1, k) + 1
            return jax.lax.slice_in_dim(array, int(start), int(end), self.width)
        return jax.lax.dynamic_slice_in_dim(array, start, self.height, allow_negative_indices=False)


class Structure(NamedTuple):
    strip: int
    groups: tuple[tuple[int, int], ...]  # (strips, windows per strip)
    exchanges: tuple[Exchange, ...]
    devices: jax.sharding.Mesh | None

    @property
    def rows(self) -> int:
        return self.strip * sum(height for height, _ in self.groups)

    def blocks(self) -> Iterator[Group]:
        strip = window = 0
        for height, width in self.groups:
            # Interleaved strips are read as one stream. Single rows, and loops, are faster apart.
            interleaved = self.strip > 1 and width <= _MOST_UNROLLED
            yield Group(slice(strip, strip + height), window, width, interleaved)
            strip, window = strip + height, window + height * width

    def on_each_device(self, function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        """Apply `function` to each device's share of arrays that are split along axis 0."""
        if self.devices is None:
            return function
        split = jax.sharding.PartitionSpec(AXIS)
        return jax.shard_map(
            function, mesh=self.devices, in_specs=split, out_specs=split, check_vma=False
        )

    def kernel(self, function: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
        """`function(pattern, *vectors)` on each device, where trailing axes are batch axes.

        Single rows gain from keeping them last: a gather then moves a run of numbers. Strips
        have such runs already, so there the members stay apart and nothing is transposed.
        """
        return self.on_each_device(function if self.strip == 1 else partial(map_trailing, function))


class Pattern(eqx.Module):
    """The indices that all matrices of one `Layout` share.

    They are unsigned, which halves the instructions that XLA spends on keeping them in bounds.
    """

    windows: Array  # the first column of each
    overflow_rows: Array
    overflow_columns: Array
    send: Array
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
        values: jax.Array,
        x: jax.Array,
        factor: jax.Array | None = None,
        zero: jax.Array | None = None,
    ) -> jax.Array:
        """base + factor · (off-diagonal part) x, with all vectors and the result in strips.

        XLA only vectorises a kernel whose result has that shape. A `zero` that it cannot know
        keeps it from converting single-precision values ahead of a loop.
        """
        x, pieces, strip = jax.lax.collapse(x, 0, 2), [], self.structure.strip
        for group in self.structure.blocks():
            windows = partial(self._sum_windows, values, x, group, zero)
            loops = 0 if group.width <= _MOST_UNROLLED else (group.width - 1) // _LOOP_WIDTH
            looped = loops * _LOOP_WIDTH
            total = jnp.zeros_like(base[group.strips])
            if group.width:
                total = windows(looped, group.width - looped)
            if loops:
                firsts = jnp.arange(loops, dtype=jnp.int32) * _LOOP_WIDTH
                total = jax.lax.scan(partial(_accumulate, windows), total, firsts)[0]
            pieces.append(base[group.strips] + _times(factor, total))
        result, count = jnp.concatenate(pieces), len(self.overflow_rows)
        if not count:
            return result
        overflow = _times(factor, values[-count:] * take(self._with_halo(x), self.overflow_columns))
        place = self.overflow_rows // strip, self.overflow_rows % strip
        return result.at[place].add(overflow, mode="promise_in_bounds", wrap_negative_indices=False)

    def row_of_slots(self, y: jax.Array) -> jax.Array:
        """Per slot, the entry of `y` in its row."""

        def tiled(group: Group) -> jax.Array:
            axis = int(group.interleaved)
            once = jnp.expand_dims(self.in_strips(y)[group.strips], axis)
            return jax.lax.collapse(jnp.repeat(once, group.width, axis), 0, 3)

        tiles = map(tiled, self.structure.blocks())
        return jnp.concatenate([y, *tiles, take(y, self.overflow_rows)])

    def column_of_slots(self, x: jax.Array) -> jax.Array:
        """Per slot, the entry of `x` in its column."""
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


def _times(factor: jax.Array | None, array: jax.Array) -> jax.Array:
    """`factor` has the trailing axes only."""
    return array if factor is None else factor[(None,) * (array.ndim - factor.ndim)] * array


def _accumulate(
    windows: Callable[..., jax.Array], total: jax.Array, first: jax.Array
) -> tuple[jax.Array, None]:
    return total + windows(first, _LOOP_WIDTH), None
