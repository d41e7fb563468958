"""The pattern of sparse matrices on the devices, and the kernels on each device's share.

The kernels are never differentiated, and trailing axes of their arguments broadcast.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from ..._jaxtools.batching import map_trailing
from ..._jaxtools.tree import Tree, static
from ..._types import Array, Count

AXIS = "parts"
# More windows are summed by a loop, which compiles faster and suits the prefetcher.
MOST_UNROLLED = 26

_Index: TypeAlias = int | np.integer | Array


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
            interleaved = self.strip > 1 and width <= MOST_UNROLLED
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


class Pattern(Tree):
    """The indices that all matrices of one `Layout` share.

    They are unsigned, which halves the instructions that XLA spends on keeping them in bounds.
    """

    structure: Structure = static()

    @abstractmethod
    def diagonal(self, values: jax.Array) -> jax.Array: ...

    def scale_rows(self, values: jax.Array, factors: jax.Array) -> jax.Array:
        return values * self.structure.on_each_device(type(self).row_of_slots)(self, factors)

    # The rest is for one device's share.

    def in_strips(self, x: jax.Array) -> jax.Array:
        return x.reshape(-1, self.structure.strip, *x.shape[1:])

    @abstractmethod
    def products(self, matrices: Sequence[jax.Array], vectors: Sequence[jax.Array]) -> jax.Array:
        """Σ matrix @ vector."""

    @abstractmethod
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

    @abstractmethod
    def row_of_slots(self, y: jax.Array) -> jax.Array:
        """Per slot, the entry of `y` in its row."""

    @abstractmethod
    def column_of_slots(self, x: jax.Array) -> jax.Array:
        """Per slot, the entry of `x` in its column."""


def scaled(factor: jax.Array | None, array: jax.Array) -> jax.Array:
    """`factor` has the trailing axes only."""
    return array if factor is None else factor[(None,) * (array.ndim - factor.ndim)] * array
