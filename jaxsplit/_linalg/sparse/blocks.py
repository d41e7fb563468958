"""Matrices stored as one dense block per cell, for elements of a high degree.

An entry that several cells share stands in one of them, and the others hold a zero in its place.
A block is stored column by column.
"""

import operator
from collections.abc import Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jaxtyping import Integer

from ..._jaxtools.arrays import add_at, einsum, take
from ..._jaxtools.barrier import apart
from ..._types import Array
from .pattern import Pattern, scaled


class BlockPattern(Pattern):
    cells: Integer[Array, "cells nodes"]
    diagonal_slots: Integer[Array, " rows"]

    def diagonal(self, values: jax.Array) -> jax.Array:
        return take(values, self.diagonal_slots)

    def products(self, matrices: Sequence[jax.Array], vectors: Sequence[jax.Array]) -> jax.Array:
        def images(values: jax.Array, x: jax.Array) -> jax.Array:
            shared = values.size == len(values)
            batch = () if shared else values.shape[1:]
            blocks = values.reshape(*self.cells.shape, self.cells.shape[1], *batch)
            local = apart(lambda x: jnp.moveaxis(take(x, self.cells), 1, -1), x)
            return einsum("c...k,ckl->c...l" if shared else "c...k,ckl...->c...l", local, blocks)

        # The barriers keep the batch axes before the nodes, where the products are fastest.
        total = reduce(operator.add, map(images, matrices, vectors))
        zero = jnp.zeros((self.structure.rows, *total.shape[1:-1]), total.dtype)
        return add_at(zero, self.cells, apart(lambda y: jnp.moveaxis(y, -1, 1), total))

    def add_off_diagonal(
        self,
        base: jax.Array,
        values: jax.Array,
        x: jax.Array,
        factor: jax.Array | None = None,
        zero: jax.Array | None = None,
    ) -> jax.Array:
        off_diagonal = self.products([values], [x[:, 0]]) - self.diagonal(values) * x[:, 0]
        return base + self.in_strips(scaled(factor, off_diagonal))

    def row_of_slots(self, y: jax.Array) -> jax.Array:
        rows = jnp.repeat(take(y, self.cells)[:, None], self.cells.shape[1], axis=1)
        return jax.lax.collapse(rows, 0, 3)

    def column_of_slots(self, x: jax.Array) -> jax.Array:
        return jnp.repeat(take(x, self.cells.ravel()), self.cells.shape[1], axis=0)
