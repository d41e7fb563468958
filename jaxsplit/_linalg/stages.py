"""Systems Σₖ aᵏ ⊗ Kₖ, which a diagonal form of the small matrix a takes apart.

Each eigenvalue λ leaves one system Σₖ λᵏ Kₖ. Of a conjugate pair, only one needs solving.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float

from .._jaxtools.arrays import einsum
from .._types import Array
from .implicit import Inverse


class Diagonalised(NamedTuple):
    """A real matrix as Re Σⱼ λⱼ rightⱼ leftⱼᵀ, with one λ of each conjugate pair."""

    values: Complex[np.ndarray, " systems"]
    left: Complex[np.ndarray, "systems stages"]
    right: Complex[np.ndarray, "systems stages"]

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Diagonalised":
        values, right = np.linalg.eig(matrix)
        kept, left = values.imag >= 0, np.linalg.inv(right)
        right = right * np.where(values.imag > 0, 2, 1)
        return cls(values[kept] + 0j, left[kept] + 0j, right.T[kept] + 0j)


class StageInverse(Inverse):
    """On stacks (stages, rows). `systems` solves for all eigenvalues, on (rows, systems, 2)."""

    systems: Inverse
    left: Float[Array, "systems 2 stages"]  # real and imaginary parts
    right: Float[Array, "systems 2 stages"]

    @classmethod
    def of(cls, systems: Inverse, form: Diagonalised, dtype: np.dtype) -> "StageInverse":
        left, right = (np.stack([v.real, v.imag], 1).astype(dtype) for v in (form.left, form.right))
        return cls(systems, left, right)

    def solve(self, b: jax.Array, transposed: bool = False) -> jax.Array:
        into, back = (self.right, self.left) if transposed else (self.left, self.right)
        x = self.systems.solve(einsum("jcs,sn->njc", into, b), transposed)
        return einsum("jcs,njc->sn", back * np.array([[[1], [-1]]], b.dtype), x)
