"""For a field of many unknowns: the directions that the data tell of, by random probing.

This is a low-rank Laplace approximation. In all other directions, only the penalty and the bounds
hold the field, so that the errors there are on the safe side.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Float
from scipy.sparse.linalg import splu

from ..fitting.objective import Objective, Point

_BLOCK, _MOST_DIRECTIONS, _SAMPLES = 16, 128, 512
# In the coordinates y, bounds further apart than this count as no knowledge at all.
_WIDEST = 20.0


class Subspace(NamedTuple):
    basis: Float[np.ndarray, "searched directions"]
    jacobian: Float[np.ndarray, "rows directions"]  # of the observations, then of the penalties
    beyond: Float[np.ndarray, " searched"]  # the variance outside it, per unit of the noise's

    @classmethod
    def whole(cls, objective: Objective, point: Point) -> "Subspace":
        return cls(np.eye(len(point.y)), objective.held_jacobian(point), np.zeros(len(point.y)))

    @classmethod
    def informed(cls, objective: Objective, point: Point) -> "Subspace":
        rng, count = np.random.default_rng(0), len(objective.signal)
        level = max(objective.variance(point), objective.noise_known)
        root = _prior_root(objective, point, level)
        precision = (root.T @ root).tocsc()
        prior, window = splu(precision).solve, objective.window(np.inf, point.y)
        basis, jacobian = np.empty((len(point.y), 0)), np.empty((count, 0))
        while (wanted := min(len(point.y), _MOST_DIRECTIONS) - basis.shape[1]) > 0:
            # Signs of the data that the directions so far cannot make.
            probes, known = rng.normal(size=(count, min(_BLOCK, wanted))), np.linalg.qr(jacobian)[0]
            probes -= known @ (known.T @ probes)
            new = prior(
                np.column_stack(
                    [objective.pulled_back(point.y, window, p, 0.0)[1] for p in probes.T]
                )
            )
            new = _orthonormal(new, basis, precision)
            if not new.size:
                break
            simulation = objective.along(point.y, new, objective.t_end)
            slopes = objective.held_jacobian(point._replace(simulation=simulation))[:count]
            basis, jacobian = np.hstack([basis, new]), np.hstack([jacobian, slopes])
            if np.linalg.norm(slopes, 2) < 0.5:  # the prior knows more of them than the data
                break
        samples = prior(root.T @ rng.normal(size=(root.shape[0], _SAMPLES)))
        samples -= basis @ (basis.T @ (precision @ samples))
        return cls(basis, np.vstack([jacobian, np.eye(basis.shape[1])]), (samples**2).mean(axis=1))


def _orthonormal(new: np.ndarray, basis: np.ndarray, precision: scipy.sparse.sparray) -> np.ndarray:
    for _ in range(2):
        size = np.einsum("ij,ij->j", new, precision @ new).max(initial=0)
        new = new - basis @ (basis.T @ (precision @ new))
        squares, mix = np.linalg.eigh(new.T @ (precision @ new))
        new = new @ (mix[:, squares > 1e-14 * size] / np.sqrt(squares[squares > 1e-14 * size]))
    return new


def _prior_root(objective: Objective, point: Point, level: float) -> scipy.sparse.csr_array:
    """The penalties' Jacobian, and rows for the variance of an even spread over the bounds."""
    unknowns, slope = objective.unknowns, objective.slope(point.y)
    width = np.minimum((unknowns.upper - unknowns.lower)[unknowns.searched] / slope, _WIDEST)
    blocks = [scipy.sparse.diags_array(np.sqrt(12 * level) / width)]
    for penalty in objective.model.penalties:
        blocks.append(penalty.jacobian(point.vector)[:, unknowns.searched] * slope)
    return scipy.sparse.vstack(blocks, "csr")
