"""The pattern of the SciPy engine: compressed rows, over the same values as on the devices."""

import numpy as np
import scipy.sparse

from ..._jaxtools.tree import Tree


class CompressedPattern(Tree):
    starts: np.ndarray
    columns: np.ndarray
    slots: np.ndarray  # per entry, its place among a matrix's values
    diagonal_slots: np.ndarray  # per row; -1 for padding

    def diagonal(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.diagonal_slots < 0, 0, values[self.diagonal_slots])

    def to_scipy(self, values: np.ndarray) -> scipy.sparse.csr_array:
        shape = (len(self.starts) - 1,) * 2
        return scipy.sparse.csr_array((values[self.slots], self.columns, self.starts), shape)
