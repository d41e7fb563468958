"""The linear systems of a Gauss step in SciPy, and the derivatives that share their factors."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._linalg.pencil import factorised
from .._methods.collocation import tableau


class StageSolver:
    """From the forces that are left over at the stages to the x of `_methods/gauss.py`."""

    def __init__(self, matrices: Sequence[scipy.sparse.csr_array], stages: int, dt: float) -> None:
        M, self.D, self.A = matrices
        self.dt, self.tableau = dt, tableau(stages)
        self._form = self.tableau.diagonalised
        self._factors = [
            factorised(M + g * self.D + g * g * self.A) for g in dt * self._form.values
        ]

    def __call__(self, forces: Float[np.ndarray, "... n stages"]) -> np.ndarray:
        right = (self.dt * self._form.left) @ forces.reshape(-1, forces.shape[-1]).T
        pairs = zip(self._factors, right.reshape(-1, *forces.shape[:-1]), strict=True)
        y = np.array([factors.solve(x.T).T.ravel() for factors, x in pairs])
        return (y.T @ self._form.right).real.reshape(forces.shape)


class Tangents:
    """Derivatives of a linear run by numbers that enter only its matrices.

    `slopes` has a block row [M′ D′ A′] per number, from the whole state to the unknowns' equations.
    """

    def __init__(
        self, solve: StageSolver, slopes: scipy.sparse.csr_array, sensors: scipy.sparse.csr_array
    ) -> None:
        self._solve, self._slopes, self._sensors = solve, slopes, sensors
        unknowns, stages = sensors.shape[1], len(solve.tableau.nodes)
        self._z = self._v = np.zeros((slopes.shape[0] // unknowns, unknowns))
        self.recorded = [np.zeros((len(self._z) * sensors.shape[0], stages + 2))]

    def follow(self, *stages: Float[np.ndarray, "n stages"]) -> None:
        """One step, in which the run had these accelerations, velocities and displacements."""
        solve, z, v = self._solve, self._z, self._v
        dt, (c, b, a, _) = solve.dt, solve.tableau
        forces = (self._slopes @ np.vstack(stages)).reshape(*z.shape, -1)
        coasting = np.stack([(solve.D @ v.T + solve.A @ z.T).T, (solve.A @ v.T).T], axis=2)
        x = solve(-forces - coasting @ np.array([np.ones_like(c), dt * c]))
        self._z, self._v = z + dt * (v + x @ (b @ a)), v + x @ b
        self.recorded.append(
            np.vstack([self._sensors @ each for each in np.dstack([self._z, self._v, x])])
        )
