"""Reductions over vectors that may be any pytree of arrays."""

import operator

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._jaxtools.arrays import einsum
from .._types import Count


def dot(a: PyTree, b: PyTree) -> jax.Array:
    return jax.tree.reduce(operator.add, jax.tree.map(lambda x, y: einsum("i,i", x, y), a, b))


def norm(a: PyTree) -> jax.Array:
    return jnp.sqrt(dot(a, a))


def largest(a: PyTree) -> jax.Array:
    """The largest magnitude of any entry."""
    return jax.tree.reduce(jnp.maximum, jax.tree.map(lambda x: jnp.abs(x).max(), a))


def epsilon(a: PyTree) -> float:
    return float(jnp.finfo(jax.tree.leaves(a)[0].dtype).eps)


def noise(like: jax.Array, seed: Count = 0) -> jax.Array:
    """Fixed pseudo-random numbers in (−1, 1). A hash compiles much faster than `jax.random`."""
    bits = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape)
    bits += jnp.asarray(seed + 1, jnp.uint32) * jnp.uint32(0x9E3779B9)
    for factor in (0x7FEB352D, 0x846CA68B, 0x7FEB352D):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(factor)
    return (bits.astype(like.dtype) + 0.5) / 2.0**31 - 1


def where(condition: jax.Array, a: PyTree, b: PyTree) -> PyTree:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
