"""Derivatives of the eigenpairs of a definite pencil, of any order.

A repeated eigenvalue gets the derivative of its group's mean, which always exists. Its vectors
get those of the group's invariant subspace.
"""

import operator
from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Bool, PyTree

from ..._jaxtools.loops import stacked
from ..._jaxtools.values import namespace
from ..._types import Array
from .. import vectors
from .eigen import Operator, gram, mixed

# Eigenvalues this close, relative to their size, are one.
REPEATED = 1e-9


class Pencil(Protocol):
    """A pytree. Both operators are positive definite on the vectors that `precondition` makes."""

    def stiffness(self, x: PyTree) -> PyTree: ...

    def mass(self, x: PyTree) -> PyTree: ...


def groups_of(values: Array) -> Bool[jax.Array, "modes modes"]:
    """Which ascending eigenvalues are the same."""
    xp = namespace(values)
    labels = xp.cumsum(abs(xp.diff(values, prepend=values[:1])) > REPEATED * xp.abs(values))
    return labels[:, None] == labels[None]


def changes(pencil: Pencil, tangent: Pencil, values: jax.Array, x: PyTree) -> tuple[PyTree, PyTree]:
    """(dA − λ dM) x and dM x, for stacked eigenvectors x."""

    def images(pencil: Pencil) -> PyTree:
        return jax.vmap(pencil.stiffness)(x), jax.vmap(pencil.mass)(x)

    stiffness, mass = jax.jvp(images, (pencil,), (tangent,))[1]
    return jax.tree.map(lambda a, m: a - values[:, None] * m, stiffness, mass), mass


def quotients(pencil: Pencil, x: PyTree) -> jax.Array:
    stiffness, mass = (gram(x, stacked(f)(x)).diagonal() for f in (pencil.stiffness, pencil.mass))
    return stiffness / mass


@jax.custom_jvp
def eigenpairs(pencil: Pencil, precondition: Operator, x: PyTree) -> tuple[jax.Array, PyTree]:
    """The eigenvalues of converged vectors `x`, and those vectors, as functions of the pencil.

    `precondition` is a pytree that approximates the inverse of the stiffness.
    """
    return quotients(pencil, x), x


@partial(eigenpairs.defjvp, symbolic_zeros=True)
def _(primals: PyTree, tangents: PyTree) -> PyTree:
    pencil, precondition, _ = primals
    values, x = eigenpairs(*primals)
    tangent = jax.tree.map(materialised, tangents[0])
    forces, masses = changes(pencil, tangent, values, x)
    coupling, same = gram(x, forces), groups_of(values)
    means = jnp.where(same, jnp.diag(coupling)[None], 0).sum(axis=1) / same.sum(axis=1)
    gaps = jnp.where(same, 1, values[None] - values[:, None])
    inside = mixed(jnp.where(same, -gram(x, masses) / 2, coupling / gaps), x)
    outside = _beyond(pencil, precondition, values, x, forces)
    return (values, x), (means, jax.tree.map(operator.sub, inside, outside))


def materialised(tangent: Any) -> Array:
    if not isinstance(tangent, SymbolicZero):
        return tangent
    inexact = jnp.issubdtype(tangent.dtype, jnp.inexact)
    return (
        jnp.zeros(tangent.shape, tangent.dtype)
        if inexact
        else np.zeros(tangent.shape, jax.dtypes.float0)
    )


def _beyond(
    pencil: Pencil, precondition: Operator, values: jax.Array, x: PyTree, forces: PyTree
) -> PyTree:
    """(A − λM)⁻¹ forces among the higher modes, where that matrix is positive definite."""
    mx = jax.vmap(pencil.mass)(x)

    def without(y: PyTree, along: PyTree, measured_by: PyTree) -> PyTree:
        return jax.tree.map(operator.sub, y, mixed(gram(measured_by, y), along))

    def product(y: PyTree) -> PyTree:
        """On the known modes it acts like A instead, so that it is definite everywhere."""
        stiffness, mass = jax.vmap(pencil.stiffness)(y), jax.vmap(pencil.mass)(without(y, x, mx))
        return jax.tree.map(lambda a, m: a - values[:, None] * m, stiffness, mass)

    def solve(product: Operator, b: PyTree) -> PyTree:
        return _conjugate_gradients(product, jax.vmap(precondition), b)

    return jax.lax.custom_linear_solve(product, without(forces, mx, x), solve, symmetric=True)


def _conjugate_gradients(product: Operator, precondition: Operator, b: PyTree) -> PyTree:
    """For each row by itself; flexible, since the preconditioner may be an iteration."""
    dots = jax.vmap(vectors.dot)

    def plus(x: PyTree, numerator: jax.Array, denominator: jax.Array, y: PyTree) -> PyTree:
        factor = numerator / jnp.where(denominator > 0, denominator, jnp.inf)
        return jax.tree.map(lambda a, b: a + factor[:, None] * b, x, y)

    def iterate(state: PyTree) -> PyTree:
        count, x, residual, search, image, _, first = state
        z = precondition(residual)
        size = dots(z, residual)
        search = plus(z, -dots(z, image), dots(search, image), search)
        image, first = product(search), jnp.where(count == 0, size, first)
        curvature = dots(search, image)
        x, residual = plus(x, size, curvature, search), plus(residual, -size, curvature, image)
        return count + 1, x, residual, search, image, size > 1e-18 * first, first

    zero, rows = jax.tree.map(jnp.zeros_like, b), len(jax.tree.leaves(b)[0])
    state = 0, zero, b, zero, zero, jnp.ones(rows, bool), jnp.zeros(rows)
    return jax.lax.while_loop(lambda s: s[5].any() & (s[0] < 1000), iterate, state)[1]
