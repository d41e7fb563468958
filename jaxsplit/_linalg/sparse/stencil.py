"""Small rectangular operators with padded rows: interpolation, coupling and point loads."""

import jax
import numpy as np
import scipy.sparse

from ..._jaxtools.arrays import add_at, take
from ..._jaxtools.tree import Tree
from ..._types import Array


class Stencil(Tree):
    indices: Array  # (rows, width)
    weights: Array  # (rows, width)

    @classmethod
    def from_scipy(cls, matrix: scipy.sparse.sparray) -> "Stencil":
        rows = scipy.sparse.csr_array(matrix)
        lengths = np.diff(rows.indptr)
        filled = np.arange(lengths.max(initial=1)) < lengths[:, None]
        indices, weights = np.zeros(filled.shape, np.int32), np.zeros(filled.shape)
        indices[filled], weights[filled] = rows.indices, rows.data
        return cls(indices, weights)

    def __matmul__(self, x: jax.Array) -> jax.Array:
        return (self.weights * take(x, self.indices)).sum(axis=-1)

    def add_transposed(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """x + Sᵀy."""
        return add_at(x, self.indices, self.weights * y[..., None])
