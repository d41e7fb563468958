"""Reductions over vectors that may be any pytree of arrays."""

import operator
from typing import Any

import jax
import jax.numpy as jnp

from .dense import einsum


def dot(a: Any, b: Any) -> jax.Array:
    return jax.tree.reduce(operator.add, jax.tree.map(lambda x, y: einsum("i,i", x, y), a, b))


def norm(a: Any) -> jax.Array:
    return jnp.sqrt(dot(a, a))


def largest(a: Any) -> jax.Array:
    """The largest magnitude of any entry."""
    return jax.tree.reduce(jnp.maximum, jax.tree.map(lambda x: jnp.abs(x).max(), a))


def epsilon(a: Any) -> float:
    return float(jnp.finfo(jax.tree.leaves(a)[0].dtype).eps)


def noise(like: jax.Array, seed: Any = 0) -> jax.Array:
    """Fixed pseudo-random numbers in (−1, 1). A hash compiles much faster than `jax.random`."""
    bits = jnp.arange(like.size, dtype=jnp.uint32).reshape(like.shape)
    bits += jnp.asarray(seed + 1, jnp.uint32) * jnp.uint32(0x9E3779B9)
    for factor in (0x7FEB352D, 0x846CA68B, 0x7FEB352D):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(factor)
    return (bits.astype(like.dtype) + 0.5) / 2.0**31 - 1


def where(condition: jax.Array, a: Any, b: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(condition, x, y), a, b)
