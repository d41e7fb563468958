"""A few dozen shapes that carry a response over a band, for searches that need it many times.

Each matrix of the system is projected on them once. Nothing is assumed of how a problem changes:
a matrix that differs from the last is projected anew.
"""

from typing import Any

import jax
import numpy as np
import scipy.linalg

from .._linalg.iterative.eigen import gram
from .._linalg.sparse.matrix import Matrix
from .._operators.reduction import Reduction, matrix_values
from .._operators.system import System
from .._problem.problem import Problem
from .._space.space import Space
from .._types import Points
from .response import HarmonicEquations, checked_for_response, force_of

# Beyond so many shapes, sweeps of the whole system are the quicker.
_MOST_SHAPES = 220
# For the error of a solution as the steering shift sees it. Near a resonance the true one is some
# ten times larger, and a response is off by about the square of that.
_TOLERANCE = 2e-3
_TESTED_FREQUENCIES, _ADDED = 16, 14


class Projection:
    """It is `usable` while few shapes are enough."""

    def __init__(self, sensors: Points) -> None:
        self._sensors, self.usable = sensors, True
        self._basis: np.ndarray | None = None
        self._projected: dict[tuple[str, int], tuple[np.ndarray, np.ndarray]] = {}

    def adapt(self, space: Space, problem: Problem, s: np.ndarray) -> None:
        """Adds the shapes that this problem needs at these s."""
        system = checked_for_response(space, problem, self._sensors)[0].bound("scipy").system
        reduction = Reduction(space._base, matrix_values(system))
        whole = HarmonicEquations.of(space, problem, self._sensors)
        if self._basis is None:
            # One factorisation, well off the axis, only has to steer towards the band.
            shift = 0.3 * np.ptp(s.imag) + 0.02 * s.imag.max() + 1j * s.imag.mean()
            pencil = sum(shift**k * matrix for k, matrix in enumerate(whole.matrices))
            self._solve, self._basis = (
                reduction.factorise(pencil).solve,
                np.empty((0, whole.size)),
            )
            self._unit = np.sqrt(
                sum(abs(shift) ** k * abs(m.diagonal()) for k, m in enumerate(whole.matrices))
            )
        right, rng = (
            np.vstack([whole.force, whole.sensors]),
            np.random.default_rng(len(self._basis)),
        )
        right /= np.linalg.norm(right, axis=1, keepdims=True) + 1e-300
        # With these, the equations are symmetric, so that the same shapes serve on both sides.
        mirror = reduction.weights * reduction.signs[None]
        images = [matrix @ (self._basis / self._unit).T for matrix in whole.matrices]
        while self.usable:
            shapes, left = self._basis / self._unit, (self._basis / self._unit) @ mirror
            tested = np.array(
                [rng.choice(part) for part in np.array_split(s, min(len(s), _TESTED_FREQUENCIES))]
            )
            forces = right[
                np.where(np.arange(len(tested)) % 2, rng.integers(len(right), size=len(tested)), 0)
            ]
            powers = tested[:, None] ** np.arange(3)
            systems = np.tensordot(powers, [left @ image for image in images], 1)
            y = np.linalg.solve(systems, (forces @ left.T)[..., None])[..., 0]
            defects = forces.T - sum(
                image @ (y * power[:, None]).T
                for image, power in zip(images, powers.T, strict=True)
            )
            errors = self._solve(defects).T * self._unit
            errors /= (np.linalg.norm(y, axis=1) + np.linalg.norm(errors, axis=1) + 1e-300)[:, None]
            if np.linalg.norm(errors, axis=1).max() < _TOLERANCE:
                break
            new = np.vstack([errors.real, errors.imag])
            for _ in range(2):
                new -= (new @ self._basis.T) @ self._basis
            q, r, _ = scipy.linalg.qr(new.T, mode="economic", pivoting=True, check_finite=False)
            if not len(new := q.T[:_ADDED][abs(r.diagonal())[:_ADDED] > 1e-7]):
                break
            self._basis, self._projected = np.vstack([self._basis, new]), {}
            images = [
                np.hstack([old, m @ (new / self._unit).T])
                for old, m in zip(images, whole.matrices, strict=True)
            ]
            self.usable = len(self._basis) <= _MOST_SHAPES
        shapes = self._basis / self._unit
        self._right, self._left = map(
            reduction.state, (shapes, reduction.scales * (shapes @ mirror))
        )

    def equations(self, space: Space, problem: Problem, sensors: Points) -> HarmonicEquations:
        """Like `HarmonicEquations.of`, with the shapes as the unknowns."""
        inputs, sensing = checked_for_response(space, problem, sensors)
        system = inputs.bound("scipy").system
        matrices = self._of_walls(system)
        for side in ("bulk", "surface"):
            for number, term in enumerate(getattr(system, side).terms):
                factors = [0.0 if weight is None else weight for weight in term.weights[::-1]]
                matrices = matrices + np.multiply.outer(
                    factors, self._of(side, number, term.matrix)
                )
        force: Any = gram(self._left, jax.tree.map(lambda x: x[None], force_of(system)))[:, 0]
        return HarmonicEquations(matrices, force, (sensing @ self._right.bulk).T)

    def _of(self, side: str, number: int, matrix: Matrix) -> np.ndarray:
        known = self._projected.get((side, number))
        if known is None or not (
            known[0] is matrix.values or np.array_equal(known[0], matrix.values)
        ):
            left, right = getattr(self._left, side), getattr(self._right, side)
            known = self._projected[side, number] = (
                matrix.values,
                left @ (matrix.in_scipy @ right.T),
            )
        return known[1]

    def _of_walls(self, system: System) -> np.ndarray:
        """Their share of A, D and M."""
        if (walls := system.walls) is None:
            return np.zeros(())
        left, right = self._left, self._right
        matrices = np.array([(left.walls * each) @ right.walls.T for each in walls.entries[::-1]])
        matrices[1] += walls.trace.of(left.bulk) @ (walls.trace.mass @ walls.summed(right.walls)).T
        matrices[1] -= walls.summed(left.walls) @ walls.trace.of(right.bulk).T
        return matrices
