"""One side's operators M, D and A, as weighted sums of a few matrices."""

import operator
from functools import reduce
from typing import NamedTuple

import jax
from jaxtyping import PyTree

from .._jaxtools.tree import Tree, static
from .._jaxtools.values import namespace
from .._linalg.sparse.matrix import Matrix, sum_of_products
from .._space.geometry import Grid


class Weights(NamedTuple):
    """Factors of M, D and A; or the vectors that they act on. `None` leaves one out."""

    mass: PyTree = None
    damping: PyTree = None
    stiffness: PyTree = None

    def combine(self, other: "Weights") -> PyTree:
        pairs = zip(self, other, strict=True)
        products = [a * b for a, b in pairs if a is not None and b is not None]
        return reduce(operator.add, products) if products else None


class Term(Tree):
    matrix: Matrix
    weights: Weights  # its share in each of M, D and A
    of_gradients: bool = static(default=False)  # whether it gives zero for a constant


class Side(Tree):
    """With scalar coefficients there are two terms, so M a + D v + A z takes two products."""

    grid: Grid
    terms: tuple[Term, ...]  # the first holds the unit mass matrix

    @property
    def symmetric(self) -> bool:
        return all(term.matrix.transposed is None for term in self.terms)

    def apply(self, vectors: Weights, source: jax.Array | None = None) -> jax.Array:
        """M a + D v + A z, less the load of the nodal values `source`."""
        inputs = [term.weights.combine(vectors) for term in self.terms]
        if source is not None:
            inputs[0] = -source if inputs[0] is None else inputs[0] - source
        pairs = zip(self.terms, inputs, strict=True)
        return sum_of_products([(term.matrix, x) for term, x in pairs if x is not None])

    def stiffness_energies(self, z: jax.Array) -> jax.Array:
        """zᵀAz of the springs, and of the gradients.

        The second leaves the mean of z out, whose round-off would swamp a soft spring.
        """
        xp, energies = namespace(z), [0 * z[0], 0 * z[0]]
        for term in self.terms:
            if term.weights.stiffness is not None:
                x = (
                    z
                    - z[self.grid.position].sum()
                    / max(1, len(self.grid.position))
                    * term.of_gradients
                )
                energies[term.of_gradients] += term.weights.stiffness * (x @ (term.matrix @ x))
        return xp.stack(energies)

    def matrix(self, weights: Weights) -> Matrix:
        """The combination of M, D and A as one matrix."""
        return reduce(operator.add, (matrix * factor for factor, matrix in self.summands(weights)))

    def summands(self, weights: Weights) -> list[tuple[PyTree, Matrix]]:
        pairs = ((term.weights.combine(weights), term.matrix) for term in self.terms)
        return [(factor, matrix) for factor, matrix in pairs if factor is not None]
