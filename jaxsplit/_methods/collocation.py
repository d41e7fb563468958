"""The numbers of Gauss collocation, for a step of length 1.

The unknowns x of a step are the accelerations at the nodes c. With the matrix a, the stages have
the velocities v + a x and the displacements z + c v + a² x.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._linalg.stages import Diagonalised


class Tableau(NamedTuple):
    nodes: np.ndarray  # c
    weights: np.ndarray  # b
    matrix: np.ndarray  # a
    polynomials: np.ndarray  # (nodes, degree): Legendre's, orthonormal on [0, 1]

    @property
    def diagonalised(self) -> Diagonalised:
        return Diagonalised.of(self.matrix)


@cache
def tableau(stages: int) -> Tableau:
    """By Hairer and Wanner's W-transformation, which keeps its digits for many stages."""
    roots, weights = legendre.leggauss(stages)
    degrees = np.arange(stages)
    polynomials = legendre.legvander(roots, stages - 1) * np.sqrt(2 * degrees + 1)
    beside = 0.5 / np.sqrt(4 * degrees[1:] ** 2 - 1)
    integration = np.diag(beside, -1) - np.diag(beside, 1)
    integration[0, 0] = 0.5
    matrix = polynomials @ integration @ polynomials.T * weights / 2
    return Tableau((roots + 1) / 2, weights / 2, matrix, polynomials)


@cache
def following(stages: int) -> np.ndarray:
    """The x of a node whose motion g is prescribed, as a matrix (stages, stages + 2).

    It acts on what g differs by from coasting: in value and in slope at the end, and in value at
    the nodes. The end is met exactly, and the stages in their lowest moments. To meet the stages
    instead would halve the order, and to use g″ would fail at a kink.
    """
    _, b, a, polynomials = tableau(stages)
    moments = (polynomials.T * b)[: max(0, stages - 2)]
    conditions = np.vstack([b @ a, b, moments @ a @ a])[:stages]
    given = np.vstack([np.eye(2, stages + 2), np.pad(moments, [(0, 0), (2, 0)])])[:stages]
    return np.linalg.solve(conditions, given)
