"""Inverses that are differentiated through their equation, never through the algorithm."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import PyTree

from .._jaxtools.tree import Tree, static
from .._jaxtools.values import namespace


class Inverse(Tree):
    """What a factorisation or an iteration offers."""

    def solve(self, b: PyTree, transposed: bool = False) -> PyTree:
        raise NotImplementedError

    @property
    def threads_batches(self) -> bool:
        """Whether XLA shares the solves of a large batch among a CPU's threads."""
        return False


class LinearSolve(Tree):
    """b ↦ G b, where G = E (EᵀKE)⁻¹ Eᵀ inverts K = `product` on a fixed subspace.

    Since dG = −G dK G, derivatives of every order need only `product` and further solves.
    `inverse` must be built from values whose gradients are stopped.
    """

    product: Callable[[PyTree], PyTree]
    inverse: Inverse
    symmetric: bool = static()

    def __call__(self, b: PyTree) -> PyTree:
        if namespace(b) is np:
            return self.inverse.solve(b)
        return jax.lax.custom_linear_solve(
            lambda x: _tied(self.product(x)),
            _tied(b),
            solve=lambda _, b: self.inverse.solve(b),
            transpose_solve=lambda _, b: self.inverse.solve(b, transposed=True),
            symmetric=self.symmetric,
        )


def _tied(vector: PyTree) -> PyTree:
    """JAX fails where only some leaves have a tangent. An empty sum ties them at no cost."""
    if len(leaves := jax.tree.leaves(vector)) == 1:
        return vector
    nothing = sum(jax.lax.slice_in_dim(leaf, 0, 0).sum() for leaf in leaves)
    return jax.tree.map(lambda leaf: leaf + nothing, vector)


class RoughTangents(Tree):
    """Like `LinearSolve`, for forward mode only, whose tangents get a cheaper `rough` inverse."""

    product: Callable[[PyTree], PyTree]
    inverse: Inverse
    rough: Inverse

    def __call__(self, b: jax.Array) -> jax.Array:
        x = self.inverse.solve(jax.lax.stop_gradient(b))
        return _with_tangent(x, b - self.product(x), self.rough)


@jax.custom_jvp
def _with_tangent(x: jax.Array, residual: jax.Array, rough: Inverse) -> jax.Array:
    return x


@_with_tangent.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[jax.Array, jax.Array]:
    return primals[0], primals[2].solve(tangents[1])
