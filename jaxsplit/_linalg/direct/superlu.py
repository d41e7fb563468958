"""The factorisation of the SciPy engine: SuperLU, on the systems that `fronts` plans for JAX."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..._jaxtools.tree import Tree, static
from ..implicit import Inverse
from .fronts import Entries, elimination_tree

# With fewer unknowns, handing a system to another thread takes longer than solving it.
_FEWEST_THREADED = 2000


class Solver(NamedTuple):
    """A factorised matrix. It solves for a vector, or for the columns of a matrix."""

    solve: Callable[[np.ndarray], np.ndarray]
    negatives: int  # eigenvalues, if they were asked for


class Factorise(Protocol):
    def __call__(self, matrix: Any, signs: bool = False) -> Solver: ...


class Elimination(Tree):
    """A matrix's entries by columns, with the unknowns in the order of their elimination."""

    unknowns: np.ndarray
    starts: np.ndarray
    rows: np.ndarray
    sources: np.ndarray
    dissected: bool = static()

    @classmethod
    def of(
        cls,
        entries: Entries,
        size: int,
        dissected: bool,
        together: np.ndarray | None = None,
        cells: tuple[np.ndarray, int] | None = None,
    ) -> "Elimination":
        """As `analyse`. Unless it is `dissected`, SuperLU orders it by minimum degree."""
        unknowns = np.flatnonzero(np.bincount(entries.rows, minlength=size))
        if dissected and len(unknowns):
            tree = elimination_tree(entries, unknowns, together, cells)
            unknowns = unknowns[np.lexsort((tree.front, tree.level))]
        number = np.zeros(size, np.int32)
        number[unknowns] = np.arange(len(unknowns))
        places = number[entries.rows], number[entries.columns]
        matrix = scipy.sparse.csc_array((entries.sources, places), (len(unknowns),) * 2)
        return cls(unknowns, matrix.indptr, matrix.indices, matrix.data, dissected)

    def factorised(self, systems: Sequence[np.ndarray]) -> "SuperLU":
        """Of one real matrix or of several complex ones, each given by its values."""
        count = len(self.unknowns)
        threads = min(len(systems), os.cpu_count() or 1) if count >= _FEWEST_THREADED else 1
        mapped: Any = ThreadPoolExecutor(threads).map if threads > 1 else map
        return SuperLU(self.unknowns, tuple(mapped(self._solver, systems)), mapped)

    def _solver(self, values: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        shape = (len(self.unknowns),) * 2
        matrix = scipy.sparse.csc_array((values[self.sources], self.rows, self.starts), shape)
        try:
            if len(self.unknowns) and np.isfinite(matrix.data).all():
                return factorised(matrix, self.dissected).solve
        except RuntimeError:  # exactly singular
            pass
        return lambda b: b * np.nan


def factorised(matrix: scipy.sparse.sparray, ordered: bool, pivoting: float = 0.0) -> Any:
    """SuperLU's factors of a structurally symmetric matrix."""
    ordering = "NATURAL" if ordered else "MMD_AT_PLUS_A"
    return splu(matrix.tocsc(), ordering, pivoting, options={"SymmetricMode": True})


class SuperLU(Inverse):
    """On real vectors, or like `Factorisation` on (rows, systems, real and imaginary part)."""

    unknowns: np.ndarray
    solvers: tuple[Callable[[np.ndarray], np.ndarray], ...] = static()
    mapped: Callable[..., Any] = static()

    def solve(self, b: np.ndarray, transposed: bool = False) -> np.ndarray:
        assert not transposed  # only reverse mode asks for that
        x, right = np.zeros(b.shape, b.dtype), b[self.unknowns]
        if b.ndim == 1:
            x[self.unknowns] = self.solvers[0](right)
            return x
        right = right[..., 0].T + 1j * right[..., 1].T
        solved = np.column_stack(list(self.mapped(lambda f, y: f(y), self.solvers, right)))
        x[self.unknowns] = solved[..., None].view(b.dtype)
        return x
