"""Small rectangular operators with padded rows: interpolation, coupling and point loads."""

import jax
import numpy as np
import scipy.sparse

from ..._jaxtools.arrays import add_at, take
from ..._jaxtools.tree import Tree
from ..._jaxtools.values import namespace
from ..._types import Array

# From so many weights, as for a source's fine rule, it pays to set up a sparse matrix.
_LARGE = 20_000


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
        if (matrix := self._in_scipy(x)) is not None:
            return (matrix @ x.T).T
        return (self.weights * take(x, self.indices)).sum(axis=-1)

    def add_transposed(self, x: jax.Array, y: jax.Array) -> jax.Array:
        """x + Sᵀy."""
        if (matrix := self._in_scipy(x, y)) is not None:
            return x + (matrix.T @ y.T).T
        return add_at(x, self.indices, self.weights * y[..., None])

    def _in_scipy(self, *stacks: Array) -> scipy.sparse.csr_array | None:
        """A view of it with a column for each entry of the first, if that is quicker than NumPy."""
        small = self.weights.size < _LARGE or any(x.ndim > 2 for x in stacks)
        if small or namespace(self, stacks) is not np:
            return None
        rows, width = self.weights.shape
        arrays = self.weights.ravel(), self.indices.ravel(), width * np.arange(rows + 1)
        return scipy.sparse.csr_array(arrays, (rows, stacks[0].shape[-1]))
