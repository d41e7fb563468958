"""Factorisations of the matrices of a `Reduction`."""

import numpy as np
import scipy.sparse

from .._linalg.direct.fronts import Fronts
from .._linalg.direct.host import HostFactorisation
from .._linalg.direct.superlu import Solver, factorised
from .._space.blocks import fronts_of, is_for_blas
from .._space.discretisation import Discretisation


class Factoriser:
    """The first `walls` unknowns belong to walls, and the others to the bulk's `nodes`."""

    def __init__(self, host: Discretisation, nodes: np.ndarray, walls: int) -> None:
        self._layout, self._nodes, self._walls = host.bulk.layout, nodes, walls
        by_blas = host.matching and is_for_blas(*host.size)
        self._fronts = fronts_of(host, "coupled", "scipy") if by_blas else None

    def __call__(self, matrix: scipy.sparse.csr_array, signs: bool = False) -> Solver:
        """Raises a `RuntimeError` if it is singular. `signs` asks for the negative eigenvalues."""
        if not isinstance(self._fronts, Fronts):
            # Only a complex matrix here may need pivoting, and only a little.
            factors = factorised(matrix, True, 1e-3 * np.iscomplexobj(matrix))
            return Solver(factors.solve, int((factors.U.diagonal() < 0).sum()) if signs else 0)
        # A wall's unknowns are tied to the bulk alone, and not to each other.
        count, matrix = self._walls, matrix.tocsr()
        with np.errstate(divide="ignore", invalid="ignore"):
            inverse = scipy.sparse.diags_array(1 / matrix.diagonal()[:count])
        upper, lower = inverse @ matrix[:count, count:], matrix[count:, :count]
        rest = self._of_nodes(self._fronts, matrix[count:, count:] - lower @ upper, signs)

        def solve(b: np.ndarray) -> np.ndarray:
            own = inverse @ b[:count]
            x = rest.solve(b[count:] - lower @ own)
            return np.concatenate([own - upper @ x, x])

        return Solver(solve, rest.negatives) if count else rest

    def _of_nodes(self, fronts: Fronts, matrix: scipy.sparse.csr_array, signs: bool) -> Solver:
        if not np.isfinite(matrix.data).all():
            raise RuntimeError("singular")
        layout, entries = self._layout, matrix.tocoo()
        values = np.zeros(layout.slot_count, matrix.dtype)
        values[layout.slots_of(self._nodes[entries.row], self._nodes[entries.col])] = entries.data
        parts = values[:, None].view(float).T
        factors = HostFactorisation.of(fronts, [parts], _is_symmetric(matrix), signs)
        rows = layout.position[self._nodes]

        def solve(b: np.ndarray) -> np.ndarray:
            spread = np.zeros((layout.size, b[0].size), b.dtype)
            spread[rows] = b.reshape(len(b), -1)
            return factors.columns(spread)[rows].reshape(b.shape)

        return Solver(solve, factors.negatives)


def _is_symmetric(matrix: scipy.sparse.csr_array) -> bool:
    """Up to round-off, by a random vector."""
    x = np.random.default_rng(0).normal(size=matrix.shape[0])
    return bool((abs(matrix @ x - x @ matrix) <= 1e-13 * (abs(matrix) @ abs(x))).all())
